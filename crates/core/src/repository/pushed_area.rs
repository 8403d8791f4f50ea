//! Recognizing directories that pushes can make look like a repository.
//!
//! The branches `x/HEAD`, `x/objects/a` and `x/refs/a` make `refs/heads/x` a git directory, and
//! their reflogs make another. A pushed tree that is checked out can hold a whole bare repository,
//! hooks included. Serving any of those would bypass the hooks and limits of the outer repository.

use std::os::unix::ffi::OsStrExt;
use std::path::{Component, Path};

use super::Repository;
use super::locate::{git_dir_at, is_git_dir};
use crate::environment::Environment;

/// A part of a repository in which pushes choose the names of files.
pub(super) enum PushedArea {
    /// The loose refs or the reflogs.
    Refs,
    /// A work tree under `receive.denyCurrentBranch=updateInstead`.
    WorkTree,
}

/// The pushed area of another repository that `git_dir` lies in, if any.
pub(super) fn pushed_area(git_dir: &Path, environment: &Environment) -> Option<PushedArea> {
    // Resolving the path fails if the account cannot enter a directory above the current one.
    let real = git_dir
        .canonicalize()
        .unwrap_or_else(|_| git_dir.to_owned());
    if is_among_refs(&real) {
        return Some(PushedArea::Refs);
    }

    // `refs` may be a symbolic link to a directory of another name, so the path as written counts
    // too. With `..` in it, that path does not show what it is inside of.
    let has_dotdot = git_dir
        .components()
        .any(|component| component == Component::ParentDir);
    if !has_dotdot && is_among_refs(git_dir) {
        return Some(PushedArea::Refs);
    }

    if is_in_pushed_work_tree(&real, environment) {
        return Some(PushedArea::WorkTree);
    }
    None
}

/// Whether `path` is in the `refs` or `logs/refs` of a git directory.
fn is_among_refs(path: &Path) -> bool {
    for ancestor in path.ancestors() {
        let Some(parent) = ancestor.parent() else {
            break;
        };
        if !ancestor.ends_with("refs") {
            continue;
        }
        let holds_reflogs = parent.ends_with("logs") && parent.parent().is_some_and(is_git_dir);
        if holds_reflogs || is_git_dir(parent) {
            return true;
        }
    }
    false
}

fn is_in_pushed_work_tree(path: &Path, environment: &Environment) -> bool {
    // git never checks out a path with `.git` in it. So a repository at such a path, as of a
    // submodule, was put there by the operator.
    if path.iter().any(|component| component.as_bytes() == b".git") {
        return false;
    }
    path.ancestors().skip(1).any(|ancestor| {
        let dot_git = ancestor.join(".git");
        dot_git.exists() && is_updated_by_pushes(&dot_git, environment)
    })
}

/// Whether pushes update the work tree whose `.git` is at `dot_git`.
fn is_updated_by_pushes(dot_git: &Path, environment: &Environment) -> bool {
    let mut environment = environment.clone();
    environment.leave_repository();
    // No push gets into a repository that cannot be opened.
    let Ok(Some((git_dir, common_dir))) = git_dir_at(dot_git, &environment) else {
        return false;
    };
    let Ok(repository) = Repository::at(git_dir, common_dir, environment) else {
        return false;
    };
    match repository.config().string("receive.denycurrentbranch") {
        Ok(Some(value)) => value.eq_ignore_ascii_case(b"updateinstead"),
        _ => false,
    }
}
