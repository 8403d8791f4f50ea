//! The object store: packs and loose objects, here and in alternates, under one numbering.
//!
//! Each object has a [`ObjectNumber`]. Packs are laid end to end, so a packed object's slot follows
//! from its position in its pack, and a set of objects is a bitset. Any other id is a
//! *stray*, and gets the next free slot when it is first seen.

mod abbreviation;
mod alternates;
pub(crate) mod batch;
mod cache;
mod catalog;
mod demand;
mod glance;
mod late_packs;
mod loose_ids;
mod new_alternates;
mod object_map;
mod peel;
mod reader;
mod set;
mod small_packs;
mod strays;

use std::path::{Path, PathBuf};
use std::sync::Arc;

pub(crate) use alternates::{directories, split_list as split_alternates};
pub(crate) use catalog::{Catalog, MAX_PACKED_OBJECTS, Route};
pub(crate) use demand::Demand;
pub(crate) use glance::Glance;
use loose_ids::LooseIds;
pub(crate) use new_alternates::{AlternateFilter, NewAlternates};
pub(crate) use object_map::ObjectMap;
pub(crate) use reader::unless_missing;
pub use reader::{Reader, TreeItem};
pub use set::ObjectSet;
use strays::Strays;

use crate::config::Config;
use crate::error::{Error, Result};
use crate::format::pack::Pack;
use crate::hash::{HashKind, ObjectId};

/// An object's number in one [`ObjectStore`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ObjectNumber(pub(crate) u32);

/// The former name of [`ObjectNumber`].
#[deprecated(note = "renamed to `ObjectNumber`")]
pub type Slot = ObjectNumber;

/// Where a packed object lies.
#[derive(Clone, Copy)]
pub(crate) struct Packed<'s> {
    pub(crate) pack: &'s Pack,
    pub(crate) pack_number: usize,
    pub(crate) position: u32,
}

#[derive(Clone, Copy)]
pub(crate) struct StoreSettings {
    pub(crate) multi_pack_index: bool,
    pub(crate) reverse_index: bool,
    pub(crate) commit_graph: bool,
    /// Bytes of delta bases that one reader keeps.
    base_cache: usize,
    pub(crate) threads: Option<usize>,
}

impl StoreSettings {
    pub(crate) fn read(config: &Config) -> Result<Self> {
        // Bulk reads need no cache, so a small one is enough for the rest.
        const BASE_CACHE: usize = 2 << 20;
        Ok(Self {
            multi_pack_index: config.boolean("core.multipackindex")?.unwrap_or(true),
            reverse_index: config.boolean("pack.readreverseindex")?.unwrap_or(true),
            commit_graph: config.boolean("core.commitgraph")?.unwrap_or(true),
            base_cache: config
                .integer("core.deltabasecachelimit")?
                .unwrap_or(BASE_CACHE)
                .min(BASE_CACHE),
            threads: config
                .integer("pack.threads")?
                .filter(|&threads| threads > 0),
        })
    }
}

pub struct ObjectStore {
    hash: HashKind,
    pub(crate) settings: StoreSettings,
    /// The repository's own `objects` directory, then its alternates.
    pub(crate) directories: Vec<PathBuf>,
    /// The one of those that holds objects just received. Its loose files count before older ones, which may be damaged.
    incoming: Option<PathBuf>,
    /// Where else to look for an object that none of those has.
    pub(crate) new_alternates: Option<Arc<NewAlternates>>,
    pub(crate) catalog: Catalog,
    pub(crate) demand: Arc<Demand>,
    strays: Strays,
    loose: LooseIds,
    tag_shortcuts: peel::Shortcuts,
    threads: std::sync::OnceLock<usize>,
}

impl ObjectStore {
    pub(crate) fn open(
        objects: &Path,
        alternates: &[PathBuf],
        hash: HashKind,
        settings: StoreSettings,
    ) -> Result<Self> {
        Self::of_directories(
            alternates::directories(objects, alternates)?,
            hash,
            settings,
            &[],
        )
    }

    /// A new store with one more object directory. It shares the packs that this one has open.
    pub(crate) fn with_directory(&self, objects: &Path) -> Result<Self> {
        let directories = self
            .directories
            .iter()
            .cloned()
            .chain([objects.to_owned()])
            .collect();
        let mut store =
            Self::of_directories(directories, self.hash, self.settings, &self.catalog.packs)?;
        store.incoming = Some(objects.to_owned());
        store.new_alternates = self.new_alternates.clone();
        Ok(store)
    }

    pub(crate) fn of_directories(
        directories: Vec<PathBuf>,
        hash: HashKind,
        settings: StoreSettings,
        already_open: &[Arc<Pack>],
    ) -> Result<Self> {
        let catalog = Catalog::open(&directories, hash, settings, already_open)?;
        Ok(Self {
            hash,
            settings,
            directories,
            incoming: None,
            new_alternates: None,
            catalog,
            demand: Arc::default(),
            strays: Strays::default(),
            loose: LooseIds::default(),
            tag_shortcuts: peel::Shortcuts::default(),
            threads: Default::default(),
        })
    }

    /// The object directories that the repository borrows from.
    pub fn alternates(&self) -> &[PathBuf] {
        &self.directories[1..]
    }

    /// The repository's own packs, as the dumb HTTP protocol lists them.
    pub fn pack_list(&self) -> String {
        let directory = self.directories[0].join("pack");
        let own = self
            .catalog
            .packs
            .iter()
            .filter_map(|pack| pack.index_path.strip_prefix(&directory).ok());
        own.map(|index| format!("P {}\n", index.with_extension("pack").display()))
            .collect::<String>()
            + "\n"
    }

    pub fn hash(&self) -> HashKind {
        self.hash
    }

    /// How many threads bulk work may use.
    pub(crate) fn threads(&self) -> usize {
        let available = || std::thread::available_parallelism().map_or(1, Into::into);
        *self
            .threads
            .get_or_init(|| self.settings.threads.unwrap_or_else(available))
    }

    pub fn reader(&self) -> Reader<'_> {
        Reader::new(self)
    }

    /// The slot of `id`, whether or not the object exists.
    #[inline]
    pub(crate) fn number_of(&self, id: &ObjectId) -> ObjectNumber {
        self.catalog
            .find(id)
            .unwrap_or_else(|| self.stray_number(id))
    }

    fn stray_number(&self, id: &ObjectId) -> ObjectNumber {
        ObjectNumber(self.catalog.packed_count() + self.strays.number(id))
    }

    /// The slot of `id` if the object exists, even in a pack or an alternate newer than this store.
    /// If it is not found while some pack cannot be opened, that is the error.
    pub fn find(&self, id: &ObjectId) -> Result<Option<ObjectNumber>> {
        if let Some(slot) = self.find_quickly(id) {
            return Ok(Some(slot));
        }
        Ok(self.strays.locate(self, id)?.map(|_| self.stray_number(id)))
    }

    /// Fails if some pack, or list of alternates, cannot be opened. An answer that rests on what the store lacks may then be wrong.
    pub fn check_packs(&self) -> Result<()> {
        self.strays.check_packs(self)
    }

    /// As [`find`](Self::find), without looking for what has come since. It suits ids that are often
    /// absent, and where missing one does no harm.
    pub fn find_quickly(&self, id: &ObjectId) -> Option<ObjectNumber> {
        self.catalog.find(id).or_else(|| {
            self.loose
                .contains(&self.directories, id)
                .then(|| self.stray_number(id))
        })
    }

    /// As [`find_quickly`](Self::find_quickly), where the slot is of no use.
    pub(crate) fn holds(&self, id: &ObjectId) -> bool {
        self.catalog.locate(id).is_some() || self.loose.contains(&self.directories, id)
    }

    /// Whether readers will stop finding this copy of an object once the one in `incoming` is installed.
    /// A loose copy is replaced or passed over. A packed one goes only with its whole pack.
    pub(crate) fn gives_way_to(&self, slot: ObjectNumber, incoming: &Self) -> bool {
        let Some(Packed { pack, .. }) = self.packed(slot) else {
            return true;
        };
        let own_directory = self.directories[0].join("pack");
        let mut new_names = incoming
            .catalog
            .packs
            .iter()
            .filter_map(|new| new.index_path.file_name());
        new_names.any(|name| own_directory.join(name) == pack.index_path)
    }

    pub(crate) fn exists(&self, slot: ObjectNumber) -> Result<bool> {
        Ok(self.packed(slot).is_some() || self.find(&self.id(slot))?.is_some())
    }

    pub fn id(&self, slot: ObjectNumber) -> ObjectId {
        match self.packed(slot) {
            Some(Packed { pack, position, .. }) => pack.index.id(pack.row(position)),
            None => self.strays.id(slot.0 - self.catalog.packed_count()),
        }
    }

    #[inline]
    pub(crate) fn packed(&self, slot: ObjectNumber) -> Option<Packed<'_>> {
        self.catalog.packed(slot)
    }

    /// Names the object in an error about corrupt data.
    #[cold]
    pub(crate) fn blame(&self, slot: ObjectNumber, error: Error) -> Error {
        self.blame_id(&self.id(slot), error)
    }

    #[cold]
    fn blame_id(&self, id: &ObjectId, error: Error) -> Error {
        let form = if self.catalog.locate(id).is_some() {
            "packed"
        } else {
            "loose"
        };
        error.within(format_args!("{form} object {id}"))
    }
}
