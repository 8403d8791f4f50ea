//! Objects that are in none of the catalog's packs: loose objects, and objects in packs or
//! alternates that appeared after the store was opened.
//!
//! The order of the search matters. git deletes a loose object only after the pack or alternate
//! that replaces it is in place. A search that tries loose objects first, then new packs, then new
//! alternates, therefore finds an object that is being moved.

use std::path::PathBuf;
use std::sync::{Arc, Mutex};

use foldhash::HashMap;

use super::late_packs::LatePacks;
use super::{ObjectStore, alternates};
use crate::error::Result;
use crate::file;
use crate::format::loose::{self, LooseFile};
use crate::format::pack::Pack;
use crate::hash::ObjectId;
use crate::parallel::lock;

/// Numbers unpacked ids, and finds their objects.
#[derive(Default)]
pub(super) struct UnpackedObjects {
    numbering: Mutex<Numbering>,
    late: Mutex<Option<LatePacks>>,
}

/// The unpacked ids seen so far, numbered from zero, and the reverse mapping.
#[derive(Default)]
struct Numbering {
    ids: Vec<ObjectId>,
    numbers: HashMap<ObjectId, u32>,
}

/// Where an unpacked object was found.
pub(super) enum UnpackedCopy {
    Loose(LooseFile),
    /// A pack that the catalog lacks, and the offset of the entry.
    InNewPack(Arc<Pack>, u64),
    /// git treats the empty tree as present in every repository.
    EmptyTree,
}

impl UnpackedObjects {
    pub(super) fn number(&self, id: &ObjectId) -> u32 {
        let Numbering { ids, numbers } = &mut *lock(&self.numbering);
        *numbers.entry(*id).or_insert_with(|| {
            ids.push(*id);
            ids.len() as u32 - 1
        })
    }

    pub(super) fn id(&self, number: u32) -> ObjectId {
        lock(&self.numbering).ids[number as usize]
    }

    /// Finds the object. Fails if it is not found while a file that could hold it is unreadable.
    pub(super) fn locate(
        &self,
        store: &ObjectStore,
        id: &ObjectId,
    ) -> Result<Option<UnpackedCopy>> {
        // The quarantine is the last of the directories, but is searched first.
        let older_count = store.directories.len() - store.incoming.iter().len();
        let older = &store.directories[..older_count];
        let loose = find_loose(store.incoming.iter().chain(older), id);
        if let Ok(Some(found)) = loose {
            return Ok(Some(found));
        }
        if *id == ObjectId::empty_tree(store.hash) {
            return Ok(Some(UnpackedCopy::EmptyTree));
        }

        self.with_late_packs(store, |late| {
            if let Some(found) = late.locate(&store.directories, id)? {
                return Ok(Some(found));
            }
            if let Some(alternates) = &store.new_alternates
                && let Some(found) = alternates.locate(id)?
            {
                if let UnpackedCopy::InNewPack(pack, _) = &found {
                    late.adopt(pack);
                }
                return Ok(Some(found));
            }

            // The object is known to be absent only if everything could be read.
            loose.map_err(|error| alternates::hide_alternate_path(error, &store.directories[0]))?;
            late.check_all_opened()?;
            alternates::check_lists(&store.directories)?;
            Ok(None)
        })
    }

    pub(super) fn check_packs(&self, store: &ObjectStore) -> Result<()> {
        self.with_late_packs(store, |late| {
            late.rescan(&store.directories)?;
            late.check_all_opened()?;
            alternates::check_lists(&store.directories)
        })
    }

    fn with_late_packs<T>(
        &self,
        store: &ObjectStore,
        search: impl FnOnce(&mut LatePacks) -> T,
    ) -> T {
        let start = || LatePacks::new(store.hash, &store.directories[0], &store.catalog.packs);
        search(lock(&self.late).get_or_insert_with(start))
    }
}

/// Opens the first loose copy of `id` in `directories`. An unreadable copy is an error only if no
/// other directory has the object.
pub(super) fn find_loose<'d>(
    directories: impl IntoIterator<Item = &'d PathBuf>,
    id: &ObjectId,
) -> Result<Option<UnpackedCopy>> {
    let mut failure = None;
    for objects in directories {
        match LooseFile::open(&loose::path(objects, id)) {
            Ok(Some(file)) => return Ok(Some(UnpackedCopy::Loose(file))),
            Ok(None) => {}
            Err(error) if file::affects_only_one_path(&error) => failure = failure.or(Some(error)),
            Err(error) => return Err(error),
        }
    }
    match failure {
        Some(error) => Err(error),
        None => Ok(None),
    }
}
