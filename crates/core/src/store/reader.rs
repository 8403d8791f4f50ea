//! Reading objects one at a time.
//!
//! Methods whose names end in `_of` take an id, and most others an object number. Object numbers
//! need the pack's reverse index, which costs more to check than a few objects cost to read. So a
//! small request goes by id.

use std::sync::Arc;

use super::cache::BaseCache;
use super::unpacked::UnpackedCopy;
use super::{ObjectNumber, ObjectStore};
use crate::error::{Error, Result};
use crate::format::delta::Delta;
use crate::format::entry::EntryForm;
use crate::format::loose::LooseFile;
use crate::format::pack::{self, Pack, PackEntry};
use crate::format::zlib::Inflater;
use crate::hash::ObjectId;
use crate::object::{self, Kind, ObjectHeader};

/// An object's type and content.
#[derive(Clone)]
pub(crate) struct Object {
    pub(crate) kind: Kind,
    pub(crate) data: Arc<Vec<u8>>,
}

/// One entry of a tree.
#[non_exhaustive]
pub struct TreeItem {
    /// The file mode, such as `0o100644`.
    pub mode: u32,
    /// The file name, without any directory.
    pub name: Vec<u8>,
    /// The id of the blob, the subtree, or the submodule's commit.
    pub id: ObjectId,
}

/// Reads the objects of an [`ObjectStore`]. It holds one thread's buffers and delta base cache.
///
/// Reading an object that does not exist fails with [`Error::Missing`].
pub struct Reader<'s> {
    pub(crate) store: &'s ObjectStore,
    pub(super) inflater: Inflater,
    cache: BaseCache,
    /// The buffer for an inflated delta.
    delta: Vec<u8>,
    /// A buffer to reuse for the result of the next delta.
    spare: Vec<u8>,
}

/// Where an object's bytes are.
#[derive(Clone, Copy)]
enum ObjectSource<'a> {
    /// A pack, and the offset of the entry.
    Packed(&'a Pack, u64),
    Loose(&'a LooseFile),
    EmptyTree,
}

impl<'s> Reader<'s> {
    pub(super) fn new(store: &'s ObjectStore) -> Self {
        let cache = BaseCache::new(store.settings.base_cache);
        Self {
            store,
            inflater: Inflater::new(),
            cache,
            delta: Vec::new(),
            spare: Vec::new(),
        }
    }

    /// Finds the object and calls `read` on it. An error about corrupt data names the object.
    fn with_source<T>(
        &mut self,
        number: ObjectNumber,
        read: impl FnOnce(&mut Self, ObjectSource<'_>) -> Result<T>,
    ) -> Result<T> {
        let store = self.store;
        store.demand.count(0)?;
        let outcome = match store.packed(number) {
            Some(packed) => read(
                self,
                ObjectSource::Packed(packed.pack, packed.pack.offset(packed.position)),
            ),
            None => self.with_unpacked(&store.id(number), read),
        };
        outcome.map_err(|error| store.name_in_error(number, error))
    }

    /// Like [`with_source`](Self::with_source), but by id, which needs no reverse index.
    fn with_source_of<T>(
        &mut self,
        id: &ObjectId,
        read: impl FnOnce(&mut Self, ObjectSource<'_>) -> Result<T>,
    ) -> Result<T> {
        let store = self.store;
        store.demand.count(0)?;
        let outcome = match store.catalog.locate(id) {
            Some((pack_number, index_position)) => {
                let pack = &store.catalog.packs[pack_number];
                read(
                    self,
                    ObjectSource::Packed(pack, pack.index.offset(index_position)),
                )
            }
            None => self.with_unpacked(id, read),
        };
        outcome.map_err(|error| store.name_id_in_error(id, error))
    }

    fn with_unpacked<T>(
        &mut self,
        id: &ObjectId,
        read: impl FnOnce(&mut Self, ObjectSource<'_>) -> Result<T>,
    ) -> Result<T> {
        let Some(copy) = self.store.unpacked.locate(self.store, id)? else {
            return Err(Error::missing(*id));
        };
        match copy {
            UnpackedCopy::Loose(file) => read(self, ObjectSource::Loose(&file)),
            UnpackedCopy::InNewPack(pack, offset) => {
                read(self, ObjectSource::Packed(&pack, offset))
            }
            UnpackedCopy::EmptyTree => read(self, ObjectSource::EmptyTree),
        }
    }

    /// The object's type, or `None` if the object is absent.
    pub(crate) fn kind_of(&mut self, id: &ObjectId) -> Result<Option<Kind>> {
        unless_missing(self.with_source_of(id, Self::kind_in))
    }

    /// The size of the object's content, or `None` if the object is absent.
    pub(crate) fn size_of(&mut self, id: &ObjectId) -> Result<Option<u64>> {
        unless_missing(self.with_source_of(id, Self::size_in))
    }

    pub(crate) fn read_of(&mut self, id: &ObjectId) -> Result<Object> {
        self.with_source_of(id, Self::read_in)
    }

    /// The object's type. This does not read the content.
    pub fn kind(&mut self, number: ObjectNumber) -> Result<Kind> {
        self.with_source(number, Self::kind_in)
    }

    /// The size of the object's content in bytes, which is found without reading that content.
    pub fn size(&mut self, number: ObjectNumber) -> Result<u64> {
        self.with_source(number, Self::size_in)
    }

    fn size_in(&mut self, source: ObjectSource<'_>) -> Result<u64> {
        match source {
            ObjectSource::Packed(pack, offset) => self.result_size(&pack.entry(offset)?),
            other => Ok(self.header_in(other)?.size),
        }
    }

    pub(crate) fn header(&mut self, number: ObjectNumber) -> Result<ObjectHeader> {
        self.with_source(number, Self::header_in)
    }

    fn kind_in(&mut self, source: ObjectSource<'_>) -> Result<Kind> {
        let ObjectSource::Packed(pack, offset) = source else {
            return Ok(self.header_in(source)?.kind);
        };

        // A delta has the type of the base at the end of its chain.
        for entry in pack.chain(offset) {
            if let EntryForm::Whole(kind) = entry?.header.form {
                return Ok(kind);
            }
        }
        Err(pack::delta_cycle())
    }

    fn header_in(&mut self, source: ObjectSource<'_>) -> Result<ObjectHeader> {
        match source {
            ObjectSource::Packed(pack, offset) => Ok(ObjectHeader {
                kind: self.kind_in(source)?,
                size: self.result_size(&pack.entry(offset)?)?,
            }),
            ObjectSource::Loose(file) => Ok(file.begin(&mut self.inflater)?.header),
            ObjectSource::EmptyTree => Ok(ObjectHeader {
                kind: Kind::Tree,
                size: 0,
            }),
        }
    }

    /// The size of the object that `entry` stands for. A delta gives that size in its header.
    fn result_size(&mut self, entry: &PackEntry<'_>) -> Result<u64> {
        if let EntryForm::Whole(_) = entry.header.form {
            return Ok(entry.header.size);
        }

        let mut start = [0; Delta::MAX_HEADER];
        self.inflater.restart();
        let mut unread = entry.stream;
        let filled = self.inflater.fill(&mut unread, &mut start)?;
        Ok(Delta::parse(&start[..filled])?.result_size)
    }

    pub(crate) fn read(&mut self, number: ObjectNumber) -> Result<Object> {
        self.with_source(number, Self::read_in)
    }

    /// The content of an object that must be of type `kind`. Any other type is reported as
    /// corruption, since the object that refers to this one is then wrong.
    pub fn read_as(&mut self, number: ObjectNumber, kind: Kind) -> Result<Arc<Vec<u8>>> {
        let object = self.read(number)?;
        self.store.expect_kind(number, object.kind, kind)?;
        Ok(object.data)
    }

    /// The entries of the tree `id`, in their stored order.
    pub fn tree(&mut self, id: &ObjectId) -> Result<Vec<TreeItem>> {
        let store = self.store;
        let number = self.store.number_of(id);
        let item = |entry: object::TreeEntry<'_>| TreeItem {
            mode: entry.mode,
            name: entry.name.to_vec(),
            id: entry.id(),
        };
        let data = self.read_as(number, Kind::Tree)?;
        object::tree_entries(store.hash, &data)
            .map(|entry| {
                entry
                    .map(item)
                    .map_err(|error| store.name_in_error(number, error))
            })
            .collect()
    }

    /// The ids that the object refers to directly, except for the commits of submodules.
    pub fn links(&mut self, number: ObjectNumber) -> Result<Vec<ObjectId>> {
        match self.kind(number)? {
            Kind::Blob => Ok(Vec::new()),
            kind => object::links(self.store.hash, kind, &self.read(number)?.data)
                .map_err(|error| self.store.name_in_error(number, error)),
        }
    }

    fn read_in(&mut self, source: ObjectSource<'_>) -> Result<Object> {
        let object = match source {
            ObjectSource::Packed(pack, offset) => self.resolve_delta_chain(pack, offset)?,
            ObjectSource::Loose(file) => {
                let mut opened = file.begin(&mut self.inflater)?;
                self.inflater
                    .finish(opened.rest, opened.header.size, &mut opened.start)?;
                Object {
                    kind: opened.header.kind,
                    data: Arc::new(opened.start),
                }
            }
            ObjectSource::EmptyTree => Object {
                kind: Kind::Tree,
                data: Arc::default(),
            },
        };
        self.store.demand.count(object.data.len())?;
        Ok(object)
    }

    /// Passes the object's content to `consume` in pieces. The whole object has to fit in memory
    /// only if it is stored as a delta.
    pub fn stream(
        &mut self,
        number: ObjectNumber,
        consume: &mut dyn FnMut(&[u8]) -> Result<()>,
    ) -> Result<()> {
        self.with_source(number, |reader, source| {
            if let ObjectSource::Loose(file) = source {
                let opened = file.begin(&mut reader.inflater)?;
                consume(&opened.start)?;
                return reader.inflater.stream(
                    opened.rest,
                    opened.header.size - opened.start.len() as u64,
                    consume,
                );
            }
            if let ObjectSource::Packed(pack, offset) = source
                && let entry = pack.entry(offset)?
                && let EntryForm::Whole(_) = entry.header.form
            {
                reader.inflater.restart();
                return reader
                    .inflater
                    .stream(entry.stream, entry.header.size, consume);
            }
            consume(&reader.read_in(source)?.data)
        })
    }

    /// Checks that the content still hashes to the id.
    pub(crate) fn verify(&mut self, number: ObjectNumber) -> Result<()> {
        let mut id = self.header(number)?.start_id(self.store.hash);
        self.stream(number, &mut |piece| {
            id.update(piece);
            Ok(())
        })?;
        if id.finish() == self.store.id(number) {
            Ok(())
        } else {
            Err(self
                .store
                .name_in_error(number, Error::corrupt("it does not match its id")))
        }
    }

    /// Follows the delta chain from `offset` down to a cached or undeltified base, and then applies
    /// the deltas on the way back up.
    fn resolve_delta_chain(&mut self, pack: &Pack, offset: u64) -> Result<Object> {
        // Caching every link of a chain would evict more useful bases than it adds.
        const CACHE_EVERY: usize = 8;

        let mut deltas = Vec::new();
        let mut chain = pack.chain(offset);
        let mut object = loop {
            let entry = chain.next().ok_or_else(pack::delta_cycle)??;
            if let Some(object) = self.cache.get(pack, entry.offset) {
                break object;
            }
            if let EntryForm::Whole(kind) = entry.header.form {
                let mut data = Vec::new();
                self.inflater
                    .inflate(entry.stream, entry.header.size, &mut data)?;
                let object = Object {
                    kind,
                    data: Arc::new(data),
                };
                self.cache.put(pack, entry.offset, &object);
                break object;
            }
            deltas.push(entry);
        };

        while let Some(entry) = deltas.pop() {
            self.inflater
                .inflate(entry.stream, entry.header.size, &mut self.delta)?;
            let mut result = std::mem::take(&mut self.spare);
            Delta::parse(&self.delta)?.apply(&object.data, &mut result)?;
            let base = std::mem::replace(&mut object.data, Arc::new(result));
            self.spare = Arc::into_inner(base).unwrap_or_default();
            if deltas.len() % CACHE_EVERY == 0 {
                self.cache.put(pack, entry.offset, &object);
            }
        }
        Ok(object)
    }
}

/// Turns the error for a missing object into `None`.
pub(crate) fn unless_missing<T>(outcome: Result<T>) -> Result<Option<T>> {
    match outcome {
        Err(Error::Missing { .. }) => Ok(None),
        other => other.map(Some),
    }
}

impl ObjectStore {
    /// Fails if the object's type, `found`, is not the type that a link to it implies.
    pub(crate) fn expect_kind(
        &self,
        number: ObjectNumber,
        found: Kind,
        expected: Kind,
    ) -> Result<()> {
        if found == expected {
            Ok(())
        } else {
            self.expect_kind_of(&self.id(number), found, expected)
        }
    }

    /// Like [`expect_kind`](Self::expect_kind), but by id.
    pub(crate) fn expect_kind_of(&self, id: &ObjectId, found: Kind, expected: Kind) -> Result<()> {
        expected.check(id, found).map_err(Error::Corrupt)
    }
}
