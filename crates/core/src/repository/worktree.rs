//! Listing the work trees and the branches that they have checked out.
//!
//! A push must not move such a branch unless the settings allow it.

use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use super::Repository;
use super::locate::without_line_end;
use crate::disk::AtPath;
use crate::error::{Error, Result};
use crate::refs::RefStore;
use crate::trace::warn;
use crate::{file, text};

/// The files of a git directory that name the branch being rebased or bisected, each with the
/// prefix that makes its content a full ref name.
const BRANCH_IN_PROGRESS: [(&str, &str); 3] = [
    ("rebase-merge/head-name", ""),
    ("rebase-apply/head-name", ""),
    ("BISECT_START", "refs/heads/"),
];

/// The main work tree, or a linked one.
#[non_exhaustive]
pub struct Worktree {
    /// The work tree's own git directory.
    pub git_dir: PathBuf,
    /// The top directory of its files. `None` for a bare repository.
    pub files: Option<PathBuf>,
    /// The branch that HEAD names, or those being rebased or bisected while it is detached.
    pub branches: Vec<Vec<u8>>,
    /// Whether HEAD resolves to an object id. It does not on an unborn branch.
    pub head_exists: bool,
}

/// Turns an error in one work tree's files into a warning and `None`. As in git, such a work tree
/// is skipped, so that it does not stop every push.
fn unless_unreadable<T>(outcome: Result<T>) -> Result<Option<T>> {
    match outcome {
        Err(error) if file::affects_only_one_path(&error) || matches!(error, Error::Corrupt(_)) => {
            warn(format_args!(
                "ignoring part of a work tree's state: {error}"
            ));
            Ok(None)
        }
        outcome => outcome.map(Some),
    }
}

impl Repository {
    /// Whether the repository is bare. Without `core.bare`, a server assumes so.
    pub(crate) fn is_bare(&self) -> Result<bool> {
        Ok(self.config.boolean("core.bare")?.unwrap_or(true))
    }

    /// The main work tree, which is listed even for a bare repository, and then the linked ones.
    pub fn worktrees(&self) -> Result<Vec<Worktree>> {
        let common = self.common_dir.canonicalize().at(&self.common_dir)?;
        let files = self.main_worktree_files(&common)?;
        let mut worktrees = vec![self.worktree(&common, &common, files)?];

        let linked = unless_unreadable(file::list(&common.join("worktrees")))?;
        for entry in linked.unwrap_or_default() {
            let found = unless_unreadable(self.linked_worktree(&entry.path(), &common))?;
            if let Some(worktree) = found.flatten() {
                worktrees.push(worktree);
            }
        }
        Ok(worktrees)
    }

    fn main_worktree_files(&self, common: &Path) -> Result<Option<PathBuf>> {
        let configured = self.config.string("core.worktree")?;
        if self.is_bare()? {
            return Ok(None);
        }
        if let Some(path) = configured {
            return Ok(Some(common.join(text::as_path(path))));
        }
        match common.parent() {
            Some(parent) if common.ends_with(".git") => Ok(Some(parent.to_owned())),
            _ => Ok(Some(common.to_owned())),
        }
    }

    /// `None` if `git_dir` has no `gitdir` file, which gives the path of the work tree's `.git`.
    fn linked_worktree(&self, git_dir: &Path, common: &Path) -> Result<Option<Worktree>> {
        let gitdir_file = git_dir.join("gitdir");
        let files = match unless_unreadable(file::read(&gitdir_file))? {
            Some(Some(line)) => {
                let dot_git = git_dir.join(without_line_end(&line));
                dot_git.parent().map(Path::to_owned)
            }
            Some(None) => return Ok(None),
            // The file cannot be read, but the branch is checked out somewhere and must stay
            // protected. This path is not a directory, so an attempt to update the files fails.
            None => Some(gitdir_file),
        };
        self.worktree(git_dir, common, files).map(Some)
    }

    fn worktree(&self, git_dir: &Path, common: &Path, files: Option<PathBuf>) -> Result<Worktree> {
        let ref_directories = self.format.ref_directories(git_dir, common);
        let refs = RefStore::new(self.format.refs, ref_directories, self.hash());
        let head = refs.resolve(b"HEAD")?;
        let head_exists = head.as_ref().is_some_and(|head| head.id.is_some());
        let branches = match head.and_then(|head| head.target) {
            Some(branch) => vec![branch],
            None => branches_in_progress(git_dir)?,
        };
        Ok(Worktree {
            git_dir: git_dir.to_owned(),
            files,
            branches,
            head_exists,
        })
    }
}

/// The branches that a work tree with a detached HEAD is rebasing or bisecting.
fn branches_in_progress(git_dir: &Path) -> Result<Vec<Vec<u8>>> {
    let mut branches = Vec::new();
    for (file_name, prefix) in BRANCH_IN_PROGRESS {
        let content = unless_unreadable(file::read(&git_dir.join(file_name)))?;
        if let Some(line) = content.flatten() {
            let name = without_line_end(&line).as_os_str().as_bytes();
            branches.push([prefix.as_bytes(), name].concat());
        }
    }
    Ok(branches)
}
