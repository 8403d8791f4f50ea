//! Finding the links that a few new commits merely share with their parents.
//!
//! Most entries of a changed tree are unchanged. Whatever shows a parent to be complete shows
//! that for those too, so they need not be looked up one by one.

use foldhash::{HashMap, HashSet};

use super::Links;
use crate::error::Result;
use crate::hash::ObjectId;
use crate::object::{self, CommitLinks, Kind};
use crate::store::ObjectStore;

/// The new trees are read a second time, on one core, which only pays for a small pack.
pub(super) const MAX_OBJECTS: usize = 512;
const MAX_PARENTS: usize = 16;

/// The versions of one path.
#[derive(Default)]
struct Directory {
    new: Vec<ObjectId>,
    old: Vec<ObjectId>,
}

/// Those of the sorted `links` that no parent's tree has, with the same kind, at a changed path.
/// `commits` are among the sorted `arrived`.
pub(super) fn other_links(
    store: &ObjectStore,
    arrived: &[ObjectId],
    commits: &[ObjectId],
    parents: &[ObjectId],
    links: &[(ObjectId, Kind)],
) -> Result<Links> {
    let hash = store.hash();
    let mut reader = store.reader();
    let mut read = |id: &ObjectId, kind: Kind| {
        let object = reader.read_of(id)?;
        store
            .expect_kind_of(id, object.kind, kind)
            .map(|()| object.data)
    };
    let mut trees_of = |commits: &[ObjectId]| -> Result<Vec<ObjectId>> {
        commits
            .iter()
            .map(|id| Ok(CommitLinks::parse(hash, &read(id, Kind::Commit)?)?.tree))
            .collect()
    };
    let root = Directory {
        new: trees_of(commits)?,
        old: trees_of(&parents[..parents.len().min(MAX_PARENTS)])?,
    };
    let mut is_inherited = vec![false; links.len()];
    let mut inherit = |link| {
        links
            .binary_search(&link)
            .into_iter()
            .for_each(|place| is_inherited[place] = true)
    };
    root.old
        .iter()
        .for_each(|&tree| inherit((tree, Kind::Tree)));

    let mut pending = vec![root];
    let mut opened = HashSet::default();
    let has_arrived = |id: &ObjectId| arrived.binary_search(id).is_ok();
    while let Some(Directory { new, old }) = pending.pop() {
        let mut children: HashMap<Vec<u8>, Directory> = HashMap::default();
        for tree in new
            .iter()
            .filter(|tree| has_arrived(tree) && opened.insert(**tree))
        {
            for entry in object::tree_entries(hash, &read(tree, Kind::Tree)?) {
                let entry = entry?;
                if entry.kind == Some(Kind::Tree) && has_arrived(&entry.id()) {
                    children
                        .entry(entry.name.to_vec())
                        .or_default()
                        .new
                        .push(entry.id());
                }
            }
        }
        for tree in old.iter().filter(|tree| opened.insert(**tree)) {
            for entry in object::tree_entries(hash, &read(tree, Kind::Tree)?) {
                let entry = entry?;
                let Some(kind) = entry.kind else { continue };
                inherit((entry.id(), kind));
                if let Some(child) = children.get_mut(entry.name).filter(|_| kind == Kind::Tree) {
                    child.old.push(entry.id());
                }
            }
        }
        pending.extend(children.into_values().filter(|child| !child.old.is_empty()));
    }
    Ok(links
        .iter()
        .zip(is_inherited)
        .filter(|(_, is_inherited)| !is_inherited)
        .map(|(link, _)| *link)
        .collect())
}
