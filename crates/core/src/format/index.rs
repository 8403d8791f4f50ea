//! A pack's `.idx` file, versions 1 and 2. A *row* is an object's place in id order.

use super::id_table::{FANOUT_LEN, IdTable};
use super::{u32_at, u64_at};
use crate::error::{Error, Result};
use crate::hash::{HashKind, ObjectId};
use crate::mapped::Mapped;

pub(crate) struct PackIndex {
    file: Mapped,
    table: IdTable,
    layout: Layout,
    trailer: usize,
    hash: HashKind,
}

enum Layout {
    /// Each row is an offset and an id.
    Interleaved,
    Columns {
        crcs: usize,
        offsets: usize,
        large_offsets: usize,
    },
}

impl PackIndex {
    pub(super) fn parse(file: Mapped, hash: HashKind) -> Result<Self> {
        let (table, layout, end);
        if file.starts_with(b"\xfftOc") {
            if !file[4..].starts_with(&2u32.to_be_bytes()) {
                return Err(Error::corrupt("its index has an unknown version"));
            }
            table = IdTable::new(&file, hash, 8, 8 + FANOUT_LEN, hash.len())?;
            let count = table.count as usize;
            let crcs = 8 + FANOUT_LEN + count * hash.len();
            end = crcs + 8 * count;
            layout = Layout::Columns {
                crcs,
                offsets: crcs + 4 * count,
                large_offsets: end,
            };
        } else {
            table = IdTable::new(&file, hash, 0, FANOUT_LEN + 4, 4 + hash.len())?;
            end = FANOUT_LEN + table.count as usize * (4 + hash.len());
            layout = Layout::Interleaved;
        }
        let trailer = file.len() - 2 * hash.len();
        if trailer < end {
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

    #[inline]
    pub(crate) fn find(&self, id: &ObjectId) -> Option<u32> {
        self.table.find(&self.file, id)
    }

    pub(crate) fn id(&self, row: u32) -> ObjectId {
        self.table.id(&self.file, row)
    }

    /// Where the row's entry starts in the pack. A damaged row gives an offset that no pack has.
    #[inline]
    pub(crate) fn offset(&self, row: u32) -> u64 {
        match self.layout {
            Layout::Interleaved => u32_at(
                &self.file,
                FANOUT_LEN + row as usize * (4 + self.hash.len()),
            )
            .into(),
            Layout::Columns {
                offsets,
                large_offsets,
                ..
            } => {
                let short = u32_at(&self.file, offsets + 4 * row as usize);
                if short >> 31 == 0 {
                    return short.into();
                }
                let place = large_offsets + 8 * (short & 0x7fff_ffff) as usize;
                if place + 8 <= self.trailer {
                    u64_at(&self.file, place)
                } else {
                    u64::MAX
                }
            }
        }
    }

    /// The CRC-32 of the row's whole entry. Version 1 has none.
    #[inline]
    pub(crate) fn crc(&self, row: u32) -> Option<u32> {
        let Layout::Columns { crcs, .. } = self.layout else {
            return None;
        };
        Some(u32_at(&self.file, crcs + 4 * row as usize))
    }
}
