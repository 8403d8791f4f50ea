//! Directories that pushes can make look like a repository.
//!
//! The branches `x/HEAD`, `x/objects/a` and `x/refs/a` make `refs/heads/x` a git directory, and
//! their reflogs make another. A pushed tree can hold a whole bare repository, hooks included.
//! Serving any of those would get round the hooks and limits of the repository that they are in.

use std::os::unix::ffi::OsStrExt;
use std::path::{Component, Path};

use super::Repository;
use super::locate::{git_dir_at, is_git_dir};
use crate::environment::Environment;

/// Where pushes to another repository write.
pub(super) enum PushedArea {
    Refs,
    WorkTree,
}

/// The one that `git_dir` lies in, if any.
pub(super) fn pushed_area(git_dir: &Path, environment: &Environment) -> Option<PushedArea> {
    // It fails if the account cannot enter a directory above the current one.
    let real = git_dir
        .canonicalize()
        .unwrap_or_else(|_| git_dir.to_owned());
    // `refs` may be a link to a directory of another name, so the path as written counts too.
    let is_plain = !git_dir
        .components()
        .any(|step| step == Component::ParentDir);
    if is_among_refs(&real) || (is_plain && is_among_refs(git_dir)) {
        return Some(PushedArea::Refs);
    }
    is_in_pushed_work_tree(&real, environment).then_some(PushedArea::WorkTree)
}

fn is_among_refs(path: &Path) -> bool {
    for above in path.ancestors() {
        let Some(parent) = above.parent() else { break };
        if !above.ends_with("refs") {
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
    // git never checks out a path with `.git` in it, so submodules are the operator's own.
    if path.iter().any(|step| step.as_bytes() == b".git") {
        return false;
    }
    let mut markers = path.ancestors().skip(1).map(|above| above.join(".git"));
    markers.any(|marker| marker.exists() && takes_checkouts(&marker, environment))
}

/// Whether pushes update the work tree whose `.git` is `marker`.
fn takes_checkouts(marker: &Path, environment: &Environment) -> bool {
    let mut environment = environment.clone();
    environment.leave_repository();
    // No push gets into a repository that cannot be opened.
    let Ok(Some((git_dir, common_dir))) = git_dir_at(marker, &environment) else {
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
