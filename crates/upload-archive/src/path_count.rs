//! Rejects a tree that expands to more paths than any real project has (a "git bomb").
//!
//! A tree may name the same subtree many times, so ten small trees can hold ten billion paths.
//! Counting must therefore take time in proportion to the distinct trees, not to the paths.

use std::collections::HashMap;

use packwire_core::store::TreeItem;
use packwire_core::{Error, ObjectId, Repository, Result};

use crate::mode::TreeEntryMode;

const MAX_PATHS: u64 = 1 << 24;

/// A tree whose paths are being counted.
struct CountedTree {
    id: ObjectId,
    /// The entries that are still to be counted.
    items: Vec<TreeItem>,
    paths: u64,
}

/// Fails if `root` has more than [`MAX_PATHS`] paths. Each distinct tree is read once.
pub(crate) fn check(repository: &Repository, root: ObjectId) -> Result<()> {
    let mut reader = repository.objects()?.reader();
    // A tree that cannot be read is reported later, if the archive needs it.
    let mut enter = |id| CountedTree {
        id,
        items: reader.tree(&id).unwrap_or_default(),
        paths: 0,
    };
    let mut directories = vec![enter(root)];
    let mut counted = HashMap::new();
    while let Some(directory) = directories.last_mut() {
        if directory.paths > MAX_PATHS {
            return Err(Error::Request(format!(
                "the tree has more than {MAX_PATHS} paths"
            )));
        }
        let Some(item) = directory.items.last() else {
            counted.insert(directory.id, directory.paths);
            directories.pop();
            continue;
        };

        if TreeEntryMode::of(item.mode) != TreeEntryMode::Directory {
            directory.paths += 1;
            directory.items.pop();
        } else if let Some(paths_below) = counted.get(&item.id) {
            directory.paths += 1 + paths_below;
            directory.items.pop();
        } else {
            // The entry stays, and is counted when the walk returns to it. Until then the subtree
            // counts as empty, which ends a cycle in a corrupt repository.
            let id = item.id;
            counted.insert(id, 0);
            directories.push(enter(id));
        }
    }
    Ok(())
}
