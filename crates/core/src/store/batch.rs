//! Reading many objects at once, on all cores, in the order of their deltas.
//!
//! The objects and their bases form a forest. Going through it depth first inflates each
//! entry once and needs no cache, and each object is seen right after its base.

use std::collections::hash_map::Entry as MapEntry;

use foldhash::{HashMap, HashMapExt};

use super::{ObjectNumber, ObjectStore, Reader};
use crate::error::{Error, Result};
use crate::format::delta::Delta;
use crate::format::entry::Form;
use crate::format::pack::{self, Pack};
use crate::object::Kind;
use crate::parallel;

/// With fewer entries than this for it, another thread costs more than it saves.
const ENTRIES_PER_THREAD: usize = 48;
const NONE: u32 = u32::MAX;

pub(crate) struct Visit<'a, Notes> {
    /// The object's place in the batch. `None` if it is only read as a base.
    pub(crate) member: Option<usize>,
    pub(crate) kind: Kind,
    pub(crate) data: &'a [u8],
    /// The notes on its base, and the delta from there.
    pub(crate) derived: Option<(&'a Notes, Delta<'a>)>,
}

pub(crate) trait Visitor: Send {
    /// What is kept about an object while deltas on it remain.
    type Notes;

    fn visit(&mut self, object: Visit<'_, Self::Notes>) -> Result<Self::Notes>;

    /// The repository lacks this member.
    fn missing(&mut self, member: usize);
}

/// Shows each of `slots`, which must be distinct, to one of the visitors, and returns them.
pub(crate) fn read<V: Visitor>(
    store: &ObjectStore,
    slots: &[ObjectNumber],
    new_visitor: impl Fn() -> V + Sync,
) -> Result<Vec<V>> {
    let forest = Forest::build(store, slots)?;
    let entries = forest.nodes.len() + forest.strays.len();
    let threads = if entries < 2 * ENTRIES_PER_THREAD {
        1
    } else {
        store.threads().min(entries / ENTRIES_PER_THREAD)
    };
    let new_worker = || Worker {
        reader: store.reader(),
        visitor: new_visitor(),
        delta: Vec::new(),
        buffers: Vec::new(),
    };
    let workers = parallel::run(
        threads,
        forest.roots.len() + forest.strays.len(),
        new_worker,
        |worker, job| match forest.roots.get(job) {
            Some(&root) => worker.read_family(&forest, root),
            None => {
                let member = forest.strays[job - forest.roots.len()];
                worker.read_stray(slots[member], member)
            }
        },
    )?;
    Ok(workers.into_iter().map(|worker| worker.visitor).collect())
}

struct Node {
    offset: u64,
    pack_number: u32,
    member: u32,
    first_child: u32,
    next_sibling: u32,
}

#[derive(Default)]
struct Forest {
    nodes: Vec<Node>,
    roots: Vec<u32>,
    /// Members outside the catalog.
    strays: Vec<usize>,
}

impl Forest {
    fn build(store: &ObjectStore, slots: &[ObjectNumber]) -> Result<Self> {
        let mut forest = Self::default();
        let mut numbers = HashMap::with_capacity(slots.len());
        for (member, &slot) in slots.iter().enumerate() {
            let Some(packed) = store.packed(slot) else {
                forest.strays.push(member);
                continue;
            };
            let node = forest.add_chain(
                &mut numbers,
                packed.pack,
                packed.pack_number as u32,
                packed.pack.offset(packed.position),
            );
            forest.nodes[node.map_err(|error| store.blame(slot, error))? as usize].member =
                member as u32;
        }
        Ok(forest)
    }

    /// Adds the entry at `offset` and those of its bases that are new. Returns its node.
    fn add_chain(
        &mut self,
        numbers: &mut HashMap<(u32, u64), u32>,
        pack: &Pack,
        pack_number: u32,
        mut offset: u64,
    ) -> Result<u32> {
        let first_new = self.nodes.len() as u32;
        let mut child = NONE;
        loop {
            let number = self.nodes.len() as u32;
            match numbers.entry((pack_number, offset)) {
                MapEntry::Occupied(known) if *known.get() >= first_new => {
                    return Err(pack::delta_cycle());
                }
                MapEntry::Occupied(known) if child == NONE => return Ok(*known.get()),
                MapEntry::Occupied(known) => {
                    let sibling = std::mem::replace(
                        &mut self.nodes[*known.get() as usize].first_child,
                        child,
                    );
                    self.nodes[child as usize].next_sibling = sibling;
                    return Ok(first_new);
                }
                MapEntry::Vacant(vacant) => vacant.insert(number),
            };
            self.nodes.push(Node {
                offset,
                pack_number,
                member: NONE,
                first_child: child,
                next_sibling: NONE,
            });
            let Some(base) = pack.base_offset(&pack.entry(offset)?)? else {
                self.roots.push(number);
                return Ok(first_new);
            };
            child = number;
            offset = base;
        }
    }
}

struct Worker<'s, V> {
    reader: Reader<'s>,
    visitor: V,
    delta: Vec<u8>,
    buffers: Vec<Vec<u8>>,
}

/// An object with deltas on it still to read.
struct Base<Notes> {
    kind: Kind,
    data: Vec<u8>,
    notes: Notes,
    next_child: u32,
}

impl<V: Visitor> Worker<'_, V> {
    fn read_stray(&mut self, slot: ObjectNumber, member: usize) -> Result<()> {
        match self.reader.read(slot) {
            Ok(object) => self
                .visitor
                .visit(Visit {
                    member: Some(member),
                    kind: object.kind,
                    data: &object.data,
                    derived: None,
                })
                .map(drop),
            Err(Error::Missing { .. }) => {
                self.visitor.missing(member);
                Ok(())
            }
            Err(error) => Err(error),
        }
    }

    fn read_family(&mut self, forest: &Forest, root: u32) -> Result<()> {
        let mut bases: Vec<Base<V::Notes>> = Vec::new();
        let mut node = &forest.nodes[root as usize];
        loop {
            let read = self.read_node(node, bases.last())?;
            // Dropping a base with its last delta keeps a long chain in constant memory.
            if let Some(done) = bases.pop_if(|base| base.next_child == NONE) {
                self.buffers.push(done.data);
            }
            if read.next_child == NONE {
                self.buffers.push(read.data);
            } else {
                bases.push(read);
            }
            let Some(base) = bases.last_mut() else {
                return Ok(());
            };
            node = &forest.nodes[base.next_child as usize];
            base.next_child = node.next_sibling;
        }
    }

    fn read_node(&mut self, node: &Node, base: Option<&Base<V::Notes>>) -> Result<Base<V::Notes>> {
        let store = self.reader.store;
        let pack = &store.catalog.packs[node.pack_number as usize];
        let mut data = self.buffers.pop().unwrap_or_default();
        let inflater = &mut self.reader.inflater;
        let delta = &mut self.delta;
        let unpacked = pack
            .entry(node.offset)
            .and_then(|entry| match (entry.header.form, base) {
                (Form::Whole(kind), _) => inflater
                    .inflate(entry.stream, entry.header.size, &mut data)
                    .map(|()| kind),
                (_, Some(base)) => {
                    inflater.inflate(entry.stream, entry.header.size, delta)?;
                    Delta::parse(delta)?
                        .apply(&base.data, &mut data)
                        .map(|()| base.kind)
                }
                (_, None) => Err(pack::delta_cycle()),
            });
        let kind = unpacked.map_err(|error| match pack.position_at(node.offset) {
            Some(position) => store.blame(
                store.catalog.number_of(node.pack_number as usize, position),
                error,
            ),
            None => error.within("a delta base"),
        })?;
        store.demand.count(data.len())?;
        let derived = base
            .map(|base| Delta::parse(&self.delta).map(|delta| (&base.notes, delta)))
            .transpose()?;
        let member = (node.member != NONE).then_some(node.member as usize);
        let notes = self.visitor.visit(Visit {
            member,
            kind,
            data: &data,
            derived,
        })?;
        Ok(Base {
            kind,
            data,
            notes,
            next_child: node.first_child,
        })
    }
}
