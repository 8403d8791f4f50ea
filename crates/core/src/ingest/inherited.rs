//! Finding the links that a few new commits merely share with their parents.
//!
//! Most entries of a changed tree are unchanged. Once a parent commit is shown to be complete, so
//! are all the entries of its trees, and they need not be looked up one by one.

use foldhash::{HashMap, HashSet};

use super::findings::ObjectLink;
use crate::error::Result;
use crate::hash::ObjectId;
use crate::object::{self, CommitLinks, Kind};
use crate::store::ObjectStore;

/// The new trees are read a second time, on one core, which pays only for a pack this small.
pub(super) const MAX_OBJECTS: usize = 512;
const MAX_PARENTS: usize = 16;

/// The trees at one path: in the new commits, and in their parents.
#[derive(Default)]
struct TreeVersions {
    new: Vec<ObjectId>,
    old: Vec<ObjectId>,
}

/// Returns the sorted `links` without those that one of `parents` has too, with the same type, in
/// a directory that `commits` change.
///
/// `pack_ids` are the sorted ids of the pack's objects, and `commits` are among them.
pub(super) fn remove_from(
    links: &[ObjectLink],
    store: &ObjectStore,
    pack_ids: &[ObjectId],
    commits: &[ObjectId],
    parents: &[ObjectId],
) -> Result<Vec<ObjectLink>> {
    let hash = store.hash();
    let mut reader = store.reader();
    let mut read = |id: &ObjectId, kind: Kind| -> Result<_> {
        let object = reader.read_of(id)?;
        store.expect_kind_of(id, object.kind, kind)?;
        Ok(object.data)
    };
    let mut is_inherited = vec![false; links.len()];
    let mut mark_inherited = |link: ObjectLink| {
        if let Ok(position) = links.binary_search(&link) {
            is_inherited[position] = true;
        }
    };
    let is_in_pack = |id: &ObjectId| pack_ids.binary_search(id).is_ok();

    let mut root = TreeVersions::default();
    for commit in commits {
        root.new
            .push(CommitLinks::parse(hash, &read(commit, Kind::Commit)?)?.tree);
    }
    for parent in parents.iter().take(MAX_PARENTS) {
        let tree = CommitLinks::parse(hash, &read(parent, Kind::Commit)?)?.tree;
        root.old.push(tree);
        mark_inherited((tree, Kind::Tree));
    }

    let mut pending = vec![root];
    let mut seen = HashSet::default();
    while let Some(TreeVersions { new, old }) = pending.pop() {
        // A subdirectory has changed if its new tree came in the pack.
        let mut changed: HashMap<Vec<u8>, TreeVersions> = HashMap::default();
        for tree in &new {
            if !is_in_pack(tree) || !seen.insert(*tree) {
                continue;
            }
            for entry in object::tree_entries(hash, &read(tree, Kind::Tree)?) {
                let entry = entry?;
                if entry.kind == Some(Kind::Tree) && is_in_pack(&entry.id()) {
                    let versions = changed.entry(entry.name.to_vec()).or_default();
                    versions.new.push(entry.id());
                }
            }
        }

        for tree in &old {
            if !seen.insert(*tree) {
                continue;
            }
            for entry in object::tree_entries(hash, &read(tree, Kind::Tree)?) {
                let entry = entry?;
                let Some(kind) = entry.kind else { continue };
                mark_inherited((entry.id(), kind));
                if kind == Kind::Tree
                    && let Some(versions) = changed.get_mut(entry.name)
                {
                    versions.old.push(entry.id());
                }
            }
        }
        pending.extend(
            changed
                .into_values()
                .filter(|versions| !versions.old.is_empty()),
        );
    }

    Ok(links
        .iter()
        .zip(is_inherited)
        .filter(|(_, is_inherited)| !is_inherited)
        .map(|(link, _)| *link)
        .collect())
}
