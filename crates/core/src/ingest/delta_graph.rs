//! Which entries of an incoming pack are deltas on which, for resolving them from their bases down.
//!
//! The graph has the entries that the scan left unresolved, and the delta chains that lead to them.

use std::cmp::Reverse;
use std::sync::Mutex;

use foldhash::HashMap;

use super::entries::{EntryBase, PackEntries};
use crate::format::u64_at;
use crate::hash::ObjectId;
use crate::object::Kind;
use crate::parallel::lock;

/// Ends a list of children.
const NO_ENTRY: u32 = u32::MAX;

pub(super) struct DeltaGraph<'a> {
    pub(super) entries: &'a PackEntries,
    /// The entries of the graph that are not deltas, in pack order.
    pub(super) roots: Vec<u32>,
    /// With `next_sibling`, a linked list of the OFS deltas on each entry.
    first_child: Vec<u32>,
    next_sibling: Vec<u32>,
    /// For each entry, how many entries of the graph depend on it through OFS deltas.
    descendants: Vec<u32>,
    /// The REF deltas by the id of their base, until a thread has that object and takes them.
    waiting: Mutex<HashMap<&'a ObjectId, &'a [u32]>>,
    /// The entries that the scan resolved, by the first eight bytes of their ids.
    resolved: HashMap<u64, u32>,
}

fn id_prefix(id: &ObjectId) -> u64 {
    u64_at(id.as_bytes(), 0)
}

impl<'a> DeltaGraph<'a> {
    pub(super) fn new(entries: &'a PackEntries) -> Self {
        let count = entries.index.len();
        let waiting = entries
            .ref_deltas
            .iter()
            .map(|(id, deltas)| (id, &deltas[..]))
            .collect();
        let mut graph = Self {
            entries,
            roots: Vec::new(),
            first_child: vec![NO_ENTRY; count],
            next_sibling: vec![NO_ENTRY; count],
            descendants: vec![0; count],
            waiting: Mutex::new(waiting),
            resolved: HashMap::default(),
        };

        // An OFS delta comes after its base, so a backward pass sees all children of an entry
        // first.
        for (number, (entry, detail)) in
            entries.index.iter().zip(&entries.details).enumerate().rev()
        {
            if detail.kind.is_some() {
                graph.resolved.insert(id_prefix(&entry.id), number as u32);
                let is_needed_as_base = graph.first_child[number] != NO_ENTRY
                    || entries.ref_deltas.contains_key(&entry.id);
                if !is_needed_as_base {
                    continue;
                }
            }
            match detail.base {
                EntryBase::None => graph.roots.push(number as u32),
                EntryBase::Ofs(base) => {
                    let base = base as usize;
                    graph.descendants[base] += graph.descendants[number] + 1;
                    graph.next_sibling[number] = graph.first_child[base];
                    graph.first_child[base] = number as u32;
                }
                EntryBase::Ref => {}
            }
        }
        graph.roots.reverse();
        graph
    }

    /// The ids of the bases that REF deltas still wait for, in the pack order of their first
    /// deltas.
    pub(super) fn missing_bases(&self) -> Vec<ObjectId> {
        let mut missing: Vec<_> = lock(&self.waiting)
            .iter()
            .map(|(id, deltas)| (deltas[0], **id))
            .collect();
        missing.sort_unstable();
        missing.into_iter().map(|(_, id)| id).collect()
    }

    /// The OFS and REF deltas on entry `number`, whose object is `id`.
    ///
    /// The delta with the most descendants is listed first, and the caller resolves it last. The
    /// base can be freed by then, which keeps the number of bases in memory logarithmic.
    pub(super) fn take_deltas(&self, number: u32, id: &ObjectId) -> Vec<u32> {
        let mut deltas = self.take_ref_deltas(id);
        let mut child = self.first_child[number as usize];
        while child != NO_ENTRY {
            deltas.push(child);
            child = self.next_sibling[child as usize];
        }
        deltas.sort_by_key(|&delta| Reverse(self.descendants[delta as usize]));
        deltas
    }

    /// The REF deltas on `id`. Only the first caller gets them, so each is resolved once.
    pub(super) fn take_ref_deltas(&self, id: &ObjectId) -> Vec<u32> {
        // Most objects have none, and then the lock is not needed.
        if !self.entries.ref_deltas.contains_key(id) {
            return Vec::new();
        }
        let deltas = lock(&self.waiting).remove(id);
        deltas.unwrap_or_default().to_vec()
    }

    /// True only if the scan found the object `id` in the pack, with type `kind`. A link to such an
    /// object needs no further check.
    pub(super) fn is_resolved_as(&self, id: &ObjectId, kind: Kind) -> bool {
        let Some(&number) = self.resolved.get(&id_prefix(id)) else {
            return false;
        };
        self.entries.index[number as usize].id == *id
            && self.entries.details[number as usize].kind == Some(kind)
    }
}
