//! Whether an id has a loose object.
//!
//! The first lookups each ask the file system for one file. After many lookups, each fan-out
//! directory (`objects/00` to `objects/ff`) is listed once and the listing is kept.

use std::path::PathBuf;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use foldhash::HashSet;

use crate::file;
use crate::format::loose;
use crate::hash::ObjectId;

const FAN_OUT_DIRECTORIES: usize = 256;
/// After this many lookups, listing every directory once is cheaper than asking for more files.
const LIST_AFTER: u32 = 1024;

#[derive(Default)]
pub(super) struct LooseIds {
    lookups: AtomicU32,
    /// The ids in each fan-out directory, or `None` for a directory that cannot be listed.
    listings: OnceLock<Vec<OnceLock<Option<HashSet<ObjectId>>>>>,
}

impl LooseIds {
    /// Whether one of `directories` has `id` as a loose object. This may miss an object that was
    /// added after the first lookup.
    pub(super) fn contains(&self, directories: &[PathBuf], id: &ObjectId) -> bool {
        match self.listing(directories, id) {
            Some(ids) => ids.contains(id),
            None => directories
                .iter()
                .any(|objects| loose::path(objects, id).exists()),
        }
    }

    /// The listing of the fan-out directory of `id`, once enough lookups have been made to repay
    /// it.
    fn listing(&self, directories: &[PathBuf], id: &ObjectId) -> Option<&HashSet<ObjectId>> {
        if self.listings.get().is_none() {
            let earlier_lookups = self.lookups.fetch_add(1, Relaxed);
            if earlier_lookups < LIST_AFTER {
                return None;
            }
        }

        let listings = self
            .listings
            .get_or_init(|| vec![OnceLock::new(); FAN_OUT_DIRECTORIES]);
        listings[usize::from(id.as_bytes()[0])]
            .get_or_init(|| list_fan_out_directory(directories, id))
            .as_ref()
    }
}

/// The loose objects in all of `directories` whose ids have the same first byte as `id`.
fn list_fan_out_directory(directories: &[PathBuf], id: &ObjectId) -> Option<HashSet<ObjectId>> {
    let mut ids = HashSet::default();
    let hex = id.hex();
    for objects in directories {
        for entry in file::list(loose::path(objects, id).parent()?).ok()? {
            let name = [&hex.as_ref()[..2], entry.file_name().as_encoded_bytes()].concat();
            if let Some(listed) = ObjectId::from_hex(id.kind(), &name) {
                ids.insert(listed);
            }
        }
    }
    Some(ids)
}
