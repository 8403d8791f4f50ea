//! Refs, in files or in reftables.
//!
//! Either format is a stack of sorted layers in which the top one wins: loose refs over
//! `packed-refs`, or newer tables over older ones.

mod files;
mod merge;
mod name;
mod packed;
mod prefixes;
mod reflog;
mod reftable;
mod transaction;

use std::io::{self, ErrorKind};
use std::path::PathBuf;

pub use name::{full_names, is_valid_name};
pub(crate) use prefixes::Prefixes;
pub(crate) use reflog::LogEntry;
pub(crate) use transaction::Writing;
pub use transaction::{Failure, GENERAL_FAILURE, Transaction, Update};

use crate::error::{Error, Result};
use crate::file;
use crate::hash::{HashKind, ObjectId};
use crate::store::Reader;

/// As in git, a longer chain of symbolic refs counts as a loop.
const MAX_SYMBOLIC_DEPTH: usize = 5;

/// Directories that each linked work tree has for itself.
const PER_WORKTREE: [&[u8]; 3] = [b"refs/bisect/", b"refs/rewritten/", b"refs/worktree/"];

/// What the ref store knows of the object behind a tag.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Peel {
    Unknown,
    /// The store would have a peeled value if this were a tag, and has none. That is no proof:
    /// `git refs migrate` writes tags without theirs, and later rewrites keep them so.
    Omitted,
    To(ObjectId),
}

#[derive(Clone, Copy)]
pub struct Ref<'a> {
    pub name: &'a [u8],
    /// Zero for a damaged or unreadable ref. Leaving it out would make mirrors delete their good copy.
    pub id: ObjectId,
    /// For a symbolic ref, the name that it leads to in the end.
    pub target: Option<&'a [u8]>,
    pub(crate) peel: Peel,
    pub(crate) is_unreadable: bool,
}

impl Ref<'_> {
    /// Whether it is known not to be an annotated tag, without a look at its object.
    #[inline]
    pub(crate) fn is_plain(&self) -> bool {
        self.id.is_zero()
            || (self.peel == Peel::Omitted
                && name::is_for_commits(self.target.unwrap_or(self.name)))
    }

    /// The object behind an annotated tag. `None` for any other ref, and for a broken tag.
    pub(crate) fn peeled(&self, reader: &mut Reader<'_>) -> Result<Option<ObjectId>> {
        match self.peel {
            Peel::To(id) => Ok(Some(id)),
            _ if self.is_plain() => Ok(None),
            Peel::Unknown | Peel::Omitted => match reader.peel_id(&self.id) {
                Err(Error::Missing { .. } | Error::Corrupt(_)) => Ok(None),
                Err(error) if file::spoils_only_itself(&error) => Ok(None),
                other => other,
            },
        }
    }
}

/// Where a name leads.
pub struct Resolved {
    /// For a symbolic ref, the name at the end of the chain.
    pub target: Option<Vec<u8>>,
    /// `None` if the ref at the end does not exist.
    pub id: Option<ObjectId>,
    /// It is a symbolic ref whose `target` the peer has no name for.
    pub leaves_namespace: bool,
    pub(crate) peel: Peel,
}

impl Resolved {
    /// The ref as a listing would show it under `name`, if it exists.
    pub fn listed_as<'a>(&'a self, name: &'a [u8]) -> Option<Ref<'a>> {
        Some(Ref {
            name,
            id: self.id?,
            target: self.target.as_deref(),
            peel: self.peel,
            is_unreadable: false,
        })
    }
}

#[derive(Clone, Debug)]
enum Value {
    Id(ObjectId, Peel),
    Symbolic(Vec<u8>),
    Deleted,
    Damaged,
    /// Its file cannot be read. Unlike a damaged ref it may hold a good value, and must not be changed.
    Unreadable,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Format {
    Files,
    Reftable,
}

/// Where the refs are kept.
pub(crate) struct Directories {
    pub(crate) common: PathBuf,
    /// The git directory of a linked work tree.
    pub(crate) worktree: Option<PathBuf>,
}

fn is_per_worktree(name: &[u8]) -> bool {
    !name.starts_with(b"refs/")
        || PER_WORKTREE
            .iter()
            .any(|directory| name.starts_with(directory))
}

/// Names the setting in an error about a file that the account may read, and only the sandbox denies.
fn blame_sandbox(error: Error) -> Error {
    if file::spoils_only_itself(&error) {
        return error;
    }
    match error {
        Error::File { path, source } if source.kind() == ErrorKind::PermissionDenied => {
            let reason = format!(
                "{source}; packwire.sandbox does not let this symbolic link leave the repository"
            );
            Error::File {
                path,
                source: io::Error::new(ErrorKind::PermissionDenied, reason),
            }
        }
        other => other,
    }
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
    pub(crate) fn new(format: Format, directories: Directories, hash: HashKind) -> Self {
        let backend = match format {
            Format::Files => Backend::Files(files::Files::new(directories, hash)),
            Format::Reftable => Backend::Reftable(reftable::Reftables::new(directories, hash)),
        };
        Self { hash, backend }
    }

    /// Turns off the warnings about loose refs that cannot be read.
    pub(crate) fn keep_quiet(&mut self) {
        if let Backend::Files(files) = &mut self.backend {
            files.is_quiet = true;
        }
    }

    fn read(&self, name: &[u8]) -> Result<Value> {
        match &self.backend {
            _ if !is_valid_name(name) => Ok(Value::Damaged),
            Backend::Files(files) => files.read(name),
            Backend::Reftable(tables) => tables.read(name),
        }
    }

    /// Some ref whose name starts with `name` and a slash. `name` must be valid.
    fn first_below(&self, name: &[u8]) -> Result<Option<Vec<u8>>> {
        let directory = [name, b"/"].concat();
        match &self.backend {
            Backend::Files(files) => files.first_in(&directory),
            Backend::Reftable(tables) => tables.first_in(directory),
        }
    }

    /// Some ref whose name, with a slash, is the start of `name`. `name` must be valid.
    fn first_above(&self, name: &[u8]) -> Result<Option<Vec<u8>>> {
        let candidates = match &self.backend {
            Backend::Files(files) => files.names_above(name)?,
            Backend::Reftable(tables) => tables.names_above(name)?,
        };
        for candidate in candidates {
            if !matches!(self.read(candidate)?, Value::Deleted) {
                return Ok(Some(candidate.to_vec()));
            }
        }
        Ok(None)
    }

    /// The directories of loose refs that listings have had to pass over, each with its last slash.
    pub(crate) fn unreadable_directories(&self) -> Vec<Vec<u8>> {
        match &self.backend {
            Backend::Files(files) => files.unreadable_directories(),
            Backend::Reftable(_) => Vec::new(),
        }
    }

    /// The ids that a ref has had, as far as its log tells. `name` must be valid.
    pub(crate) fn logged_ids(&self, name: &[u8]) -> Result<Vec<ObjectId>> {
        match &self.backend {
            Backend::Files(files) => files.logged_ids(name),
            Backend::Reftable(tables) => tables.logged_ids(name),
        }
    }

    /// Follows symbolic refs. `None` if the name is bad, a ref is damaged or unreadable, or they form a loop.
    pub(crate) fn resolve(&self, name: &[u8]) -> Result<Option<Resolved>> {
        let mut target: Option<Vec<u8>> = None;
        for _ in 0..MAX_SYMBOLIC_DEPTH {
            let name = target.as_deref().unwrap_or(name);
            match self.read(name)? {
                Value::Id(id, peel) => {
                    return Ok(Some(Resolved {
                        target,
                        id: Some(id),
                        peel,
                        leaves_namespace: false,
                    }));
                }
                Value::Deleted => {
                    return Ok(Some(Resolved {
                        target,
                        id: None,
                        peel: Peel::Unknown,
                        leaves_namespace: false,
                    }));
                }
                Value::Symbolic(next) => target = Some(next),
                Value::Damaged | Value::Unreadable => break,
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
            let damaged = Ref {
                name,
                id: ObjectId::zero(self.hash),
                target: None,
                peel: Peel::Unknown,
                is_unreadable: false,
            };
            match *value {
                Value::Deleted => Ok(()),
                Value::Id(id, peel) if is_valid_name(name) => visit(Ref {
                    name,
                    id,
                    target: None,
                    peel,
                    is_unreadable: false,
                }),
                // Such a name would break the framing of an advertisement.
                _ if name.iter().any(|&byte| byte <= b' ') => Ok(()),
                Value::Id(..) | Value::Damaged => visit(damaged),
                Value::Unreadable => visit(Ref {
                    is_unreadable: true,
                    ..damaged
                }),
                Value::Symbolic(_) => self
                    .resolve(name)?
                    .as_ref()
                    .and_then(|end| end.listed_as(name))
                    .map_or(Ok(()), &mut visit),
            }
        };
        match &self.backend {
            Backend::Files(files) => files.with_layers(&wanted, skipped, |layers| {
                merge::for_each(layers, &wanted, skipped, each)
            }),
            Backend::Reftable(tables) => {
                tables.with_layers(|layers| merge::for_each(layers, &wanted, skipped, each))
            }
        }
    }
}
