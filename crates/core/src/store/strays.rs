//! Objects outside the catalog: loose ones, and those that a repack has moved meanwhile.

use std::path::PathBuf;
use std::sync::{Arc, Mutex};

use foldhash::HashMap;

use super::ObjectStore;
use super::late_packs::LatePacks;
use crate::error::Result;
use crate::format::loose::{self, LooseFile};
use crate::format::pack::Pack;
use crate::hash::ObjectId;

use crate::parallel::lock;

#[derive(Default)]
pub(super) struct Strays {
    numbering: Mutex<Numbering>,
    late: Mutex<Option<LatePacks>>,
}

#[derive(Default)]
struct Numbering {
    ids: Vec<ObjectId>,
    numbers: HashMap<ObjectId, u32>,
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
        let older = &store.directories[..store.directories.len() - store.incoming.iter().len()];
        if let Some(found) = find_loose(store.incoming.iter().chain(older), id)? {
            return Ok(Some(found));
        }
        if *id == ObjectId::empty_tree(store.hash) {
            return Ok(Some(Stray::EmptyTree));
        }
        // git removes a copy only after the new pack, or the new alternate, is in place. So look there last.
        self.with_late_packs(store, |late| {
            if let Some(found) = late.locate(&store.directories, id)? {
                return Ok(Some(found));
            }
            if let Some(alternates) = &store.new_alternates
                && let Some(found) = alternates.locate(id)?
            {
                if let Stray::Packed(pack, _) = &found {
                    late.adopt(pack);
                }
                return Ok(Some(found));
            }
            late.check_all_opened().map(|()| None)
        })
    }

    pub(super) fn check_packs(&self, store: &ObjectStore) -> Result<()> {
        self.with_late_packs(store, |late| {
            late.rescan(&store.directories)?;
            late.check_all_opened()
        })
    }

    fn with_late_packs<T>(&self, store: &ObjectStore, search: impl FnOnce(&mut LatePacks) -> T) -> T {
        search(lock(&self.late).get_or_insert_with(|| LatePacks::new(store.hash, &store.catalog.packs)))
    }
}

pub(super) fn find_loose<'d>(
    directories: impl IntoIterator<Item = &'d PathBuf>,
    id: &ObjectId,
) -> Result<Option<Stray>> {
    for objects in directories {
        if let Some(file) = LooseFile::open(&loose::path(objects, id))? {
            return Ok(Some(Stray::Loose(file)));
        }
    }
    Ok(None)
}
