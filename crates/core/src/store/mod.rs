//! The object store: the packs and loose objects of a repository and of its alternates, under one
//! numbering.
//!
//! Each object has an [`ObjectNumber`], so that a set of objects can be a bitset. The packs that
//! exist when the store is opened are numbered end to end: a packed object's number is the first
//! number of its pack plus its pack position. Any other id is *unpacked*. It may be loose, in a
//! newer pack, or absent, and it gets the next free number when it is first seen.
//!
//! A number never changes while its store lives, and means nothing to another store. The store
//! must keep finding an object that a concurrent repack moves, and must not call an object absent
//! while a file that could hold it is unreadable.

mod abbreviation;
mod alternates;
pub(crate) mod batch;
mod cache;
mod catalog;
mod demand;
mod late_packs;
mod loose_ids;
mod new_alternates;
mod object_map;
mod peel;
mod reader;
mod set;
mod small_packs;
mod type_probe;
mod unpacked;

use std::path::{Path, PathBuf};
use std::sync::Arc;

pub(crate) use alternates::{directories, split_list as split_alternates};
pub(crate) use catalog::{Catalog, LookupIndex, MAX_PACKED_OBJECTS};
pub(crate) use demand::Demand;
use loose_ids::LooseIds;
pub(crate) use new_alternates::{AlternateFilter, NewAlternates};
pub(crate) use object_map::ObjectMap;
pub(crate) use reader::unless_missing;
pub use reader::{Reader, TreeItem};
pub use set::ObjectSet;
pub(crate) use type_probe::TypeProbe;
use unpacked::UnpackedObjects;

use crate::config::Config;
use crate::error::{Error, Result};
use crate::format::pack::Pack;
use crate::hash::{HashKind, ObjectId};

/// An object's number in one [`ObjectStore`]. Having a number does not prove that the object
/// exists.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ObjectNumber(pub(crate) u32);

/// The former name of [`ObjectNumber`].
#[deprecated(note = "renamed to `ObjectNumber`")]
pub type Slot = ObjectNumber;

/// The pack entry that an object number stands for.
#[derive(Clone, Copy)]
pub(crate) struct PackedObject<'s> {
    pub(crate) pack: &'s Pack,
    /// The index of `pack` in [`Catalog::packs`].
    pub(crate) pack_number: usize,
    /// The pack position: the entry's rank in offset order.
    pub(crate) position: u32,
}

/// The configuration that affects how objects are read.
#[derive(Clone, Copy)]
pub(crate) struct StoreSettings {
    /// `core.multiPackIndex`
    pub(crate) multi_pack_index: bool,
    /// `pack.readReverseIndex`
    pub(crate) reverse_index: bool,
    /// `core.commitGraph`
    pub(crate) commit_graph: bool,
    /// The size in bytes of each reader's delta base cache. `core.deltaBaseCacheLimit` can only
    /// lower it.
    base_cache: usize,
    /// `pack.threads`, or `None` for one thread per core.
    pub(crate) threads: Option<usize>,
}

impl StoreSettings {
    pub(crate) fn read(config: &Config) -> Result<Self> {
        // Batch reads need no delta base cache, and a small cache is enough for other reads.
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

/// All objects of one repository, including those of its alternates.
///
/// Threads can share a store. Each reads objects through a [`Reader`] of its own.
pub struct ObjectStore {
    hash: HashKind,
    pub(crate) settings: StoreSettings,
    /// The repository's own `objects` directory, then its alternates.
    pub(crate) directories: Vec<PathBuf>,
    /// The quarantine directory, if there is one. It is also the last of `directories`. Its loose
    /// objects are preferred to older copies, which may be corrupt.
    incoming: Option<PathBuf>,
    /// Finds objects in alternates that were added after `directories` was read.
    pub(crate) new_alternates: Option<Arc<NewAlternates>>,
    pub(crate) catalog: Catalog,
    /// Makes reads fail once the client has gone.
    pub(crate) demand: Arc<Demand>,
    unpacked: UnpackedObjects,
    loose: LooseIds,
    tag_shortcuts: peel::TagShortcuts,
    threads: std::sync::OnceLock<usize>,
}

impl ObjectStore {
    /// Opens the directory `objects`, the alternates that it lists, and the extra `alternates`.
    pub(crate) fn open(
        objects: &Path,
        alternates: &[PathBuf],
        hash: HashKind,
        settings: StoreSettings,
    ) -> Result<Self> {
        let directories = alternates::directories(objects, alternates)?;
        Self::of_directories(directories, hash, settings, &[])
    }

    /// A new store that also has the quarantine directory `objects`. The two stores share their
    /// open packs, but not their object numbers.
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

    /// Opens exactly `directories`, of which the first is the repository's own. Packs in
    /// `already_open` are not opened again.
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
            unpacked: UnpackedObjects::default(),
            loose: LooseIds::default(),
            tag_shortcuts: peel::TagShortcuts::default(),
            threads: Default::default(),
        })
    }

    /// The object directories of the repository's alternates, direct and indirect.
    pub fn alternates(&self) -> &[PathBuf] {
        &self.directories[1..]
    }

    /// The repository's own packs in the format of `objects/info/packs`, which the dumb HTTP
    /// protocol serves.
    pub fn pack_list(&self) -> String {
        let own_directory = self.directories[0].join("pack");
        let mut list = String::new();
        for pack in &self.catalog.packs {
            if let Ok(index_name) = pack.index_path.strip_prefix(&own_directory) {
                list += &format!("P {}\n", index_name.with_extension("pack").display());
            }
        }
        list + "\n"
    }

    /// The hash function of the repository's object ids.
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

    /// A new reader. Keep it for many reads, since it caches delta bases.
    pub fn reader(&self) -> Reader<'_> {
        Reader::new(self)
    }

    /// The number of `id`, whether or not the object exists.
    #[inline]
    pub(crate) fn number_of(&self, id: &ObjectId) -> ObjectNumber {
        self.catalog
            .find(id)
            .unwrap_or_else(|| self.unpacked_number(id))
    }

    fn unpacked_number(&self, id: &ObjectId) -> ObjectNumber {
        ObjectNumber(self.catalog.packed_count() + self.unpacked.number(id))
    }

    /// The number of `id` if the object exists, even in a pack or an alternate that is newer than
    /// this store.
    ///
    /// Fails if the object is not found while a file that could hold it is unreadable.
    pub fn find(&self, id: &ObjectId) -> Result<Option<ObjectNumber>> {
        if let Some(number) = self.find_quickly(id) {
            return Ok(Some(number));
        }
        match self.unpacked.locate(self, id)? {
            Some(_) => Ok(Some(self.unpacked_number(id))),
            None => Ok(None),
        }
    }

    /// Fails if a pack or a list of alternates cannot be opened. Call this before acting on the
    /// absence of an object, which may be in the unreadable part.
    pub fn check_packs(&self) -> Result<()> {
        self.unpacked.check_packs(self)
    }

    /// Like [`find`](Self::find), but may miss an object that arrived or moved after the store was
    /// opened. Use it for ids that are often absent, where overlooking an object does no harm.
    pub fn find_quickly(&self, id: &ObjectId) -> Option<ObjectNumber> {
        if let Some(number) = self.catalog.find(id) {
            return Some(number);
        }
        if self.loose.contains(&self.directories, id) {
            return Some(self.unpacked_number(id));
        }
        None
    }

    /// Whether [`find_quickly`](Self::find_quickly) would find `id`. This needs no reverse index.
    pub(crate) fn contains(&self, id: &ObjectId) -> bool {
        self.catalog.locate(id).is_some() || self.loose.contains(&self.directories, id)
    }

    /// Whether readers will stop finding this copy of an object once the objects of `incoming` are
    /// installed. A loose copy is always replaced or shadowed. A packed copy is replaced only if a
    /// new pack has the same name as its pack.
    pub(crate) fn is_replaced_by(&self, number: ObjectNumber, incoming: &Self) -> bool {
        let Some(PackedObject { pack, .. }) = self.packed(number) else {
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

    /// Whether the object exists, as [`find`](Self::find) decides it.
    pub(crate) fn exists(&self, number: ObjectNumber) -> Result<bool> {
        Ok(self.packed(number).is_some() || self.find(&self.id(number))?.is_some())
    }

    /// The id of the object with this number, which must come from this store.
    pub fn id(&self, number: ObjectNumber) -> ObjectId {
        match self.packed(number) {
            Some(PackedObject { pack, position, .. }) => {
                pack.index.id(pack.index_position(position))
            }
            None => self.unpacked.id(number.0 - self.catalog.packed_count()),
        }
    }

    /// The object's pack entry, or `None` if the object is unpacked.
    #[inline]
    pub(crate) fn packed(&self, number: ObjectNumber) -> Option<PackedObject<'_>> {
        self.catalog.packed(number)
    }

    /// Adds the object's id, and whether it is packed or loose, to an error about corrupt data.
    #[cold]
    pub(crate) fn name_in_error(&self, number: ObjectNumber, error: Error) -> Error {
        self.name_id_in_error(&self.id(number), error)
    }

    /// Like [`name_in_error`](Self::name_in_error), but by id.
    #[cold]
    fn name_id_in_error(&self, id: &ObjectId, error: Error) -> Error {
        let storage = if self.catalog.locate(id).is_some() {
            "packed"
        } else {
            "loose"
        };
        error.within(format_args!("{storage} object {id}"))
    }
}
