//! Keeps a user from reading a repository through a fork that has it as an alternate.
//!
//! Protocol version 2 serves any object whose id the client knows, including the objects of
//! alternates. So a user who may not read every alternate is held to strict wants, and then gets
//! only what the fork's own refs reach.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use packwire_core::{Located, Repository, Result, protocol};

use crate::{Action, Policy};

/// Turns strict wants on unless `user` may read every repository whose objects `repository` can
/// serve.
pub(crate) fn hide_unreadable(
    repository: &mut Repository,
    policy: &Arc<Policy>,
    user: Option<&[u8]>,
) -> Result<()> {
    if protocol::is_strict(repository.config())? {
        return Ok(());
    }
    let Some((own_objects, alternates)) = repository.object_directories()?.split_first() else {
        return Ok(());
    };
    let linked = symlinked_object_directories(own_objects, repository.common_dir());

    for objects in alternates.iter().chain(&linked) {
        if !may_read(policy, user, objects) {
            repository.require_strict_wants();
            return Ok(());
        }
    }

    // An alternate that is added during the request must pass the same check.
    let policy = Arc::clone(policy);
    let user = user.map(<[u8]>::to_vec);
    repository
        .filter_new_alternates(move |objects: &Path| may_read(&policy, user.as_deref(), objects));
    Ok(())
}

/// Whether `user` may read the repository that owns the object directory `objects`.
fn may_read(policy: &Policy, user: Option<&[u8]>, objects: &Path) -> bool {
    let Some(git_dir) = objects.parent() else {
        return false;
    };
    let Ok(name) = policy.name_of(git_dir) else {
        return false;
    };
    let decision = policy.decide_by_name(user, Action::Read, &name, None);
    decision.is_allowed
}

/// The object directories of other repositories that `objects` or `objects/pack` is a symbolic link
/// into.
fn symlinked_object_directories(objects: &Path, common_dir: &Path) -> Vec<PathBuf> {
    let own_git_dir = common_dir.canonicalize().ok();
    let real_packs = objects.join("pack").canonicalize().ok();
    let real_objects = objects.canonicalize().ok();
    let parent_of_packs = real_packs.and_then(|packs| packs.parent().map(Path::to_owned));

    let mut linked = Vec::new();
    for directory in [real_objects, parent_of_packs].into_iter().flatten() {
        if let Some(git_dir) = directory.parent()
            && Some(git_dir) != own_git_dir.as_deref()
            && Located::is_repository(git_dir)
        {
            linked.push(directory);
        }
    }
    linked
}
