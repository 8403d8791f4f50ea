//! Which branches are checked out, and where.

use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use super::Repository;
use super::locate::without_line_end;
use crate::disk::AtPath;
use crate::error::Result;
use crate::refs::{RefStore, Resolved};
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
            None => Some(common.parent().filter(|_| common.ends_with(".git")).unwrap_or(&common).to_owned()),
        };
        let mut worktrees = vec![self.worktree(&common, &common, files)?];
        for git_dir in file::list(&common.join("worktrees"))?.iter().map(|entry| entry.path()) {
            if let Some(pointer) = file::read(&git_dir.join("gitdir"))? {
                let files = git_dir.join(without_line_end(&pointer)).parent().map(Path::to_owned);
                worktrees.push(self.worktree(&git_dir, &common, files)?);
            }
        }
        Ok(worktrees)
    }

    fn worktree(&self, git_dir: &Path, common: &Path, files: Option<PathBuf>) -> Result<Worktree> {
        let refs = RefStore::new(self.format.refs, self.format.ref_folders(git_dir, common), self.hash());
        let (target, id) = refs.resolve(b"HEAD")?.map_or((None, None), |Resolved { target, id, .. }| (target, id));
        let mut branches = Vec::from_iter(target);
        if branches.is_empty() {
            for (record, prefix) in
                [("rebase-merge/head-name", ""), ("rebase-apply/head-name", ""), ("BISECT_START", "refs/heads/")]
            {
                branches.extend(
                    file::read(&git_dir.join(record))?
                        .map(|name| [prefix.as_bytes(), without_line_end(&name).as_os_str().as_bytes()].concat()),
                );
            }
        }
        Ok(Worktree { git_dir: git_dir.to_owned(), files, branches, head_exists: id.is_some() })
    }
}
