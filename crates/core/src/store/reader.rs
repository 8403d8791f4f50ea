//! Reading objects one at a time.

use std::sync::Arc;

use super::cache::BaseCache;
use super::strays::Stray;
use super::{ObjectNumber, ObjectStore};
use crate::error::{Error, Result};
use crate::format::delta::Delta;
use crate::format::entry::Form;
use crate::format::loose::LooseFile;
use crate::format::pack::{self, Entry, Pack};
use crate::format::zlib::Inflater;
use crate::hash::ObjectId;
use crate::object::{self, Header, Kind};

#[derive(Clone)]
pub(crate) struct Object {
    pub(crate) kind: Kind,
    pub(crate) data: Arc<Vec<u8>>,
}

#[non_exhaustive]
pub struct TreeItem {
    pub mode: u32,
    pub name: Vec<u8>,
    pub id: ObjectId,
}

/// One thread's buffers and cache.
pub struct Reader<'s> {
    pub(crate) store: &'s ObjectStore,
    pub(super) inflater: Inflater,
    cache: BaseCache,
    delta: Vec<u8>,
    spare: Vec<u8>,
}

#[derive(Clone, Copy)]
enum Source<'a> {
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

    fn with_source<T>(
        &mut self,
        slot: ObjectNumber,
        read: impl FnOnce(&mut Self, Source<'_>) -> Result<T>,
    ) -> Result<T> {
        let store = self.store;
        store.demand.count(0)?;
        let outcome = match store.packed(slot) {
            Some(packed) => read(
                self,
                Source::Packed(packed.pack, packed.pack.offset(packed.position)),
            ),
            None => self.with_stray(&store.id(slot), read),
        };
        outcome.map_err(|error| store.blame(slot, error))
    }

    /// Slots need a pack's reverse index, which costs more to check than a few objects do to read.
    fn with_source_of<T>(
        &mut self,
        id: &ObjectId,
        read: impl FnOnce(&mut Self, Source<'_>) -> Result<T>,
    ) -> Result<T> {
        let store = self.store;
        store.demand.count(0)?;
        let outcome = match store
            .catalog
            .locate(id)
            .map(|(number, row)| (&store.catalog.packs[number], row))
        {
            Some((pack, row)) => read(self, Source::Packed(pack, pack.index.offset(row))),
            None => self.with_stray(id, read),
        };
        outcome.map_err(|error| store.blame_id(id, error))
    }

    fn with_stray<T>(
        &mut self,
        id: &ObjectId,
        read: impl FnOnce(&mut Self, Source<'_>) -> Result<T>,
    ) -> Result<T> {
        match self
            .store
            .strays
            .locate(self.store, id)?
            .ok_or_else(|| Error::missing(*id))?
        {
            Stray::Loose(file) => read(self, Source::Loose(&file)),
            Stray::Packed(pack, offset) => read(self, Source::Packed(&pack, offset)),
            Stray::EmptyTree => read(self, Source::EmptyTree),
        }
    }

    /// `None` if the object is absent.
    pub(crate) fn kind_of(&mut self, id: &ObjectId) -> Result<Option<Kind>> {
        unless_missing(self.with_source_of(id, Self::kind_in))
    }

    /// `None` if the object is absent.
    pub(crate) fn size_of(&mut self, id: &ObjectId) -> Result<Option<u64>> {
        unless_missing(self.with_source_of(id, Self::size_in))
    }

    pub(crate) fn read_of(&mut self, id: &ObjectId) -> Result<Object> {
        self.with_source_of(id, Self::read_in)
    }

    pub fn kind(&mut self, slot: ObjectNumber) -> Result<Kind> {
        self.with_source(slot, Self::kind_in)
    }

    pub fn size(&mut self, slot: ObjectNumber) -> Result<u64> {
        self.with_source(slot, Self::size_in)
    }

    fn size_in(&mut self, source: Source<'_>) -> Result<u64> {
        match source {
            Source::Packed(pack, offset) => self.result_size(&pack.entry(offset)?),
            other => Ok(self.header_in(other)?.size),
        }
    }

    pub(crate) fn header(&mut self, slot: ObjectNumber) -> Result<Header> {
        self.with_source(slot, Self::header_in)
    }

    fn kind_in(&mut self, source: Source<'_>) -> Result<Kind> {
        let Source::Packed(pack, offset) = source else {
            return Ok(self.header_in(source)?.kind);
        };
        for entry in pack.chain(offset) {
            if let Form::Whole(kind) = entry?.header.form {
                return Ok(kind);
            }
        }
        Err(pack::delta_cycle())
    }

    fn header_in(&mut self, source: Source<'_>) -> Result<Header> {
        match source {
            Source::Packed(pack, offset) => Ok(Header {
                kind: self.kind_in(source)?,
                size: self.result_size(&pack.entry(offset)?)?,
            }),
            Source::Loose(file) => Ok(file.begin(&mut self.inflater)?.header),
            Source::EmptyTree => Ok(Header {
                kind: Kind::Tree,
                size: 0,
            }),
        }
    }

    fn result_size(&mut self, entry: &Entry<'_>) -> Result<u64> {
        if let Form::Whole(_) = entry.header.form {
            return Ok(entry.header.size);
        }
        let mut start = [0; Delta::MAX_HEADER];
        self.inflater.restart();
        let made = self.inflater.fill(&mut { entry.stream }, &mut start)?;
        Ok(Delta::parse(&start[..made])?.result_size)
    }

    pub(crate) fn read(&mut self, slot: ObjectNumber) -> Result<Object> {
        self.with_source(slot, Self::read_in)
    }

    /// Reads an object that a link says is of `kind`.
    pub fn read_as(&mut self, slot: ObjectNumber, kind: Kind) -> Result<Arc<Vec<u8>>> {
        let object = self.read(slot)?;
        self.store
            .expect_kind(slot, object.kind, kind)
            .map(|()| object.data)
    }

    pub fn tree(&mut self, id: &ObjectId) -> Result<Vec<TreeItem>> {
        let store = self.store;
        let slot = self.store.number_of(id);
        let item = |entry: object::TreeEntry<'_>| TreeItem {
            mode: entry.mode,
            name: entry.name.to_vec(),
            id: entry.id(),
        };
        let data = self.read_as(slot, Kind::Tree)?;
        object::tree_entries(store.hash, &data)
            .map(|entry| entry.map(item).map_err(|error| store.blame(slot, error)))
            .collect()
    }

    /// What the object refers to, submodules aside.
    pub fn links(&mut self, slot: ObjectNumber) -> Result<Vec<ObjectId>> {
        match self.kind(slot)? {
            Kind::Blob => Ok(Vec::new()),
            kind => object::links(self.store.hash, kind, &self.read(slot)?.data)
                .map_err(|error| self.store.blame(slot, error)),
        }
    }

    fn read_in(&mut self, source: Source<'_>) -> Result<Object> {
        let object = match source {
            Source::Packed(pack, offset) => self.resolve(pack, offset)?,
            Source::Loose(file) => {
                let mut opened = file.begin(&mut self.inflater)?;
                self.inflater
                    .finish(opened.rest, opened.header.size, &mut opened.start)?;
                Object {
                    kind: opened.header.kind,
                    data: Arc::new(opened.start),
                }
            }
            Source::EmptyTree => Object {
                kind: Kind::Tree,
                data: Arc::default(),
            },
        };
        self.store.demand.count(object.data.len())?;
        Ok(object)
    }

    /// Passes the content to `consume` in pieces. Only a delta has to fit in memory.
    pub fn stream(
        &mut self,
        slot: ObjectNumber,
        consume: &mut dyn FnMut(&[u8]) -> Result<()>,
    ) -> Result<()> {
        self.with_source(slot, |reader, source| {
            if let Source::Loose(file) = source {
                let opened = file.begin(&mut reader.inflater)?;
                consume(&opened.start)?;
                return reader.inflater.stream(
                    opened.rest,
                    opened.header.size - opened.start.len() as u64,
                    consume,
                );
            }
            if let Source::Packed(pack, offset) = source
                && let entry = pack.entry(offset)?
                && let Form::Whole(_) = entry.header.form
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
    pub(crate) fn verify(&mut self, slot: ObjectNumber) -> Result<()> {
        let mut id = self.header(slot)?.start_id(self.store.hash);
        self.stream(slot, &mut |piece| {
            id.update(piece);
            Ok(())
        })?;
        if id.finish() == self.store.id(slot) {
            Ok(())
        } else {
            Err(self
                .store
                .blame(slot, Error::corrupt("it does not match its id")))
        }
    }

    fn resolve(&mut self, pack: &Pack, offset: u64) -> Result<Object> {
        let mut deltas = Vec::new();
        let mut chain = pack.chain(offset);
        let mut object = loop {
            let entry = chain.next().ok_or_else(pack::delta_cycle)??;
            if let Some(object) = self.cache.get(pack, entry.offset) {
                break object;
            }
            if let Form::Whole(kind) = entry.header.form {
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
            // Keeping every step would push out more than it would save.
            if deltas.len() % 8 == 0 {
                self.cache.put(pack, entry.offset, &object);
            }
        }
        Ok(object)
    }
}

pub(crate) fn unless_missing<T>(outcome: Result<T>) -> Result<Option<T>> {
    match outcome {
        Err(Error::Missing { .. }) => Ok(None),
        other => other.map(Some),
    }
}

impl ObjectStore {
    pub(crate) fn expect_kind(
        &self,
        slot: ObjectNumber,
        found: Kind,
        expected: Kind,
    ) -> Result<()> {
        if found == expected {
            Ok(())
        } else {
            self.expect_kind_of(&self.id(slot), found, expected)
        }
    }

    pub(crate) fn expect_kind_of(&self, id: &ObjectId, found: Kind, expected: Kind) -> Result<()> {
        expected.check(id, found).map_err(Error::Corrupt)
    }
}
