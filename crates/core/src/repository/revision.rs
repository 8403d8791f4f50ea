//! The part of git's revision syntax that names an object by way of refs and ids.

use bstr::ByteSlice;

use super::Repository;
use crate::error::Result;
use crate::hash::ObjectId;
use crate::object::{self, CommitLinks, Kind};
use crate::store::{ObjectNumber, Reader};
use crate::{refs, text};

impl Repository {
    /// The object that an expression such as `main~2` or `v1.0^{}` names, if it is here.
    pub fn resolve_revision(&self, expression: &[u8]) -> Result<Option<ObjectId>> {
        let store = self.objects()?;
        let find = |name: &[u8]| {
            for name in refs::full_names(if name == b"@" { b"HEAD" } else { name }) {
                if let Some(id) = self.refs.resolve(&name)?.and_then(|resolved| resolved.id) {
                    return Ok(Some(id));
                }
            }
            store.expand_id(name)
        };
        Ok(store
            .reader()
            .resolve_revision(expression, find)?
            .map(|slot| store.id(slot)))
    }

    /// The ids that a ref has had, as far as its log tells.
    pub fn logged_ids(&self, name: &[u8]) -> Result<Vec<ObjectId>> {
        if refs::is_valid_name(name) {
            self.refs.logged_ids(name)
        } else {
            Ok(Vec::new())
        }
    }
}

impl Reader<'_> {
    /// Resolves `NAME`, then any `~N`, `^N` and `^{KIND}`, then an optional `:PATH`. `NAME` is a
    /// full id, or is given to `find_ref`. `None` if the expression names nothing.
    pub(crate) fn resolve_revision(
        &mut self,
        expression: &[u8],
        find_ref: impl FnOnce(&[u8]) -> Result<Option<ObjectId>>,
    ) -> Result<Option<ObjectNumber>> {
        let (revision, path) = expression
            .split_once_str(":")
            .map_or((expression, None), |(revision, path)| {
                (revision, Some(path))
            });
        let (name, steps) =
            revision.split_at(revision.find_byteset("~^").unwrap_or(revision.len()));
        let id = match ObjectId::from_hex(self.store.hash(), name) {
            Some(id) => Some(id),
            None => find_ref(name)?,
        };
        let Some(start) = id.map(|id| self.store.find(&id)).transpose()?.flatten() else {
            return Ok(None);
        };
        match (self.follow_parents(start, steps)?, path) {
            (Some(slot), Some(path)) => self.follow_path(slot, path),
            (found, _) => Ok(found),
        }
    }

    fn links_behind(&mut self, slot: ObjectNumber) -> Result<Option<CommitLinks>> {
        let (slot, Kind::Commit) = self.peel(slot)? else {
            return Ok(None);
        };
        CommitLinks::parse(self.store.hash(), &self.read(slot)?.data).map(Some)
    }

    fn peel_to(&mut self, slot: ObjectNumber, kind: &[u8]) -> Result<Option<ObjectNumber>> {
        // These stay where they are, so they could be repeated, each time down a long chain of tags.
        if kind == b"object" || kind == b"tag" {
            let own_kind = self.kind(slot)?;
            return Ok((kind == b"object" || own_kind == Kind::Tag).then_some(slot));
        }
        let (end, end_kind) = self.peel(slot)?;
        Ok(match Kind::from_name(kind) {
            None => kind.is_empty().then_some(end),
            Some(Kind::Tree) if end_kind == Kind::Commit => self
                .links_behind(end)?
                .map(|links| self.store.number_of(&links.tree)),
            Some(kind) => (kind == end_kind).then_some(end),
        })
    }

    fn follow_parents(
        &mut self,
        mut slot: ObjectNumber,
        mut steps: &[u8],
    ) -> Result<Option<ObjectNumber>> {
        while let Some((operator, rest)) = steps.split_first() {
            let digits;
            (digits, steps) = rest.split_at(rest.find_byteset("~^").unwrap_or(rest.len()));
            if let (b'^', [b'{', kind @ .., b'}']) = (operator, digits) {
                let Some(peeled) = self.peel_to(slot, kind)? else {
                    return Ok(None);
                };
                slot = peeled;
                continue;
            }
            let (commit, Kind::Commit) = self.peel(slot)? else {
                return Ok(None);
            };
            slot = commit;
            let Some(number) = (if digits.is_empty() {
                Some(1)
            } else {
                text::parse_decimal(digits)
            }) else {
                return Ok(None);
            };
            let (generations, parent) = if *operator == b'~' {
                (number, 0)
            } else {
                (number.min(1), number.saturating_sub(1))
            };
            for _ in 0..generations {
                let Some(id) = self
                    .links_behind(slot)?
                    .and_then(|links| links.parents.get(parent as usize).copied())
                else {
                    return Ok(None);
                };
                slot = self.store.number_of(&id);
            }
        }
        Ok(Some(slot))
    }

    fn follow_path(&mut self, start: ObjectNumber, path: &[u8]) -> Result<Option<ObjectNumber>> {
        let mut slot = match self.links_behind(start)? {
            Some(links) => self.store.number_of(&links.tree),
            None => self.peel(start)?.0,
        };
        for name in path.split_str("/").filter(|name| !name.is_empty()) {
            let tree = self.read(slot)?;
            let mut entries = object::tree_entries(self.store.hash(), &tree.data)
                .filter(|_| tree.kind == Kind::Tree);
            let Some(entry) =
                entries.find(|entry| entry.as_ref().map_or(true, |entry| entry.name == name))
            else {
                return Ok(None);
            };
            // A submodule's id could name any object here, and no ref vouches for it.
            let Some(entry) = Some(entry?).filter(|entry| entry.kind.is_some()) else {
                return Ok(None);
            };
            slot = self.store.number_of(&entry.id());
        }
        Ok(Some(slot))
    }
}
