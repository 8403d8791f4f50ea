//! The table of an incoming pack's entries.
//!
//! An entry is known by its *number*, which is its pack position, counted from zero. It is
//! *resolved* once the id and type of its object are known.

use std::ops::Range;

use super::findings::Findings;
use crate::format::index_writer::IndexRecord;
use crate::format::u32_at;
use crate::hash::ObjectId;
use crate::object::Kind;

/// With this many entries, a pass over them takes much longer than starting a thread.
const ENTRIES_WORTH_A_THREAD: usize = 4096;

/// `index` and `details` have one element for each entry, by number.
#[derive(Default)]
pub(super) struct PackEntries {
    /// What the pack index will say: id, offset and CRC. The id is zero until the entry is
    /// resolved.
    pub(super) index: Vec<IndexRecord>,
    pub(super) details: Vec<EntryDetail>,
    /// The numbers of the REF deltas, by the id of their base.
    pub(super) ref_deltas: foldhash::HashMap<ObjectId, Vec<u32>>,
    /// The offset at which the last entry ends.
    pub(super) end: u64,
    /// The sum of the result sizes that the deltas declare.
    pub(super) total_result_size: u64,
    /// The inflated data of small entries that the scan could not resolve, end to end.
    pub(super) stash: Vec<u8>,
}

#[derive(Clone)]
pub(super) struct EntryDetail {
    pub(super) base: EntryBase,
    /// Where the entry's data is in the stash, or an empty range. A stashed entry is a delta or a
    /// tree.
    pub(super) stashed: Range<u32>,
    /// The object type. `None` until the entry is resolved.
    pub(super) kind: Option<Kind>,
}

/// How an entry names its delta base.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum EntryBase {
    /// The entry is not a delta.
    None,
    /// An OFS delta on the entry with this number.
    Ofs(u32),
    /// A REF delta, which is listed in [`PackEntries::ref_deltas`].
    Ref,
}

/// The resolved entries in id order, as three parallel lists.
pub(super) struct SortedEntries {
    pub(super) numbers: Vec<u32>,
    pub(super) ids: Vec<ObjectId>,
    pub(super) kinds: Vec<Option<Kind>>,
}

impl SortedEntries {
    /// The number of an entry that holds the object `id`.
    pub(super) fn find(&self, id: &ObjectId) -> Option<u32> {
        let position = self.ids.binary_search(id).ok()?;
        Some(self.numbers[position])
    }
}

impl PackEntries {
    /// Moves the ids and types that have been found into the table.
    pub(super) fn record(&mut self, findings: &mut Findings) {
        for (number, id, kind) in std::mem::take(&mut findings.resolved) {
            self.index[number as usize].id = id;
            self.details[number as usize].kind = Some(kind);
        }
    }

    /// The ids of the objects of one type, in pack order.
    pub(super) fn ids_of(&self, kind: Kind) -> impl Iterator<Item = ObjectId> {
        self.index
            .iter()
            .zip(&self.details)
            .filter(move |(_, detail)| detail.kind == Some(kind))
            .map(|(entry, _)| entry.id)
    }

    pub(super) fn delta_count(&self) -> usize {
        self.details
            .iter()
            .filter(|detail| detail.base != EntryBase::None)
            .count()
    }

    pub(super) fn unresolved_count(&self) -> usize {
        self.details
            .iter()
            .filter(|detail| detail.kind.is_none())
            .count()
    }

    /// Whether there are so many entries that a pass over them should get its own thread.
    pub(super) fn is_worth_a_thread(&self) -> bool {
        self.index.len() >= ENTRIES_WORTH_A_THREAD
    }

    /// The bytes of the pack that an entry takes up, with its header.
    pub(super) fn extent(&self, number: u32) -> Range<u64> {
        let start = self.index[number as usize].offset;
        match self.index.get(number as usize + 1) {
            Some(next) => start..next.offset,
            None => start..self.end,
        }
    }

    pub(super) fn sorted(&self) -> SortedEntries {
        let numbers = self.numbers_by_id();
        let ids = numbers
            .iter()
            .map(|&number| self.index[number as usize].id)
            .collect();
        let kinds = numbers
            .iter()
            .map(|&number| self.details[number as usize].kind)
            .collect();
        SortedEntries {
            numbers,
            ids,
            kinds,
        }
    }

    /// The numbers of the entries, in id order.
    pub(super) fn numbers_by_id(&self) -> Vec<u32> {
        // A key has the first four bytes of an id in its high half and the entry's number in its
        // low half. Sorting such keys keeps nearly all of the work in the CPU cache.
        let id_prefix = |key: u64| key >> 32;
        let number = |key: u64| key as u32;
        let mut keys: Vec<u64> = self
            .index
            .iter()
            .zip(0..)
            .map(|(entry, number)| u64::from(u32_at(entry.id.as_bytes(), 0)) << 32 | number)
            .collect();
        keys.sort_unstable();

        for ties in keys.chunk_by_mut(|&left, &right| id_prefix(left) == id_prefix(right)) {
            if ties.len() > 1 {
                ties.sort_by_key(|&key| self.index[number(key) as usize].id);
            }
        }
        keys.into_iter().map(number).collect()
    }
}
