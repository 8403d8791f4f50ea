//! Keeping a fork from being a way to read the repository that it borrows objects from.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use packwire_core::{Located, Repository, Result, protocol};

use crate::{Action, Policy};

/// Turns strict wants on if `user` may not read every repository whose objects this one can serve.
/// They then get only what this repository's own refs reach.
pub(crate) fn hide_unreadable(
    repository: &mut Repository,
    policy: &Arc<Policy>,
    user: Option<&[u8]>,
) -> Result<()> {
    if protocol::is_strict(repository.config())? {
        return Ok(());
    }
    let policy = Arc::clone(policy);
    let user = user.map(<[u8]>::to_vec);
    let may_read = move |objects: &Path| {
        let name = objects
            .parent()
            .and_then(|git_dir| policy.name_of(git_dir).ok());
        name.is_some_and(|name| {
            policy
                .decide_by_name(user.as_deref(), Action::Read, &name, None)
                .is_allowed
        })
    };
    let Some((own, alternates)) = repository.object_directories()?.split_first() else {
        return Ok(());
    };
    let linked = linked_objects(own, repository.common_dir());
    if alternates
        .iter()
        .chain(&linked)
        .all(|objects| may_read(objects))
    {
        repository.filter_new_alternates(may_read);
    } else {
        repository.require_strict_wants();
    }
    Ok(())
}

/// The object directories of other repositories that `objects` or `objects/pack` are links into.
fn linked_objects(objects: &Path, common_dir: &Path) -> Vec<PathBuf> {
    let own = common_dir.canonicalize().ok();
    let packs = objects.join("pack").canonicalize().ok();
    let real = [
        objects.canonicalize().ok(),
        packs.and_then(|packs| packs.parent().map(Path::to_owned)),
    ];
    let is_foreign =
        |git_dir: &Path| Some(git_dir) != own.as_deref() && Located::is_repository(git_dir);
    real.into_iter()
        .flatten()
        .filter(|objects| objects.parent().is_some_and(is_foreign))
        .collect()
}
