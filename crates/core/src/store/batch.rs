//! Reading many objects at once, on all cores, in the order of their delta chains.
//!
//! The objects and their delta bases form a forest, in which each delta is a child of its base. A
//! depth-first walk of that forest inflates each entry once and needs no cache. A visitor always
//! sees a delta's base before the delta, so it can reuse what it learned about the base.

use std::collections::hash_map::Entry as MapEntry;

use foldhash::{HashMap, HashMapExt};

use super::{ObjectNumber, ObjectStore, Reader};
use crate::error::{Error, Result};
use crate::format::delta::Delta;
use crate::format::entry::EntryForm;
use crate::format::pack::{self, Pack};
use crate::object::Kind;
use crate::parallel;

/// A thread with fewer entries than this to read costs more than it saves.
const ENTRIES_PER_THREAD: usize = 48;
/// Stands for "no node" or "no member" in a [`DeltaNode`], which an `Option` would make larger.
const NONE: u32 = u32::MAX;

/// An object as it is shown to a [`Visitor`].
pub(crate) struct Visit<'a, BaseInfo> {
    /// The object's index in the batch, or `None` if it is read only as a delta base.
    pub(crate) member: Option<usize>,
    pub(crate) kind: Kind,
    pub(crate) data: &'a [u8],
    /// If the object is stored as a delta: what the visitor returned for its base, and the delta.
    pub(crate) base_and_delta: Option<(&'a BaseInfo, Delta<'a>)>,
}

/// Receives the objects of a batch. Each thread has a visitor of its own.
pub(crate) trait Visitor: Send {
    /// What the visitor wants to know about an object when it visits a delta against that object.
    type BaseInfo;

    fn visit(&mut self, object: Visit<'_, Self::BaseInfo>) -> Result<Self::BaseInfo>;

    /// Called in place of [`visit`](Self::visit) for a member that the repository lacks.
    fn missing(&mut self, member: usize);
}

/// Shows each of `objects`, which must be distinct, to one visitor. Returns all the visitors.
pub(crate) fn read<V: Visitor>(
    store: &ObjectStore,
    objects: &[ObjectNumber],
    new_visitor: impl Fn() -> V + Sync,
) -> Result<Vec<V>> {
    let forest = DeltaForest::build(store, objects)?;
    let entries = forest.nodes.len() + forest.unpacked.len();
    let threads = if entries < 2 * ENTRIES_PER_THREAD {
        1
    } else {
        store.threads().min(entries / ENTRIES_PER_THREAD)
    };

    let new_worker = || BatchWorker {
        reader: store.reader(),
        visitor: new_visitor(),
        delta: Vec::new(),
        buffers: Vec::new(),
    };

    // There is one job for each tree of the forest, and then one for each unpacked object.
    let workers = parallel::run(
        threads,
        forest.roots.len() + forest.unpacked.len(),
        new_worker,
        |worker, job| match forest.roots.get(job) {
            Some(&root) => worker.read_delta_tree(&forest, root),
            None => {
                let member = forest.unpacked[job - forest.roots.len()];
                worker.read_unpacked(objects[member], member)
            }
        },
    )?;
    Ok(workers.into_iter().map(|worker| worker.visitor).collect())
}

/// A pack entry. Its children are the deltas against it, linked through `next_sibling`.
struct DeltaNode {
    offset: u64,
    pack_number: u32,
    /// The object's index in the batch, or [`NONE`] if it is only a delta base.
    member: u32,
    first_child: u32,
    next_sibling: u32,
}

#[derive(Default)]
struct DeltaForest {
    nodes: Vec<DeltaNode>,
    /// The nodes that are not deltas.
    roots: Vec<u32>,
    /// The members that are in none of the catalog's packs.
    unpacked: Vec<usize>,
}

impl DeltaForest {
    fn build(store: &ObjectStore, objects: &[ObjectNumber]) -> Result<Self> {
        let mut forest = Self::default();
        let mut node_at = HashMap::with_capacity(objects.len());
        for (member, &object) in objects.iter().enumerate() {
            let Some(packed) = store.packed(object) else {
                forest.unpacked.push(member);
                continue;
            };
            let offset = packed.pack.offset(packed.position);
            let node = forest
                .add_chain(&mut node_at, packed.pack, packed.pack_number as u32, offset)
                .map_err(|error| store.name_in_error(object, error))?;
            forest.nodes[node as usize].member = member as u32;
        }
        Ok(forest)
    }

    /// Adds the entry at `offset`, and its delta chain as far as that is new. Returns the entry's
    /// node. `node_at` maps the pack number and offset of each entry to its node.
    fn add_chain(
        &mut self,
        node_at: &mut HashMap<(u32, u64), u32>,
        pack: &Pack,
        pack_number: u32,
        mut offset: u64,
    ) -> Result<u32> {
        let first_new = self.nodes.len() as u32;
        let mut child = NONE;
        loop {
            let node = self.nodes.len() as u32;
            match node_at.entry((pack_number, offset)) {
                // The chain has come back to a node that this call added.
                MapEntry::Occupied(existing) if *existing.get() >= first_new => {
                    return Err(pack::delta_cycle());
                }
                MapEntry::Occupied(existing) if child == NONE => return Ok(*existing.get()),
                // The new part of the chain joins an existing tree.
                MapEntry::Occupied(existing) => {
                    let sibling = std::mem::replace(
                        &mut self.nodes[*existing.get() as usize].first_child,
                        child,
                    );
                    self.nodes[child as usize].next_sibling = sibling;
                    return Ok(first_new);
                }
                MapEntry::Vacant(vacant) => vacant.insert(node),
            };

            self.nodes.push(DeltaNode {
                offset,
                pack_number,
                member: NONE,
                first_child: child,
                next_sibling: NONE,
            });
            let Some(base) = pack.base_offset(&pack.entry(offset)?)? else {
                self.roots.push(node);
                return Ok(first_new);
            };
            child = node;
            offset = base;
        }
    }
}

struct BatchWorker<'s, V> {
    reader: Reader<'s>,
    visitor: V,
    delta: Vec<u8>,
    /// Buffers to reuse for the content of objects.
    buffers: Vec<Vec<u8>>,
}

/// An object that is kept in memory until all deltas against it have been read.
struct PendingBase<BaseInfo> {
    kind: Kind,
    data: Vec<u8>,
    info: BaseInfo,
    next_child: u32,
}

impl<V: Visitor> BatchWorker<'_, V> {
    fn read_unpacked(&mut self, number: ObjectNumber, member: usize) -> Result<()> {
        match self.reader.read(number) {
            Ok(object) => {
                self.visitor.visit(Visit {
                    member: Some(member),
                    kind: object.kind,
                    data: &object.data,
                    base_and_delta: None,
                })?;
                Ok(())
            }
            Err(Error::Missing { .. }) => {
                self.visitor.missing(member);
                Ok(())
            }
            Err(error) => Err(error),
        }
    }

    /// Reads `root` and all deltas that depend on it, depth first.
    fn read_delta_tree(&mut self, forest: &DeltaForest, root: u32) -> Result<()> {
        let mut bases: Vec<PendingBase<V::BaseInfo>> = Vec::new();
        let mut node = &forest.nodes[root as usize];
        loop {
            let read = self.read_node(node, bases.last())?;

            // A base is dropped as soon as its last delta is read, so that a long chain needs only
            // constant memory.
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

    fn read_node(
        &mut self,
        node: &DeltaNode,
        base: Option<&PendingBase<V::BaseInfo>>,
    ) -> Result<PendingBase<V::BaseInfo>> {
        let store = self.reader.store;
        let pack = &store.catalog.packs[node.pack_number as usize];
        let mut data = self.buffers.pop().unwrap_or_default();
        let inflater = &mut self.reader.inflater;
        let delta = &mut self.delta;
        let inflated = pack
            .entry(node.offset)
            .and_then(|entry| match (entry.header.form, base) {
                (EntryForm::Whole(kind), _) => inflater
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
        let kind = inflated.map_err(|error| match pack.position_at(node.offset) {
            Some(position) => store.name_in_error(
                store.catalog.number_of(node.pack_number as usize, position),
                error,
            ),
            None => error.within("a delta base"),
        })?;
        store.demand.count(data.len())?;

        let base_and_delta = match base {
            Some(base) => Some((&base.info, Delta::parse(&self.delta)?)),
            None => None,
        };
        let member = match node.member {
            NONE => None,
            member => Some(member as usize),
        };
        let info = self.visitor.visit(Visit {
            member,
            kind,
            data: &data,
            base_and_delta,
        })?;
        Ok(PendingBase {
            kind,
            data,
            info,
            next_child: node.first_child,
        })
    }
}
