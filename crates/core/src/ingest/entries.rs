//! What is known of each entry of an incoming pack.

use std::ops::Range;

use super::examine::Findings;
use crate::format::index_writer::Row;
use crate::hash::ObjectId;
use crate::object::Kind;

/// In the order of the pack.
#[derive(Default)]
pub(super) struct Entries {
    /// An id is zero until the entry is resolved.
    pub(super) rows: Vec<Row>,
    pub(super) details: Vec<Detail>,
    /// For the id of a base, the entries that name it.
    pub(super) by_base_id: foldhash::HashMap<ObjectId, Vec<u32>>,
    /// Where the last entry ends.
    pub(super) end: u64,
    /// The sizes that its deltas declare for their results, summed.
    pub(super) expansion: u64,
    /// Small entries that the scan inflated but could not resolve, end to end.
    pub(super) stash: Vec<u8>,
}

#[derive(Clone)]
pub(super) struct Detail {
    pub(super) base: Base,
    /// Its place in the stash, or empty. A whole entry there is a tree.
    pub(super) stashed: Range<u32>,
    /// `None` until the entry is resolved.
    pub(super) kind: Option<Kind>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Base {
    None,
    Entry(u32),
    ById,
}

/// The resolved entries in the order of their ids.
pub(super) struct Sorted {
    pub(super) numbers: Vec<u32>,
    pub(super) ids: Vec<ObjectId>,
    pub(super) kinds: Vec<Option<Kind>>,
}

impl Entries {
    pub(super) fn record(&mut self, findings: &mut Findings) {
        for (number, id, kind) in std::mem::take(&mut findings.resolved) {
            self.rows[number as usize].id = id;
            self.details[number as usize].kind = Some(kind);
        }
    }

    pub(super) fn ids_of(&self, kind: Kind) -> impl Iterator<Item = ObjectId> {
        self.rows
            .iter()
            .zip(&self.details)
            .filter(move |(_, detail)| detail.kind == Some(kind))
            .map(|(row, _)| row.id)
    }

    /// Whether a pass over them takes much longer than starting a thread.
    pub(super) fn are_many(&self) -> bool {
        self.rows.len() >= 4096
    }

    /// Where an entry lies in the pack.
    pub(super) fn extent(&self, number: u32) -> Range<u64> {
        self.rows[number as usize].offset
            ..self
                .rows
                .get(number as usize + 1)
                .map_or(self.end, |next| next.offset)
    }

    pub(super) fn sorted(&self) -> Sorted {
        let numbers = self.by_id();
        let ids = numbers
            .iter()
            .map(|&number| self.rows[number as usize].id)
            .collect();
        let kinds = numbers
            .iter()
            .map(|&number| self.details[number as usize].kind)
            .collect();
        Sorted {
            numbers,
            ids,
            kinds,
        }
    }

    /// The entries' numbers in id order.
    pub(super) fn by_id(&self) -> Vec<u32> {
        // Sorting by the first bytes alone keeps nearly all of the work in the cache.
        let mut keys: Vec<u64> = self
            .rows
            .iter()
            .zip(0..)
            .map(|(row, number)| {
                u64::from(crate::format::u32_at(row.id.as_bytes(), 0)) << 32 | number
            })
            .collect();
        keys.sort_unstable();
        for alike in keys
            .chunk_by_mut(|left, right| left >> 32 == right >> 32)
            .filter(|alike| alike.len() > 1)
        {
            alike.sort_by_key(|&key| self.rows[key as u32 as usize].id);
        }
        keys.into_iter().map(|key| key as u32).collect()
    }
}
