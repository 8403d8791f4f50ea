//! Reading refs, from files or from reftables.
//!
//! Either format is a stack of sorted layers in which the top one wins: loose refs over
//! `packed-refs`, or newer tables over older ones.

mod files;
mod merge;
mod name;
mod packed;
mod prefixes;
mod reftable;

use std::path::PathBuf;

pub(crate) use name::is_valid_name;
pub(crate) use prefixes::Prefixes;

use crate::error::Result;
use crate::hash::{HashKind, ObjectId};

/// As in git, a longer chain of symbolic refs counts as a loop.
const MAX_SYMBOLIC_DEPTH: usize = 5;

/// Folders that each linked work tree has for itself.
const PER_WORKTREE: [&[u8]; 3] = [b"refs/bisect/", b"refs/rewritten/", b"refs/worktree/"];

/// What the ref store knows of the object behind a tag.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Peel {
    Unknown,
    NotATag,
    To(ObjectId),
}

#[derive(Clone, Copy)]
pub struct Ref<'a> {
    pub name: &'a [u8],
    /// Zero for a damaged ref. Leaving it out would make mirrors delete their good copy.
    pub id: ObjectId,
    /// For a symbolic ref, the name that it leads to in the end.
    pub target: Option<&'a [u8]>,
    pub(crate) peel: Peel,
}

/// Where a name leads.
pub struct Resolved {
    /// For a symbolic ref, the name at the end of the chain.
    pub target: Option<Vec<u8>>,
    /// `None` if the ref at the end does not exist.
    pub id: Option<ObjectId>,
    pub(crate) peel: Peel,
}

impl Resolved {
    /// The ref as a listing would show it under `name`, if it exists.
    pub fn listed_as<'a>(&'a self, name: &'a [u8]) -> Option<Ref<'a>> {
        Some(Ref { name, id: self.id?, target: self.target.as_deref(), peel: self.peel })
    }
}

#[derive(Clone, Debug)]
enum Value {
    Id(ObjectId, Peel),
    Symbolic(Vec<u8>),
    Deleted,
    Damaged,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Format {
    Files,
    Reftable,
}

/// Where the refs are kept.
pub(crate) struct Folders {
    pub(crate) common: PathBuf,
    /// The git directory of a linked work tree.
    pub(crate) worktree: Option<PathBuf>,
}

fn is_per_worktree(name: &[u8]) -> bool {
    !name.starts_with(b"refs/") || PER_WORKTREE.iter().any(|folder| name.starts_with(folder))
}

pub(crate) struct RefStore {
    hash: HashKind,
    backend: Backend,
}

enum Backend {
    Files(files::Files),
    Reftable(reftable::Reftables),
}

impl RefStore {
    /// Reads nothing yet.
    pub(crate) fn new(format: Format, folders: Folders, hash: HashKind) -> Self {
        let backend = match format {
            Format::Files => Backend::Files(files::Files::new(folders, hash)),
            Format::Reftable => Backend::Reftable(reftable::Reftables::new(folders, hash)),
        };
        Self { hash, backend }
    }

    /// Follows symbolic refs. `None` if the name is bad, a ref is damaged or they form a loop.
    pub(crate) fn resolve(&self, name: &[u8]) -> Result<Option<Resolved>> {
        let mut target: Option<Vec<u8>> = None;
        for _ in 0..MAX_SYMBOLIC_DEPTH {
            let name = target.as_deref().unwrap_or(name);
            let value = match &self.backend {
                _ if !is_valid_name(name) => Value::Damaged,
                Backend::Files(files) => files.read(name)?,
                Backend::Reftable(tables) => tables.read(name)?,
            };
            match value {
                Value::Id(id, peel) => return Ok(Some(Resolved { target, id: Some(id), peel })),
                Value::Deleted => return Ok(Some(Resolved { target, id: None, peel: Peel::NotATag })),
                Value::Symbolic(next) => target = Some(next),
                Value::Damaged => break,
            }
        }
        Ok(None)
    }

    /// Visits in order the refs under `refs/` that start with one of `wanted` and with none
    /// of `skipped`. Symbolic refs that lead nowhere are left out.
    pub(crate) fn for_each(
        &self,
        wanted: &Prefixes,
        skipped: &Prefixes,
        mut visit: impl FnMut(Ref<'_>) -> Result<()>,
    ) -> Result<()> {
        let wanted = wanted.within(b"refs/");
        if wanted.is_empty() {
            return Ok(());
        }
        let each = |name: &[u8], value: &Value| {
            let damaged = Ref { name, id: ObjectId::zero(self.hash), target: None, peel: Peel::NotATag };
            match *value {
                Value::Deleted => Ok(()),
                Value::Id(id, peel) if is_valid_name(name) => visit(Ref { name, id, target: None, peel }),
                // Such a name would break the framing of an advertisement.
                _ if name.iter().any(|&byte| byte <= b' ') => Ok(()),
                Value::Id(..) | Value::Damaged => visit(damaged),
                Value::Symbolic(_) => {
                    self.resolve(name)?.as_ref().and_then(|end| end.listed_as(name)).map_or(Ok(()), &mut visit)
                }
            }
        };
        match &self.backend {
            Backend::Files(files) => {
                files.with_layers(&wanted, skipped, |layers| merge::for_each(layers, &wanted, skipped, each))
            }
            Backend::Reftable(tables) => tables.with_layers(|layers| merge::for_each(layers, &wanted, skipped, each)),
        }
    }
}
