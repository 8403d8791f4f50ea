//! Whether an object is loose: asked of the file system at first, and later of a listing.

use std::path::PathBuf;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use foldhash::HashSet;

use crate::file;
use crate::format::loose;
use crate::hash::ObjectId;

const DIRECTORIES: usize = 256;
/// By then, listing every directory once costs less than going on.
const LIST_AFTER: u32 = 1024;

#[derive(Default)]
pub(super) struct LooseIds {
    questions: AtomicU32,
    /// By the first byte. `None` for a directory that cannot be listed.
    listings: OnceLock<Vec<OnceLock<Option<HashSet<ObjectId>>>>>,
}

impl LooseIds {
    /// It may miss an object that was added after the first question.
    pub(super) fn contains(&self, directories: &[PathBuf], id: &ObjectId) -> bool {
        let listings = self.listings.get().or_else(|| {
            let is_due = self.questions.fetch_add(1, Relaxed) >= LIST_AFTER;
            is_due.then(|| {
                self.listings
                    .get_or_init(|| vec![OnceLock::new(); DIRECTORIES])
            })
        });
        let directory = listings.map(|listings| &listings[usize::from(id.as_bytes()[0])]);
        match directory.and_then(|directory| {
            directory
                .get_or_init(|| neighbours(directories, id))
                .as_ref()
        }) {
            Some(ids) => ids.contains(id),
            None => directories
                .iter()
                .any(|objects| loose::path(objects, id).exists()),
        }
    }
}

fn neighbours(directories: &[PathBuf], id: &ObjectId) -> Option<HashSet<ObjectId>> {
    let mut ids = HashSet::default();
    let hex = id.hex();
    for objects in directories {
        for entry in file::list(loose::path(objects, id).parent()?).ok()? {
            let name = [&hex.as_ref()[..2], entry.file_name().as_encoded_bytes()].concat();
            ids.extend(ObjectId::from_hex(id.kind(), &name));
        }
    }
    Some(ids)
}
