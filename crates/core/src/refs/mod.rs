//! Reading and changing refs, in the files format or the reftable format.
//!
//! Either format is a stack of sorted layers, and the top layer that has a name decides its value:
//! loose refs over `packed-refs`, or newer tables over older ones. A name is checked with
//! [`is_valid_name`] before it becomes a path. Refs change only through a [`Transaction`].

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
pub(crate) use reflog::ReflogEntry;
pub(crate) use transaction::TransactionContext;
pub use transaction::{Failure, FailureKind, GENERAL_FAILURE, Transaction, Update};

use crate::error::{Error, Result};
use crate::file;
use crate::hash::{HashKind, ObjectId};
use crate::store::Reader;

/// As in git, a longer chain of symbolic refs counts as a loop.
const MAX_SYMBOLIC_DEPTH: usize = 5;

/// The directories of refs that each linked work tree has for itself.
const PER_WORKTREE: [&[u8]; 3] = [b"refs/bisect/", b"refs/rewritten/", b"refs/worktree/"];

/// What the ref store knows of a ref's peeled value, which is the object behind an annotated tag.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Peel {
    /// The store keeps no peeled value for such a ref, as with any loose ref.
    Unknown,
    /// The store keeps peeled values, and has none for this ref. The ref may still be a tag:
    /// `git refs migrate` writes tags without their peeled values, and later rewrites do not add them.
    Omitted,
    /// The ref is an annotated tag that peels to this object.
    To(ObjectId),
}

/// One ref of a listing.
#[derive(Clone, Copy)]
pub struct Ref<'a> {
    /// The full name, such as `refs/heads/main`.
    pub name: &'a [u8],
    /// The object that the ref points to, or zero if the ref is corrupt or unreadable. Such a ref
    /// is still listed, since a mirror would otherwise delete its good copy.
    pub id: ObjectId,
    /// For a symbolic ref, the name at the end of the chain.
    pub target: Option<&'a [u8]>,
    pub(crate) peel: Peel,
    /// Whether `id` is zero because the ref's file cannot be read.
    pub(crate) is_unreadable: bool,
}

impl Ref<'_> {
    /// Whether the ref is known not to be an annotated tag, without reading its object.
    #[inline(always)]
    pub(crate) fn is_known_non_tag(&self) -> bool {
        if self.id.is_zero() {
            return true;
        }
        matches!(self.peel, Peel::Omitted) && name::is_for_commits(self.target.unwrap_or(self.name))
    }

    /// The object behind an annotated tag. `None` for any other ref, and for a broken tag.
    pub(crate) fn peeled(&self, reader: &mut Reader<'_>) -> Result<Option<ObjectId>> {
        match self.peel {
            Peel::To(id) => Ok(Some(id)),
            _ if self.is_known_non_tag() => Ok(None),
            Peel::Unknown | Peel::Omitted => match reader.peel_id(&self.id) {
                Err(Error::Missing { .. } | Error::Corrupt(_)) => Ok(None),
                Err(error) if file::affects_only_one_path(&error) => Ok(None),
                other => other,
            },
        }
    }
}

/// The result of looking up a name and following any symbolic refs.
pub struct Resolved {
    /// For a symbolic ref, the name at the end of the chain.
    pub target: Option<Vec<u8>>,
    /// `None` if the ref at the end does not exist.
    pub id: Option<ObjectId>,
    /// Whether the name is a symbolic ref to a ref outside the peer's namespace. `target` is then
    /// `None`, as the peer has no name for that ref.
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

/// What the store holds under one name.
#[derive(Clone, Debug)]
enum RefValue {
    Id(ObjectId, Peel),
    Symbolic(Vec<u8>),
    /// There is no such ref. In a layer, this hides any record of the layers below.
    Deleted,
    /// The name is invalid, or the file holds neither an object id nor a symbolic ref.
    Corrupt,
    /// The file cannot be read. Unlike a corrupt ref it may hold a good value, so it must not be changed.
    Unreadable,
}

/// How a repository stores its refs: the value of `extensions.refStorage`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum RefFormat {
    Files,
    Reftable,
}

/// Where the refs are kept.
pub(crate) struct Directories {
    /// The common directory, which all work trees share.
    pub(crate) common: PathBuf,
    /// The git directory of a linked work tree.
    pub(crate) worktree: Option<PathBuf>,
}

/// Whether each work tree has its own ref of this name, as it has its own `HEAD`.
fn is_per_worktree(name: &[u8]) -> bool {
    !name.starts_with(b"refs/")
        || PER_WORKTREE
            .iter()
            .any(|directory| name.starts_with(directory))
}

/// Adds the name of the sandbox setting to an error that only the sandbox has caused, as the file's
/// permissions would not explain it. Other errors are returned unchanged.
fn blame_sandbox(error: Error) -> Error {
    if file::affects_only_one_path(&error) {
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

/// All refs of a repository, under their full names and with none hidden.
pub(crate) struct RefStore {
    hash: HashKind,
    backend: Backend,
}

enum Backend {
    Files(files::Files),
    Reftable(reftable::Reftables),
}

impl RefStore {
    /// No file is read until a ref is asked for.
    pub(crate) fn new(format: RefFormat, directories: Directories, hash: HashKind) -> Self {
        let backend = match format {
            RefFormat::Files => Backend::Files(files::Files::new(directories, hash)),
            RefFormat::Reftable => Backend::Reftable(reftable::Reftables::new(directories, hash)),
        };
        Self { hash, backend }
    }

    /// Turns off the warnings about loose refs that cannot be read.
    pub(crate) fn keep_quiet(&mut self) {
        if let Backend::Files(files) = &mut self.backend {
            files.is_quiet = true;
        }
    }

    /// Reads one name, without following a symbolic ref.
    fn read(&self, name: &[u8]) -> Result<RefValue> {
        if !is_valid_name(name) {
            return Ok(RefValue::Corrupt);
        }
        match &self.backend {
            Backend::Files(files) => files.read(name),
            Backend::Reftable(tables) => tables.read(name),
        }
    }

    /// Finds a ref that has `name` as a directory, such as `refs/heads/a/b` for `refs/heads/a`.
    /// `name` must be valid.
    fn first_below(&self, name: &[u8]) -> Result<Option<Vec<u8>>> {
        let directory = [name, b"/"].concat();
        match &self.backend {
            Backend::Files(files) => files.first_in(&directory),
            Backend::Reftable(tables) => tables.first_in(directory),
        }
    }

    /// Finds a ref that is named like a directory of `name`, such as `refs/heads/a` for
    /// `refs/heads/a/b`. `name` must be valid.
    fn first_above(&self, name: &[u8]) -> Result<Option<Vec<u8>>> {
        let candidates = match &self.backend {
            Backend::Files(files) => files.names_above(name)?,
            Backend::Reftable(tables) => tables.names_above(name)?,
        };
        for candidate in candidates {
            if !matches!(self.read(candidate)?, RefValue::Deleted) {
                return Ok(Some(candidate.to_vec()));
            }
        }
        Ok(None)
    }

    /// The directories of loose refs that listings so far could not read. Each name ends in a slash.
    pub(crate) fn unreadable_directories(&self) -> Vec<Vec<u8>> {
        match &self.backend {
            Backend::Files(files) => files.unreadable_directories(),
            Backend::Reftable(_) => Vec::new(),
        }
    }

    /// The new ids of the entries in a ref's reflog. `name` must be valid.
    pub(crate) fn logged_ids(&self, name: &[u8]) -> Result<Vec<ObjectId>> {
        match &self.backend {
            Backend::Files(files) => files.logged_ids(name),
            Backend::Reftable(tables) => tables.logged_ids(name),
        }
    }

    /// Looks up `name` and follows symbolic refs. Returns `None` if a name is invalid, a ref is
    /// corrupt or unreadable, or the symbolic refs form a loop.
    pub(crate) fn resolve(&self, name: &[u8]) -> Result<Option<Resolved>> {
        let mut target: Option<Vec<u8>> = None;
        for _ in 0..MAX_SYMBOLIC_DEPTH {
            let name = target.as_deref().unwrap_or(name);
            match self.read(name)? {
                RefValue::Id(id, peel) => {
                    return Ok(Some(Resolved {
                        target,
                        id: Some(id),
                        peel,
                        leaves_namespace: false,
                    }));
                }
                RefValue::Deleted => {
                    return Ok(Some(Resolved {
                        target,
                        id: None,
                        peel: Peel::Unknown,
                        leaves_namespace: false,
                    }));
                }
                RefValue::Symbolic(next) => target = Some(next),
                RefValue::Corrupt | RefValue::Unreadable => break,
            }
        }
        Ok(None)
    }

    /// Visits, in order of name, the refs under `refs/` that start with a prefix in `wanted` and
    /// with none in `skipped`. Dangling symbolic refs are left out.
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

        let each = |name: &[u8], value: &RefValue| {
            let corrupt = Ref {
                name,
                id: ObjectId::zero(self.hash),
                target: None,
                peel: Peel::Unknown,
                is_unreadable: false,
            };
            match *value {
                RefValue::Deleted => Ok(()),
                RefValue::Id(id, peel) if is_valid_name(name) => visit(Ref {
                    name,
                    id,
                    target: None,
                    peel,
                    is_unreadable: false,
                }),
                // Such a name would break the framing of an advertisement.
                _ if name.iter().any(|&byte| byte <= b' ') => Ok(()),
                RefValue::Id(..) | RefValue::Corrupt => visit(corrupt),
                RefValue::Unreadable => visit(Ref {
                    is_unreadable: true,
                    ..corrupt
                }),
                RefValue::Symbolic(_) => {
                    if let Some(resolved) = self.resolve(name)?
                        && let Some(found) = resolved.listed_as(name)
                    {
                        visit(found)?;
                    }
                    Ok(())
                }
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
