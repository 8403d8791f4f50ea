//! The part of git's revision syntax that names an object by way of refs and ids.
//!
//! Every step follows a link of the object before it, so the result is always reachable from the
//! ref or id that the expression starts with.

use bstr::ByteSlice;

use super::Repository;
use crate::error::Result;
use crate::hash::ObjectId;
use crate::object::{self, CommitLinks, Kind};
use crate::store::{ObjectNumber, Reader};
use crate::{refs, text};

impl Repository {
    /// The object that an expression such as `main~2` or `v1.0^{}` names, or `None` if it names
    /// none.
    pub fn resolve_revision(&self, expression: &[u8]) -> Result<Option<ObjectId>> {
        let store = self.objects()?;
        // A ref takes precedence over an abbreviated id.
        let find = |name: &[u8]| {
            let short_name = if name == b"@" { b"HEAD" } else { name };
            for full_name in refs::full_names(short_name) {
                if let Some(resolved) = self.refs.resolve(&full_name)?
                    && let Some(id) = resolved.id
                {
                    return Ok(Some(id));
                }
            }
            store.expand_id(name)
        };
        let object = store.reader().resolve_revision(expression, find)?;
        Ok(object.map(|object| store.id(object)))
    }

    /// The ids in the reflog of the ref `name`. There are none for an invalid name.
    pub fn logged_ids(&self, name: &[u8]) -> Result<Vec<ObjectId>> {
        if refs::is_valid_name(name) {
            self.refs.logged_ids(name)
        } else {
            Ok(Vec::new())
        }
    }
}

impl Reader<'_> {
    /// Resolves `NAME`, then any `~N`, `^N` and `^{TYPE}`, then an optional `:PATH`. `NAME` is a
    /// full id, or is given to `find_ref`. Returns `None` if the expression names nothing.
    pub(crate) fn resolve_revision(
        &mut self,
        expression: &[u8],
        find_ref: impl FnOnce(&[u8]) -> Result<Option<ObjectId>>,
    ) -> Result<Option<ObjectNumber>> {
        let (revision, path) = match expression.split_once_str(":") {
            Some((revision, path)) => (revision, Some(path)),
            None => (expression, None),
        };
        let (name, suffixes) = split_at_suffix(revision);

        let id = match ObjectId::from_hex(self.store.hash(), name) {
            Some(id) => Some(id),
            None => find_ref(name)?,
        };
        let Some(id) = id else {
            return Ok(None);
        };
        let Some(start) = self.store.find(&id)? else {
            return Ok(None);
        };

        match (self.follow_suffixes(start, suffixes)?, path) {
            (Some(object), Some(path)) => self.follow_path(object, path),
            (found, _) => Ok(found),
        }
    }

    /// Applies each `~N`, `^N` and `^{TYPE}` of `suffixes` in turn.
    fn follow_suffixes(
        &mut self,
        mut object: ObjectNumber,
        mut suffixes: &[u8],
    ) -> Result<Option<ObjectNumber>> {
        while let Some((&operator, rest)) = suffixes.split_first() {
            let (argument, later_suffixes) = split_at_suffix(rest);
            let next = match (operator, argument) {
                (b'^', [b'{', type_name @ .., b'}']) => self.peel_to_type(object, type_name)?,
                _ => self.follow_parents(object, operator, argument)?,
            };
            let Some(next) = next else {
                return Ok(None);
            };
            object = next;
            suffixes = later_suffixes;
        }
        Ok(Some(object))
    }

    /// Applies `^{type_name}`.
    fn peel_to_type(
        &mut self,
        object: ObjectNumber,
        type_name: &[u8],
    ) -> Result<Option<ObjectNumber>> {
        // These two leave the object as it is, so an expression can repeat them. They must not
        // peel, or each repeat would go down the whole of a long chain of tags.
        if type_name == b"object" || type_name == b"tag" {
            let kind = self.kind(object)?;
            if type_name == b"tag" && kind != Kind::Tag {
                return Ok(None);
            }
            return Ok(Some(object));
        }

        let (peeled, peeled_kind) = self.peel(object)?;
        match Kind::from_name(type_name) {
            None if type_name.is_empty() => Ok(Some(peeled)),
            Some(wanted) if wanted == peeled_kind => Ok(Some(peeled)),
            Some(Kind::Tree) if peeled_kind == Kind::Commit => {
                let links = self.peeled_commit_links(peeled)?;
                Ok(links.map(|links| self.store.number_of(&links.tree)))
            }
            _ => Ok(None),
        }
    }

    /// Applies `~N` or `^N`, where `digits` is `N` and means 1 if it is empty.
    fn follow_parents(
        &mut self,
        object: ObjectNumber,
        operator: u8,
        digits: &[u8],
    ) -> Result<Option<ObjectNumber>> {
        let (commit, Kind::Commit) = self.peel(object)? else {
            return Ok(None);
        };
        let number = if digits.is_empty() {
            Some(1)
        } else {
            text::parse_decimal(digits)
        };
        match number {
            None => Ok(None),
            Some(0) => Ok(Some(commit)),
            Some(generations) if operator == b'~' => {
                self.first_parent_ancestor(commit, generations)
            }
            Some(nth) => self.parent_at(commit, (nth - 1) as usize),
        }
    }

    fn first_parent_ancestor(
        &mut self,
        mut commit: ObjectNumber,
        generations: u64,
    ) -> Result<Option<ObjectNumber>> {
        for _ in 0..generations {
            let Some(parent) = self.parent_at(commit, 0)? else {
                return Ok(None);
            };
            commit = parent;
        }
        Ok(Some(commit))
    }

    /// The parent at `position`, counted from zero.
    fn parent_at(&mut self, commit: ObjectNumber, position: usize) -> Result<Option<ObjectNumber>> {
        let Some(links) = self.peeled_commit_links(commit)? else {
            return Ok(None);
        };
        Ok(links
            .parents
            .get(position)
            .map(|id| self.store.number_of(id)))
    }

    /// The tree and parents of the commit that `object` peels to, if it peels to a commit.
    fn peeled_commit_links(&mut self, object: ObjectNumber) -> Result<Option<CommitLinks>> {
        let (commit, Kind::Commit) = self.peel(object)? else {
            return Ok(None);
        };
        CommitLinks::parse(self.store.hash(), &self.read(commit)?.data).map(Some)
    }

    /// Applies `:path` to a tree-ish.
    fn follow_path(&mut self, start: ObjectNumber, path: &[u8]) -> Result<Option<ObjectNumber>> {
        let mut object = match self.peeled_commit_links(start)? {
            Some(links) => self.store.number_of(&links.tree),
            None => self.peel(start)?.0,
        };
        for name in path.split_str("/").filter(|name| !name.is_empty()) {
            let Some(entry) = self.tree_entry_named(object, name)? else {
                return Ok(None);
            };
            object = entry;
        }
        Ok(Some(object))
    }

    /// The tree or blob that `tree` has under `name`. `None` also if `tree` is not a tree.
    fn tree_entry_named(
        &mut self,
        tree: ObjectNumber,
        name: &[u8],
    ) -> Result<Option<ObjectNumber>> {
        let tree = self.read(tree)?;
        if tree.kind != Kind::Tree {
            return Ok(None);
        }
        for entry in object::tree_entries(self.store.hash(), &tree.data) {
            let entry = entry?;
            if entry.name != name {
                continue;
            }
            // A gitlink can hold the id of any object here, even one that no ref reaches.
            if entry.kind.is_none() {
                return Ok(None);
            }
            return Ok(Some(self.store.number_of(&entry.id())));
        }
        Ok(None)
    }
}

/// Splits `text` before its first `~` or `^`.
fn split_at_suffix(text: &[u8]) -> (&[u8], &[u8]) {
    text.split_at(text.find_byteset("~^").unwrap_or(text.len()))
}
