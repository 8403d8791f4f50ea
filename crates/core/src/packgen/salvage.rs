//! Listing what is reachable from some tips, in a history that is too corrupt or too deep to pack.
//!
//! The walk stops at an object that cannot be read, and it takes trees of any depth. So nothing in
//! the repository can make the listing fail, and the objects of healthy refs are still reachable.

use super::tags::follow_tag_chain;
use crate::error::Result;
use crate::hash::ObjectId;
use crate::history::{Commits, ObjectAtPath, TreeLevel, TreeWalk, unless_damaged};
use crate::object::{self, Kind};
use crate::store::{ObjectNumber, ObjectSet, ObjectStore};

/// Adds the tags and commits that are reachable from `tips` to `listed`, and any tip that is a
/// blob. Returns the root trees, which are not added.
pub(super) fn list_history(
    commits: &mut Commits<'_>,
    tips: &[ObjectId],
    listed: &ObjectSet,
) -> Result<Vec<ObjectNumber>> {
    let store = commits.store();
    let mut roots = Vec::new();
    let mut pending = Vec::new();
    for id in tips {
        let tip = store.number_of(id);
        let Some((peeled, kind)) = unless_damaged(commits.reader.peel(tip))? else {
            continue;
        };
        follow_tag_chain(&mut commits.reader, tip, peeled, |tag| listed.insert(tag))?;
        match kind {
            Kind::Commit => pending.push(peeled),
            Kind::Tree => roots.push(peeled),
            Kind::Blob | Kind::Tag => listed.extend([peeled]),
        }
    }

    while let Some(number) = pending.pop() {
        if listed.insert(number)
            && let Some(commit) = unless_damaged(commits.get(number))?
        {
            roots.push(commit.tree);
            pending.extend_from_slice(&commit.parents);
        }
    }
    Ok(roots)
}

/// Adds `roots` and everything in them to `listed`.
pub(super) fn list_contents(
    store: &ObjectStore,
    roots: Vec<ObjectNumber>,
    listed: &ObjectSet,
) -> Result<()> {
    // The walk gets a set of its own. When a level fails, the walk has already marked entries that
    // it never returns, and those must not count as listed.
    let seen = ObjectSet::new(store);
    let walk = TreeWalk {
        store,
        seen: Some(&seen),
        blobs: true,
    };
    let mut trees: Vec<_> = roots.into_iter().map(ObjectAtPath::root).collect();
    while !trees.is_empty() {
        trees.retain(|tree| listed.insert(tree.object));
        let level = match unless_damaged(walk.expand(&mut trees))? {
            Some(level) => level,
            None => expand_one_by_one(store, &trees)?,
        };
        listed.extend(level.blobs.iter().map(|blob| blob.object));
        trees = level.trees;
    }
    Ok(())
}

/// Returns the entries of `trees`. This is slower than a [`TreeWalk`], but a corrupt tree does not
/// keep the others from being read.
fn expand_one_by_one(store: &ObjectStore, trees: &[ObjectAtPath]) -> Result<TreeLevel> {
    let mut reader = store.reader();
    let mut level = TreeLevel::default();
    let seen = ObjectSet::new(store);
    for tree in trees {
        let Some(data) = unless_damaged(reader.read_as(tree.object, Kind::Tree))? else {
            continue;
        };
        for entry in object::tree_entries(store.hash(), &data).map_while(Result::ok) {
            let list = match entry.kind {
                Some(Kind::Tree) => &mut level.trees,
                Some(_) => &mut level.blobs,
                None => continue,
            };
            let object = store.number_of(&entry.id());
            if seen.insert(object) {
                list.push(ObjectAtPath::root(object));
            }
        }
    }
    Ok(level)
}
