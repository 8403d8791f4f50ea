//! Refusing a tree that unfolds into more paths than any real one.
//!
//! A tree may name the same subtree many times, so ten small ones can hold ten billion paths.

use std::collections::HashMap;

use packwire_core::store::TreeItem;
use packwire_core::{Error, ObjectId, Repository, Result};

use crate::walk::Mode;

const MAX_PATHS: u64 = 1 << 24;

struct Folder {
    id: ObjectId,
    items: Vec<TreeItem>,
    paths: u64,
}

/// Reads each distinct tree once.
pub(crate) fn check(repository: &Repository, root: ObjectId) -> Result<()> {
    let mut reader = repository.objects()?.reader();
    // A tree that cannot be read is reported later, if the archive needs it.
    let mut enter = |id| Folder {
        id,
        items: reader.tree(&id).unwrap_or_default(),
        paths: 0,
    };
    let mut folders = vec![enter(root)];
    let mut counted = HashMap::new();
    while let Some(folder) = folders.last_mut() {
        if folder.paths > MAX_PATHS {
            return Err(Error::Request(format!(
                "the tree has more than {MAX_PATHS} paths"
            )));
        }
        let Some(item) = folder.items.last() else {
            counted.insert(folder.id, folder.paths);
            folders.pop();
            continue;
        };
        match (Mode::of(item.mode), counted.get(&item.id)) {
            (Mode::Folder, None) => {
                // The stand-in count ends a cycle in a damaged repository.
                let id = item.id;
                counted.insert(id, 0);
                folders.push(enter(id));
            }
            (mode, below) => {
                folder.paths += 1 + below.filter(|_| mode == Mode::Folder).unwrap_or(&0);
                folder.items.pop();
            }
        }
    }
    Ok(())
}
