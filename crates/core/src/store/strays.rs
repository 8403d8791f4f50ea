//! Objects outside the catalog: loose ones, and those that a repack has moved meanwhile.

use std::path::PathBuf;
use std::sync::{Arc, Mutex};

use foldhash::{HashMap, HashSet};

use super::ObjectStore;
use super::catalog::{Listing, open_pack};
use crate::error::Result;
use crate::format::loose::{self, LooseFile};
use crate::format::pack::Pack;
use crate::hash::ObjectId;

use crate::parallel::lock;

#[derive(Default)]
pub(super) struct Strays {
    numbering: Mutex<Numbering>,
    late: Mutex<LatePacks>,
}

#[derive(Default)]
struct Numbering {
    ids: Vec<ObjectId>,
    numbers: HashMap<ObjectId, u32>,
}

/// Packs that appeared after the store was opened.
#[derive(Default)]
struct LatePacks {
    packs: Vec<Arc<Pack>>,
    known: HashSet<PathBuf>,
}

pub(super) enum Stray {
    Loose(LooseFile),
    Packed(Arc<Pack>, u64),
    /// git treats the empty tree as present in every repository.
    EmptyTree,
}

impl Strays {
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

    pub(super) fn locate(&self, store: &ObjectStore, id: &ObjectId) -> Result<Option<Stray>> {
        for objects in &store.directories {
            if let Some(file) = LooseFile::open(&loose::path(objects, id))? {
                return Ok(Some(Stray::Loose(file)));
            }
        }
        if *id == ObjectId::empty_tree(store.hash) {
            return Ok(Some(Stray::EmptyTree));
        }
        // git removes a copy only after the new pack is in place, so look there last.
        let mut late = lock(&self.late);
        loop {
            if let Some(found) = late.packs.iter().find_map(|pack| Some((pack, pack.index.find(id)?))) {
                return Ok(Some(Stray::Packed(Arc::clone(found.0), found.0.index.offset(found.1))));
            }
            if !late.rescan(store)? {
                return Ok(None);
            }
        }
    }
}

impl LatePacks {
    /// Whether any name was new. One that has already gone again counts: its successor may
    /// have come after the listing.
    fn rescan(&mut self, store: &ObjectStore) -> Result<bool> {
        if self.known.is_empty() {
            self.known.extend(store.catalog.packs.iter().map(|pack| pack.index_path.clone()));
        }
        let known_before = self.known.len();
        for objects in &store.directories {
            for path in Listing::read(objects)?.index_paths() {
                if self.known.insert(path.clone()) {
                    self.packs.extend(open_pack(&path, store.hash, store.settings).map(Arc::new));
                }
            }
        }
        Ok(self.known.len() > known_before)
    }
}
