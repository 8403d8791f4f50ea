//! A pack index (`.idx`), in version 1 or 2. It maps an object's id to its offset in the pack.
//!
//! Parsing checks the sizes of the tables, but not the file's checksum, so an offset may be wrong.

use super::id_table::{FANOUT_LEN, IdTable};
use super::{LARGE_OFFSET_FLAG, u32_at, u64_at};
use crate::error::{Error, Result};
use crate::hash::{HashKind, ObjectId};
use crate::mapped::Mapped;

/// The signature and the version number. A version 1 index has no header.
const V2_HEADER_LEN: usize = 8;

pub(crate) struct PackIndex {
    file: Mapped,
    table: IdTable,
    layout: IndexLayout,
    /// Where the pack's checksum starts. The index's own checksum follows it.
    trailer: usize,
    hash: HashKind,
}

enum IndexLayout {
    /// One table, in which each record is a 32-bit offset and an id.
    Version1,
    /// Separate tables after the ids. Each field says where its table starts.
    Version2 {
        crcs: usize,
        offsets: usize,
        large_offsets: usize,
    },
}

impl PackIndex {
    pub(super) fn parse(file: Mapped, hash: HashKind) -> Result<Self> {
        let table;
        let layout;
        let tables_end;
        if file.starts_with(b"\xfftOc") {
            if !file[4..].starts_with(&2u32.to_be_bytes()) {
                return Err(Error::corrupt("its index has an unknown version"));
            }
            let ids = V2_HEADER_LEN + FANOUT_LEN;
            table = IdTable::new(&file, hash, V2_HEADER_LEN, ids, hash.len())?;

            let count = table.count as usize;
            let crcs = ids + count * hash.len();
            let offsets = crcs + 4 * count;
            tables_end = offsets + 4 * count;
            layout = IndexLayout::Version2 {
                crcs,
                offsets,
                large_offsets: tables_end,
            };
        } else {
            let record_len = 4 + hash.len();
            table = IdTable::new(&file, hash, 0, FANOUT_LEN + 4, record_len)?;
            tables_end = FANOUT_LEN + table.count as usize * record_len;
            layout = IndexLayout::Version1;
        }

        let trailer = file.len() - 2 * hash.len();
        if trailer < tables_end {
            return Err(Error::corrupt("its index is cut short"));
        }
        Ok(Self {
            file,
            table,
            layout,
            trailer,
            hash,
        })
    }

    pub(crate) fn count(&self) -> u32 {
        self.table.count
    }

    pub(super) fn pack_checksum(&self) -> &[u8] {
        &self.file[self.trailer..][..self.hash.len()]
    }

    /// Returns the index position of `id`.
    #[inline]
    pub(crate) fn find(&self, id: &ObjectId) -> Option<u32> {
        self.table.find(&self.file, id)
    }

    pub(crate) fn id(&self, index_position: u32) -> ObjectId {
        self.table.id(&self.file, index_position)
    }

    /// Where an object's entry starts in the pack. A corrupt reference to the table of large
    /// offsets gives `u64::MAX`, which lies outside any pack.
    #[inline]
    pub(crate) fn offset(&self, index_position: u32) -> u64 {
        match self.layout {
            IndexLayout::Version1 => {
                let record_len = 4 + self.hash.len();
                u32_at(
                    &self.file,
                    FANOUT_LEN + index_position as usize * record_len,
                )
                .into()
            }
            IndexLayout::Version2 {
                offsets,
                large_offsets,
                ..
            } => {
                let short = u32_at(&self.file, offsets + 4 * index_position as usize);
                if short & LARGE_OFFSET_FLAG == 0 {
                    return short.into();
                }

                let start = large_offsets + 8 * (short & !LARGE_OFFSET_FLAG) as usize;
                if start + 8 <= self.trailer {
                    u64_at(&self.file, start)
                } else {
                    u64::MAX
                }
            }
        }
    }

    /// The CRC-32 of an object's whole entry in the pack. A version 1 index has none.
    #[inline]
    pub(crate) fn crc(&self, index_position: u32) -> Option<u32> {
        let IndexLayout::Version2 { crcs, .. } = self.layout else {
            return None;
        };
        Some(u32_at(&self.file, crcs + 4 * index_position as usize))
    }
}
