//! Objects outside the catalog: loose ones, and those that a repack has moved meanwhile.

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
        let loose = find_loose(store.incoming.iter().chain(older), id);
        if let Ok(Some(found)) = loose {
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
            // What could not be read may hold the object.
            loose.map_err(|error| alternates::conceal(error, &store.directories[0]))?;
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

/// A file that cannot be read is the error only if no other directory has the object.
pub(super) fn find_loose<'d>(
    directories: impl IntoIterator<Item = &'d PathBuf>,
    id: &ObjectId,
) -> Result<Option<Stray>> {
    let mut failure = None;
    for objects in directories {
        match LooseFile::open(&loose::path(objects, id)) {
            Ok(Some(file)) => return Ok(Some(Stray::Loose(file))),
            Ok(None) => {}
            Err(error) if file::spoils_only_itself(&error) => failure = failure.or(Some(error)),
            Err(error) => return Err(error),
        }
    }
    failure.map_or(Ok(None), Err)
}
