//! A stored pack with its index and its reverse index.
//!
//! Opening a pack checks that the index belongs to it, but reads no entry. Each offset is checked
//! when it is used.

use std::ops::Range;
use std::path::{Path, PathBuf};

use super::entry::{EntryForm, EntryHeader};
use super::index::PackIndex;
use super::reverse_index::ReverseIndex;
use super::u32_at;
use crate::error::{Error, Result};
use crate::hash::HashKind;
use crate::mapped::Mapped;

/// The signature, the version and the number of objects.
pub(crate) const HEADER_LEN: usize = 12;

/// The header of a version 2 pack of `count` objects.
pub(crate) fn header(count: u32) -> [u8; HEADER_LEN] {
    let mut header = *b"PACK\0\0\0\x02....";
    header[8..].copy_from_slice(&count.to_be_bytes());
    header
}

/// An open pack. The pack and its index stay mapped, so a repack that deletes them does not disturb
/// us, and no descriptor stays open.
pub(crate) struct Pack {
    pub(crate) index_path: PathBuf,
    pub(crate) data: Mapped,
    pub(crate) index: PackIndex,
    reverse_index: ReverseIndex,
    hash: HashKind,
}

/// One object as a pack stores it.
pub(crate) struct PackEntry<'p> {
    pub(crate) offset: u64,
    pub(crate) header: EntryHeader,
    /// The bytes from the start of the entry's zlib stream to the end of the pack.
    pub(crate) stream: &'p [u8],
}

impl Pack {
    /// Opens the pack that belongs to an `.idx` file. Returns `None` if either file is absent, as
    /// it is while a pack is being installed or removed.
    pub(crate) fn open(
        index_path: &Path,
        hash: HashKind,
        use_reverse_index: bool,
    ) -> Result<Option<Self>> {
        let Some(index) = Mapped::open(index_path)? else {
            return Ok(None);
        };
        let Some(data) = Mapped::open(&index_path.with_extension("pack"))? else {
            return Ok(None);
        };

        let index = PackIndex::parse(index, hash)?;
        let matches_index = data.len() >= HEADER_LEN + hash.len()
            && data.starts_with(b"PACK")
            && matches!(u32_at(&data, 4), 2 | 3)
            && u32_at(&data, 8) == index.count()
            && data.ends_with(index.pack_checksum());
        if !matches_index {
            return Err(Error::corrupt("it does not match its index"));
        }

        let rev_path = if use_reverse_index {
            Some(index_path.with_extension("rev"))
        } else {
            None
        };
        let reverse_index = ReverseIndex::new(rev_path, hash);
        Ok(Some(Self {
            index_path: index_path.to_owned(),
            data,
            index,
            reverse_index,
            hash,
        }))
    }

    pub(crate) fn count(&self) -> u32 {
        self.index.count()
    }

    pub(crate) fn checksum(&self) -> &[u8] {
        self.index.pack_checksum()
    }

    /// Where the entries end and the checksum starts.
    pub(crate) fn end(&self) -> usize {
        self.data.len() - self.hash.len()
    }

    /// Converts a pack position to an index position.
    #[inline]
    pub(crate) fn index_position(&self, pack_position: u32) -> u32 {
        self.reverse_index
            .index_position(&self.index, pack_position)
    }

    #[inline]
    pub(crate) fn offset(&self, pack_position: u32) -> u64 {
        self.reverse_index.offset(&self.index, pack_position)
    }

    /// Converts an index position to a pack position.
    #[inline]
    pub(crate) fn pack_position(&self, index_position: u32) -> Option<u32> {
        self.reverse_index
            .pack_position(&self.index, index_position)
    }

    /// The pack position of the entry that starts at `offset`.
    #[inline]
    pub(crate) fn position_at(&self, offset: u64) -> Option<u32> {
        self.reverse_index.pack_position_at(&self.index, offset)
    }

    /// Prefetches the index records of the next entries, for a caller that goes through the pack in
    /// order. Those records are scattered over the index. Reading many at once lets their cache
    /// misses overlap, which cannot happen while the entries are processed one by one.
    #[inline]
    pub(crate) fn prefetch(&self, pack_position: u32) {
        const BATCH: u32 = 64;
        if pack_position.is_multiple_of(BATCH) {
            let ahead = pack_position..self.count().min(pack_position + BATCH + 1);
            let touch = |pack_position| {
                self.offset(pack_position) as u32
                    ^ self
                        .index
                        .crc(self.index_position(pack_position))
                        .unwrap_or(0)
            };
            std::hint::black_box(ahead.map(touch).fold(0, u32::wrapping_add));
        }
    }

    /// The range of bytes that an entry takes in the pack, including its header.
    #[inline]
    pub(crate) fn extent(&self, pack_position: u32) -> Result<Range<usize>> {
        let start = self.offset(pack_position);
        let end = if pack_position + 1 < self.count() {
            self.offset(pack_position + 1)
        } else {
            self.end() as u64
        };

        if start < HEADER_LEN as u64 || start >= end || end > self.end() as u64 {
            return Err(Error::corrupt("its offset is outside the pack"));
        }
        Ok(start as usize..end as usize)
    }

    /// Parses the header of the entry at `offset`.
    #[inline]
    pub(crate) fn entry(&self, offset: u64) -> Result<PackEntry<'_>> {
        if !(HEADER_LEN as u64..self.end() as u64).contains(&offset) {
            return Err(Error::corrupt("its offset is outside the pack"));
        }

        let mut stream = &self.data[offset as usize..];
        let header = EntryHeader::take(self.hash, &mut stream)?;
        Ok(PackEntry {
            offset,
            header,
            stream,
        })
    }

    /// The offset of the delta base of `entry`, or `None` if it is not a delta. A stored pack is
    /// never thin, so a base that is not in the pack is an error.
    #[inline]
    pub(crate) fn base_offset(&self, entry: &PackEntry<'_>) -> Result<Option<u64>> {
        let base = match &entry.header.form {
            EntryForm::Whole(_) => return Ok(None),
            EntryForm::OfsDelta(distance) => entry.offset.checked_sub(*distance),
            EntryForm::RefDelta(id) => self.index.find(id).map(|found| self.index.offset(found)),
        };
        match base {
            Some(offset) => Ok(Some(offset)),
            None => Err(Error::corrupt("its delta base is not in the pack")),
        }
    }

    /// Iterates over a delta chain: the entry at `offset`, then its base, and so on to an entry
    /// that is not a delta. A chain that is longer than the pack must be a cycle, and ends with an
    /// error.
    pub(crate) fn chain(&self, offset: u64) -> impl Iterator<Item = Result<PackEntry<'_>>> {
        let mut next = Some(offset);
        let mut steps = 0;
        std::iter::from_fn(move || {
            let offset = next.take()?;
            steps += 1;
            if steps > u64::from(self.count()) {
                return Some(Err(delta_cycle()));
            }

            let entry = match self.entry(offset) {
                Ok(entry) => entry,
                Err(error) => return Some(Err(error)),
            };
            next = match self.base_offset(&entry) {
                Ok(base) => base,
                Err(error) => return Some(Err(error)),
            };
            Some(Ok(entry))
        })
    }
}

pub(crate) fn delta_cycle() -> Error {
    Error::corrupt("its deltas form a cycle")
}
