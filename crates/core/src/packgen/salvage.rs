//! Listing what some tips reach in a history that cannot be sent whole.
//!
//! An object that cannot be read is a dead end, and trees may be of any depth. So nothing that the
//! repository holds can make the listing fail, and healthy refs still vouch for their objects.

use crate::error::Result;
use crate::hash::ObjectId;
use crate::history::{Commits, Found, Level, TreeWalk, unless_damaged};
use crate::object::{self, Kind};
use crate::store::{ObjectNumber, ObjectSet, ObjectStore};

/// Adds the tags and commits that `tips` reach to `listed`. Returns the root trees, which are not added.
pub(super) fn list_history(
    commits: &mut Commits<'_>,
    tips: &[ObjectId],
    listed: &ObjectSet,
) -> Result<Vec<ObjectNumber>> {
    let store = commits.store();
    let mut roots = Vec::new();
    let mut pending = Vec::new();
    for tip in tips {
        let mut slot = store.number_of(tip);
        let Some((end, kind)) = unless_damaged(commits.reader.peel(slot))? else {
            continue;
        };
        while slot != end && listed.insert(slot) {
            slot = commits.reader.tag_target(slot)?;
        }
        match kind {
            Kind::Commit => pending.push(end),
            Kind::Tree => roots.push(end),
            Kind::Blob | Kind::Tag => listed.extend([end]),
        }
    }
    while let Some(slot) = pending.pop() {
        if listed.insert(slot)
            && let Some(commit) = unless_damaged(commits.get(slot))?
        {
            roots.push(commit.tree);
            pending.extend_from_slice(&commit.parents);
        }
    }
    Ok(roots)
}

/// Adds `roots` and all that they hold to `listed`.
pub(super) fn list_contents(
    store: &ObjectStore,
    roots: Vec<ObjectNumber>,
    listed: &ObjectSet,
) -> Result<()> {
    // A walk that fails has marked entries that it never returns, so it gets a set of its own.
    let seen = ObjectSet::new(store);
    let walk = TreeWalk {
        store,
        seen: Some(&seen),
        blobs: true,
    };
    let mut trees: Vec<_> = roots.into_iter().map(Found::root).collect();
    while !trees.is_empty() {
        trees.retain(|tree| listed.insert(tree.slot));
        let level = match unless_damaged(walk.expand(&mut trees))? {
            Some(level) => level,
            None => expand_one_by_one(store, &trees)?,
        };
        listed.extend(level.blobs.iter().map(|blob| blob.slot));
        trees = level.trees;
    }
    Ok(())
}

/// Slower than a [`TreeWalk`], but a damaged tree spoils only itself.
fn expand_one_by_one(store: &ObjectStore, trees: &[Found]) -> Result<Level> {
    let mut reader = store.reader();
    let mut level = Level::default();
    let seen = ObjectSet::new(store);
    for tree in trees {
        let Some(data) = unless_damaged(reader.read_as(tree.slot, Kind::Tree))? else {
            continue;
        };
        for entry in object::tree_entries(store.hash(), &data).map_while(Result::ok) {
            let list = match entry.kind {
                Some(Kind::Tree) => &mut level.trees,
                Some(_) => &mut level.blobs,
                None => continue,
            };
            let slot = store.number_of(&entry.id());
            if seen.insert(slot) {
                list.push(Found::root(slot));
            }
        }
    }
    Ok(level)
}
