//! Reading objects one at a time.

use std::sync::Arc;

use super::cache::BaseCache;
use super::strays::Stray;
use super::{ObjectStore, Slot};
use crate::error::{Error, Result};
use crate::format::delta::Delta;
use crate::format::entry::Form;
use crate::format::loose::LooseFile;
use crate::format::pack::{self, Entry, Pack};
use crate::format::zlib::Inflater;
use crate::hash::ObjectId;
use crate::object::{self, Header, Kind};

/// Real chains are one or two long. Ids rule out a cycle only if nobody has tampered.
const MAX_TAG_CHAIN: usize = 100_000;

#[derive(Clone)]
pub(crate) struct Object {
    pub(crate) kind: Kind,
    pub(crate) data: Arc<Vec<u8>>,
}

/// What a chain of tags ends at. Any other object is its own end.
pub(crate) struct Peeled {
    pub(crate) tags: Vec<Slot>,
    pub(crate) slot: Slot,
    pub(crate) kind: Kind,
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
        Self { store, inflater: Inflater::new(), cache, delta: Vec::new(), spare: Vec::new() }
    }

    fn with_source<T>(&mut self, slot: Slot, read: impl FnOnce(&mut Self, Source<'_>) -> Result<T>) -> Result<T> {
        let store = self.store;
        let outcome = if let Some(packed) = store.packed(slot) {
            read(self, Source::Packed(packed.pack, packed.pack.offset(packed.position)))
        } else {
            let id = store.id(slot);
            match store.strays.locate(store, &id)?.ok_or_else(|| Error::missing(id))? {
                Stray::Loose(file) => read(self, Source::Loose(&file)),
                Stray::Packed(pack, offset) => read(self, Source::Packed(&pack, offset)),
                Stray::EmptyTree => read(self, Source::EmptyTree),
            }
        };
        outcome.map_err(|error| store.blame(slot, error))
    }

    pub fn kind(&mut self, slot: Slot) -> Result<Kind> {
        self.with_source(slot, Self::kind_in)
    }

    pub fn size(&mut self, slot: Slot) -> Result<u64> {
        self.with_source(slot, |reader, source| match source {
            Source::Packed(pack, offset) => reader.result_size(&pack.entry(offset)?),
            other => Ok(reader.header_in(other)?.size),
        })
    }

    pub(crate) fn header(&mut self, slot: Slot) -> Result<Header> {
        self.with_source(slot, Self::header_in)
    }

    fn kind_in(&mut self, source: Source<'_>) -> Result<Kind> {
        let Source::Packed(pack, offset) = source else { return Ok(self.header_in(source)?.kind) };
        for entry in pack.chain(offset) {
            if let Form::Whole(kind) = entry?.header.form {
                return Ok(kind);
            }
        }
        Err(pack::delta_cycle())
    }

    fn header_in(&mut self, source: Source<'_>) -> Result<Header> {
        match source {
            Source::Packed(pack, offset) => {
                Ok(Header { kind: self.kind_in(source)?, size: self.result_size(&pack.entry(offset)?)? })
            }
            Source::Loose(file) => Ok(file.begin(&mut self.inflater)?.header),
            Source::EmptyTree => Ok(Header { kind: Kind::Tree, size: 0 }),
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

    pub(crate) fn read(&mut self, slot: Slot) -> Result<Object> {
        self.with_source(slot, Self::read_in)
    }

    /// Reads an object that a link says is of `kind`.
    pub fn read_as(&mut self, slot: Slot, kind: Kind) -> Result<Arc<Vec<u8>>> {
        let object = self.read(slot)?;
        self.store.expect_kind(slot, object.kind, kind).map(|()| object.data)
    }

    pub fn tree(&mut self, id: &ObjectId) -> Result<Vec<TreeItem>> {
        let (store, slot) = (self.store, self.store.slot(id));
        let item =
            |entry: object::TreeEntry<'_>| TreeItem { mode: entry.mode, name: entry.name.to_vec(), id: entry.id() };
        let data = self.read_as(slot, Kind::Tree)?;
        object::tree_entries(store.hash, &data)
            .map(|entry| entry.map(item).map_err(|error| store.blame(slot, error)))
            .collect()
    }

    /// What the object refers to, submodules aside.
    pub fn links(&mut self, slot: Slot) -> Result<Vec<ObjectId>> {
        match self.kind(slot)? {
            Kind::Blob => Ok(Vec::new()),
            kind => object::links(self.store.hash, kind, &self.read(slot)?.data)
                .map_err(|error| self.store.blame(slot, error)),
        }
    }

    fn read_in(&mut self, source: Source<'_>) -> Result<Object> {
        match source {
            Source::Packed(pack, offset) => self.resolve(pack, offset),
            Source::Loose(file) => {
                let mut opened = file.begin(&mut self.inflater)?;
                self.inflater.finish(opened.rest, opened.header.size, &mut opened.start)?;
                Ok(Object { kind: opened.header.kind, data: Arc::new(opened.start) })
            }
            Source::EmptyTree => Ok(Object { kind: Kind::Tree, data: Arc::default() }),
        }
    }

    /// Passes the content to `consume` in pieces. Only a delta has to fit in memory.
    pub fn stream(&mut self, slot: Slot, consume: &mut dyn FnMut(&[u8]) -> Result<()>) -> Result<()> {
        self.with_source(slot, |reader, source| {
            if let Source::Loose(file) = source {
                let opened = file.begin(&mut reader.inflater)?;
                consume(&opened.start)?;
                return reader.inflater.stream(opened.rest, opened.header.size - opened.start.len() as u64, consume);
            }
            if let Source::Packed(pack, offset) = source
                && let entry = pack.entry(offset)?
                && let Form::Whole(_) = entry.header.form
            {
                reader.inflater.restart();
                return reader.inflater.stream(entry.stream, entry.header.size, consume);
            }
            consume(&reader.read_in(source)?.data)
        })
    }

    /// Checks that the content still hashes to the id.
    pub(crate) fn verify(&mut self, slot: Slot) -> Result<()> {
        let mut id = self.header(slot)?.start_id(self.store.hash);
        self.stream(slot, &mut |piece| {
            id.update(piece);
            Ok(())
        })?;
        if id.finish() == self.store.id(slot) {
            Ok(())
        } else {
            Err(self.store.blame(slot, Error::corrupt("it does not match its id")))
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
                self.inflater.inflate(entry.stream, entry.header.size, &mut data)?;
                let object = Object { kind, data: Arc::new(data) };
                self.cache.put(pack, entry.offset, &object);
                break object;
            }
            deltas.push(entry);
        };
        while let Some(entry) = deltas.pop() {
            self.inflater.inflate(entry.stream, entry.header.size, &mut self.delta)?;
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

    pub(crate) fn peel_chain(&mut self, mut slot: Slot) -> Result<Peeled> {
        let mut tags = Vec::new();
        while tags.len() < MAX_TAG_CHAIN {
            let kind = self.kind(slot)?;
            if kind != Kind::Tag {
                return Ok(Peeled { tags, slot, kind });
            }
            tags.push(slot);
            let target = object::tag_target(self.store.hash, &self.read(slot)?.data);
            slot = self.store.slot(&target.map_err(|error| self.store.blame(slot, error))?);
        }
        Err(self.store.blame(slot, Error::corrupt("its tags form a cycle")))
    }

    /// What `id` peels to, or `None` if it is not a tag. A ref listing asks little else of
    /// the store, so this avoids slots, which need a pack's reverse index.
    pub fn peel_id(&mut self, id: &ObjectId) -> Result<Option<ObjectId>> {
        let mut peeled = None;
        for _ in 0..MAX_TAG_CHAIN {
            let current = peeled.unwrap_or(*id);
            let target_if_tag = |reader: &mut Self, source: Source<'_>| match reader.kind_in(source)? {
                Kind::Tag => object::tag_target(reader.store.hash, &reader.read_in(source)?.data).map(Some),
                _ => Ok(None),
            };
            let target = match self.store.catalog.locate(&current) {
                Some((number, row)) => {
                    let pack = &self.store.catalog.packs[number];
                    target_if_tag(self, Source::Packed(pack, pack.index.offset(row)))?
                }
                None => self.with_source(self.store.stray_slot(&current), target_if_tag)?,
            };
            let Some(target) = target else { return Ok(peeled) };
            peeled = Some(target);
        }
        Err(Error::corrupt("its tags form a cycle"))
    }

    /// The first object that is not a tag, starting at `slot`, and its kind.
    pub fn peel(&mut self, slot: Slot) -> Result<(Slot, Kind)> {
        self.peel_chain(slot).map(|peeled| (peeled.slot, peeled.kind))
    }
}

impl ObjectStore {
    pub(crate) fn expect_kind(&self, slot: Slot, found: Kind, expected: Kind) -> Result<()> {
        if found == expected {
            return Ok(());
        }
        Err(Error::corrupt(format!("object {} is a {}, not a {}", self.id(slot), found.name(), expected.name())))
    }
}
