//! The sorted table of ids, with its fan-out table, that pack indexes, multi-pack indexes and
//! commit-graphs share.
//!
//! Entry `n` of the fan-out table is the number of ids whose first byte is at most `n`. It is
//! checked to be in order, so that a search stays within the table of ids.

use std::cmp::Ordering;

use super::{u32_at, u64_at};
use crate::error::{Error, Result};
use crate::hash::{HashKind, ObjectId};

pub(super) const FANOUT_LEN: usize = 256 * 4;

/// Where the two tables lie in a file. Every method must be given that same file.
pub(super) struct IdTable {
    fanout: usize,
    ids: usize,
    stride: usize,
    hash_len: usize,
    pub(super) count: u32,
}

impl IdTable {
    /// `fanout` and `ids` are the offsets of the two tables, and `stride` is the distance from one
    /// id to the next.
    pub(super) fn new(
        file: &[u8],
        hash: HashKind,
        fanout: usize,
        ids: usize,
        stride: usize,
    ) -> Result<Self> {
        let counts = file
            .get(fanout..fanout + FANOUT_LEN)
            .ok_or_else(|| Error::corrupt("it is cut short"))?;
        let count = u32_at(counts, FANOUT_LEN - 4);

        let (entries, _) = counts.as_chunks::<4>();
        if !entries
            .iter()
            .is_sorted_by_key(|entry| u32::from_be_bytes(*entry))
        {
            return Err(Error::corrupt("its fan-out is out of order"));
        }
        if (file.len() as u64) < ids as u64 + u64::from(count) * stride as u64 {
            return Err(Error::corrupt("it is cut short"));
        }

        Ok(Self {
            fanout,
            ids,
            stride,
            hash_len: hash.len(),
            count,
        })
    }

    #[inline]
    fn bytes<'f>(&self, file: &'f [u8], position: u32) -> &'f [u8] {
        &file[self.ids + position as usize * self.stride..][..self.hash_len]
    }

    #[inline]
    pub(super) fn id(&self, file: &[u8], position: u32) -> ObjectId {
        ObjectId::from_bytes(self.bytes(file, position))
    }

    /// Returns the position of `id` in the table.
    #[inline]
    pub(super) fn find(&self, file: &[u8], id: &ObjectId) -> Option<u32> {
        // Ids are spread evenly, so interpolation search lands within a few entries. Binary search
        // takes over after some guesses, in case someone has crafted ids that are not spread
        // evenly.
        const MAX_GUESSES: u32 = 5;

        let id = id.as_bytes();
        let bucket = usize::from(id[0]);
        let mut low = if bucket == 0 {
            0
        } else {
            u32_at(file, self.fanout + 4 * (bucket - 1))
        };
        let mut high = u32_at(file, self.fanout + 4 * bucket);

        // The 32 bits after the first byte say how far into its bucket an id should be, as a
        // fraction of 2^32. Halving the bucket's size and shifting by 31 keeps the products within
        // an `i64`.
        let key = u64_at(id, 0);
        let fraction = |key: u64| (key >> 24) as u32 as i64;
        let half_bucket = i64::from(high - low) / 2;
        let mut guess = i64::from(low) + ((fraction(key) * half_bucket) >> 31);

        let mut probes = 0;
        while low < high {
            let position = if probes < MAX_GUESSES {
                guess.clamp(low.into(), (high - 1).into()) as u32
            } else {
                low.midpoint(high)
            };
            let found = self.bytes(file, position);
            let found_key = u64_at(found, 0);
            match found_key.cmp(&key).then_with(|| found.cmp(id)) {
                Ordering::Less => low = position + 1,
                Ordering::Greater => high = position,
                Ordering::Equal => return Some(position),
            }

            guess =
                i64::from(position) + (((fraction(key) - fraction(found_key)) * half_bucket) >> 31);
            probes += 1;
        }
        None
    }
}
