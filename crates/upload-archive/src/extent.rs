//! Refusing a tree that unfolds into more paths than any real one.
//!
//! A tree may name the same subtree many times, so ten small ones can hold ten billion paths.

use std::collections::HashMap;

use packwire_core::store::TreeItem;
use packwire_core::{Error, ObjectId, Repository, Result};

use crate::walk::Mode;

const MAX_PATHS: u64 = 1 << 24;

struct Directory {
    id: ObjectId,
    items: Vec<TreeItem>,
    paths: u64,
}

/// Reads each distinct tree once.
pub(crate) fn check(repository: &Repository, root: ObjectId) -> Result<()> {
    let mut reader = repository.objects()?.reader();
    // A tree that cannot be read is reported later, if the archive needs it.
    let mut enter = |id| Directory {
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
        match (Mode::of(item.mode), counted.get(&item.id)) {
            (Mode::Directory, None) => {
                // The stand-in count ends a cycle in a damaged repository.
                let id = item.id;
                counted.insert(id, 0);
                directories.push(enter(id));
            }
            (mode, below) => {
                directory.paths += 1 + below.filter(|_| mode == Mode::Directory).unwrap_or(&0);
                directory.items.pop();
            }
        }
    }
    Ok(())
}
