//! Which branches are checked out, and where.

use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use super::Repository;
use super::locate::without_line_end;
use crate::disk::AtPath;
use crate::error::{Error, Result};
use crate::refs::{RefStore, Resolved};
use crate::trace::warn;
use crate::{file, text};

/// The main work tree, or a linked one.
#[non_exhaustive]
pub struct Worktree {
    pub git_dir: PathBuf,
    /// Where its files are. `None` for a bare repository.
    pub files: Option<PathBuf>,
    /// The branch that HEAD names, or those being rebased or bisected while it is detached.
    pub branches: Vec<Vec<u8>>,
    pub head_exists: bool,
}

/// As in git, a work tree that cannot be read is passed over, so that it does not stop every push.
fn unless_unreadable<T>(outcome: Result<T>) -> Result<Option<T>> {
    match outcome {
        Err(error) if file::spoils_only_itself(&error) || matches!(error, Error::Corrupt(_)) => {
            warn(format_args!(
                "ignoring part of a work tree's state: {error}"
            ));
            Ok(None)
        }
        outcome => outcome.map(Some),
    }
}

impl Repository {
    /// Whether the main work tree has no files. Without `core.bare`, a server assumes so.
    pub(crate) fn is_bare(&self) -> Result<bool> {
        Ok(self.config.boolean("core.bare")?.unwrap_or(true))
    }

    pub fn worktrees(&self) -> Result<Vec<Worktree>> {
        let common = self.common_dir.canonicalize().at(&self.common_dir)?;
        let files = match self.config.string("core.worktree")? {
            _ if self.is_bare()? => None,
            Some(path) => Some(common.join(text::as_path(path))),
            None => Some(
                common
                    .parent()
                    .filter(|_| common.ends_with(".git"))
                    .unwrap_or(&common)
                    .to_owned(),
            ),
        };
        let mut worktrees = vec![self.worktree(&common, &common, files)?];
        for entry in unless_unreadable(file::list(&common.join("worktrees")))?.unwrap_or_default() {
            worktrees
                .extend(unless_unreadable(self.linked_worktree(&entry.path(), &common))?.flatten());
        }
        Ok(worktrees)
    }

    fn linked_worktree(&self, git_dir: &Path, common: &Path) -> Result<Option<Worktree>> {
        let pointer_path = git_dir.join("gitdir");
        let files = match unless_unreadable(file::read(&pointer_path))? {
            Some(Some(pointer)) => git_dir
                .join(without_line_end(&pointer))
                .parent()
                .map(Path::to_owned),
            Some(None) => return Ok(None),
            // Its branch is checked out somewhere, and stays protected. This path is no directory, so
            // an attempt to update the files fails.
            None => Some(pointer_path),
        };
        self.worktree(git_dir, common, files).map(Some)
    }

    fn worktree(&self, git_dir: &Path, common: &Path, files: Option<PathBuf>) -> Result<Worktree> {
        let refs = RefStore::new(
            self.format.refs,
            self.format.ref_directories(git_dir, common),
            self.hash(),
        );
        let (target, id) = refs
            .resolve(b"HEAD")?
            .map_or((None, None), |Resolved { target, id, .. }| (target, id));
        let mut branches = Vec::from_iter(target);
        if branches.is_empty() {
            for (record, prefix) in [
                ("rebase-merge/head-name", ""),
                ("rebase-apply/head-name", ""),
                ("BISECT_START", "refs/heads/"),
            ] {
                branches.extend(
                    unless_unreadable(file::read(&git_dir.join(record)))?
                        .flatten()
                        .map(|name| {
                            [
                                prefix.as_bytes(),
                                without_line_end(&name).as_os_str().as_bytes(),
                            ]
                            .concat()
                        }),
                );
            }
        }
        Ok(Worktree {
            git_dir: git_dir.to_owned(),
            files,
            branches,
            head_exists: id.is_some(),
        })
    }
}
