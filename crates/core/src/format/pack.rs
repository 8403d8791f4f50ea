//! One pack with its index.

use std::ops::Range;
use std::path::{Path, PathBuf};

use super::entry::{EntryHeader, Form};
use super::index::PackIndex;
use super::order::PackOrder;
use super::u32_at;
use crate::error::{Error, Result};
use crate::hash::HashKind;
use crate::mapped::Mapped;

pub(crate) const HEADER_LEN: usize = 12;

pub(crate) fn header(count: u32) -> [u8; HEADER_LEN] {
    let mut header = *b"PACK\0\0\0\x02....";
    header[8..].copy_from_slice(&count.to_be_bytes());
    header
}

/// Both files stay mapped, so a repack that deletes them does not disturb us, and no
/// descriptor stays open.
pub(crate) struct Pack {
    pub(crate) index_path: PathBuf,
    pub(crate) data: Mapped,
    pub(crate) index: PackIndex,
    order: PackOrder,
    hash: HashKind,
}

pub(crate) struct Entry<'p> {
    pub(crate) offset: u64,
    pub(crate) header: EntryHeader,
    /// From the start of its zlib stream to the end of the pack.
    pub(crate) stream: &'p [u8],
}

impl Pack {
    /// `None` if either file is absent, as it is while a pack is installed or removed.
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
        let belongs = data.len() >= HEADER_LEN + hash.len()
            && data.starts_with(b"PACK")
            && matches!(u32_at(&data, 4), 2 | 3)
            && u32_at(&data, 8) == index.count()
            && data.ends_with(index.pack_checksum());
        if !belongs {
            return Err(Error::corrupt("it does not match its index"));
        }
        let order = PackOrder::new(
            use_reverse_index.then(|| index_path.with_extension("rev")),
            hash,
        );
        Ok(Some(Self {
            index_path: index_path.to_owned(),
            data,
            index,
            order,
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

    #[inline]
    pub(crate) fn row(&self, position: u32) -> u32 {
        self.order.row(&self.index, position)
    }

    #[inline]
    pub(crate) fn offset(&self, position: u32) -> u64 {
        self.order.offset(&self.index, position)
    }

    #[inline]
    pub(crate) fn position_of_row(&self, row: u32) -> Option<u32> {
        self.order.position_of_row(&self.index, row)
    }

    #[inline]
    pub(crate) fn position_at(&self, offset: u64) -> Option<u32> {
        self.order.position_at(&self.index, offset)
    }

    /// Rows lie anywhere in the index. Touching those of many entries in one go lets the waits
    /// for memory overlap, which they cannot while each entry is being worked on.
    #[inline]
    pub(crate) fn look_ahead(&self, position: u32) {
        const STRETCH: u32 = 64;
        if position.is_multiple_of(STRETCH) {
            let ahead = position..self.count().min(position + STRETCH + 1);
            let touch = |position| {
                self.offset(position) as u32 ^ self.index.crc(self.row(position)).unwrap_or(0)
            };
            std::hint::black_box(ahead.map(touch).fold(0, u32::wrapping_add));
        }
    }

    /// The bytes that the entry at `position` takes, its header included.
    #[inline]
    pub(crate) fn extent(&self, position: u32) -> Result<Range<usize>> {
        let start = self.offset(position);
        let end = if position + 1 < self.count() {
            self.offset(position + 1)
        } else {
            self.end() as u64
        };
        if start < HEADER_LEN as u64 || start >= end || end > self.end() as u64 {
            return Err(Error::corrupt("its offset is outside the pack"));
        }
        Ok(start as usize..end as usize)
    }

    #[inline]
    pub(crate) fn entry(&self, offset: u64) -> Result<Entry<'_>> {
        if !(HEADER_LEN as u64..self.end() as u64).contains(&offset) {
            return Err(Error::corrupt("its offset is outside the pack"));
        }
        let mut stream = &self.data[offset as usize..];
        let header = EntryHeader::take(self.hash, &mut stream)?;
        Ok(Entry {
            offset,
            header,
            stream,
        })
    }

    /// The offset of the entry that `entry` is a delta on. A stored pack holds all its bases.
    #[inline]
    pub(crate) fn base_offset(&self, entry: &Entry<'_>) -> Result<Option<u64>> {
        let base = match &entry.header.form {
            Form::Whole(_) => return Ok(None),
            Form::DeltaBack(distance) => entry.offset.checked_sub(*distance),
            Form::DeltaOn(id) => self.index.find(id).map(|row| self.index.offset(row)),
        };
        base.map(Some)
            .ok_or_else(|| Error::corrupt("its delta base is not in the pack"))
    }

    /// The entry at `offset`, then its base, and so on down to a whole object.
    pub(crate) fn chain(&self, offset: u64) -> impl Iterator<Item = Result<Entry<'_>>> {
        let mut next = Some(offset);
        let mut steps = 0;
        std::iter::from_fn(move || {
            let offset = next.take()?;
            steps += 1;
            if steps > u64::from(self.count()) {
                return Some(Err(delta_cycle()));
            }
            Some(self.entry(offset).and_then(|entry| {
                next = self.base_offset(&entry)?;
                Ok(entry)
            }))
        })
    }
}

pub(crate) fn delta_cycle() -> Error {
    Error::corrupt("its deltas form a cycle")
}
