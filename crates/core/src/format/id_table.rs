//! The sorted table of ids, with its fan-out, that three index formats share.

use std::cmp::Ordering;

use super::{u32_at, u64_at};
use crate::error::{Error, Result};
use crate::hash::{HashKind, ObjectId};

pub(super) const FANOUT_LEN: usize = 256 * 4;

/// Where the table lies in a file. Every method takes that same file.
pub(super) struct IdTable {
    fanout: usize,
    ids: usize,
    stride: usize,
    hash_len: usize,
    pub(super) count: u32,
}

impl IdTable {
    /// `stride` is the distance from one id to the next.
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
        if !counts
            .as_chunks::<4>()
            .0
            .iter()
            .is_sorted_by_key(|count| u32::from_be_bytes(*count))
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
    fn bytes<'f>(&self, file: &'f [u8], row: u32) -> &'f [u8] {
        &file[self.ids + row as usize * self.stride..][..self.hash_len]
    }

    #[inline]
    pub(super) fn id(&self, file: &[u8], row: u32) -> ObjectId {
        ObjectId::from_bytes(self.bytes(file, row))
    }

    #[inline]
    pub(super) fn find(&self, file: &[u8], id: &ObjectId) -> Option<u32> {
        // Ids are spread evenly, so a guess from the value lands within a few rows. Halving
        // takes over in case someone has made them otherwise.
        const GUESSES: u32 = 5;
        let id = id.as_bytes();
        let bucket = usize::from(id[0]);
        let mut low = if bucket == 0 {
            0
        } else {
            u32_at(file, self.fanout + 4 * (bucket - 1))
        };
        let mut high = u32_at(file, self.fanout + 4 * bucket);
        let key = u64_at(id, 0);
        let fraction = |key: u64| (key >> 24) as u32 as i64;
        let rows = i64::from(high - low) / 2;
        let mut guess = i64::from(low) + ((fraction(key) * rows) >> 31);
        let mut probes = 0;
        while low < high {
            let row = if probes < GUESSES {
                guess.clamp(low.into(), (high - 1).into()) as u32
            } else {
                low.midpoint(high)
            };
            let found = self.bytes(file, row);
            let found_key = u64_at(found, 0);
            match found_key.cmp(&key).then_with(|| found.cmp(id)) {
                Ordering::Less => low = row + 1,
                Ordering::Greater => high = row,
                Ordering::Equal => return Some(row),
            }
            guess = i64::from(row) + (((fraction(key) - fraction(found_key)) * rows) >> 31);
            probes += 1;
        }
        None
    }
}
