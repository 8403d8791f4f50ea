//! A multi-pack index, or one layer of a chain of them.
//!
//! It can be too large to check for a small request. Until [`MultiIndex::is_intact`] has said so,
//! each of its answers is a hint that must be confirmed elsewhere.

use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::OnceLock;

use super::chunks::{self, Chunks};
use super::id_table::IdTable;
use super::{u32_at, u64_at};
use crate::error::{Error, Result};
use crate::hash::{HashKind, ObjectId};
use crate::mapped::Mapped;
use crate::text;

const HEADER_LEN: usize = 12;

pub(crate) struct MultiIndex {
    file: Mapped,
    table: IdTable,
    locations: usize,
    large_offsets: Option<Range<usize>>,
    bit_order: Option<usize>,
    is_intact: OnceLock<bool>,
    /// The `.idx` files of its packs, by pack number.
    pub(crate) pack_names: Vec<PathBuf>,
    pub(crate) checksum: ObjectId,
    pub(crate) bitmap_path: PathBuf,
}

impl MultiIndex {
    /// The layers in a `pack` directory, oldest first. A plain index is a single layer.
    pub(crate) fn open_layers(directory: &Path, hash: HashKind) -> Result<Vec<Self>> {
        if let Some(file) = Mapped::open(&directory.join("multi-pack-index"))? {
            return Ok(vec![Self::parse(file, hash, directory)?]);
        }
        let directory = directory.join("multi-pack-index.d");
        let open = |checksum: ObjectId| {
            let file = Mapped::open(&directory.join(format!("multi-pack-index-{checksum}.midx")))?;
            Self::parse(
                file.ok_or_else(|| Error::corrupt("a layer of its chain is gone"))?,
                hash,
                &directory,
            )
        };
        chunks::read_chain(&directory.join("multi-pack-index-chain"), hash)?
            .into_iter()
            .map(open)
            .collect()
    }

    fn parse(file: Mapped, hash: HashKind, directory: &Path) -> Result<Self> {
        let known = file.len() >= HEADER_LEN + hash.len()
            && matches!(file[..], [b'M', b'I', b'D', b'X', 1 | 2, number, ..] if number == hash.format_number());
        if !known {
            return Err(Error::corrupt("unknown signature, version or hash"));
        }
        let chunks = Chunks::parse(&file, hash, HEADER_LEN, file[6])?;
        let table = chunks.id_table(&file, hash)?;
        let names = file[chunks.get(b"PNAM").unwrap_or_default()]
            .split(|&byte| byte == 0)
            .filter(|name| !name.is_empty());
        let pack_names: Vec<_> = names
            .map(|name| text::as_path(name).with_extension("idx"))
            .collect();
        if pack_names.len() != u32_at(&file, 8) as usize {
            return Err(Error::corrupt("bad list of packs"));
        }
        let checksum = ObjectId::from_bytes(&file[file.len() - hash.len()..]);
        Ok(Self {
            locations: chunks.sized(b"OOFF", 8 * table.count as usize)?,
            large_offsets: chunks.get(b"LOFF"),
            bit_order: chunks.sized(b"RIDX", 4 * table.count as usize).ok(),
            bitmap_path: directory.join(format!("multi-pack-index-{checksum}.bitmap")),
            is_intact: OnceLock::new(),
            pack_names,
            checksum,
            table,
            file,
        })
    }

    /// Its size in bytes, all of which [`is_intact`](Self::is_intact) reads the first time.
    pub(crate) fn size(&self) -> usize {
        self.file.len()
    }

    pub(crate) fn is_intact(&self) -> bool {
        *self
            .is_intact
            .get_or_init(|| self.file.is_sealed(self.checksum.kind()))
    }

    pub(crate) fn count(&self) -> u32 {
        self.table.count
    }

    #[inline]
    pub(crate) fn find(&self, id: &ObjectId) -> Option<u32> {
        self.table.find(&self.file, id)
    }

    pub(crate) fn id(&self, row: u32) -> ObjectId {
        self.table.id(&self.file, row)
    }

    /// The number of the pack whose copy of the object counts. It is not checked.
    #[inline]
    pub(crate) fn pack_number(&self, row: u32) -> usize {
        u32_at(&self.file, self.locations + 8 * row as usize) as usize
    }

    pub(crate) fn offset(&self, row: u32) -> Option<u64> {
        let short = u32_at(&self.file, self.locations + 8 * row as usize + 4);
        match &self.large_offsets {
            Some(chunk) if short >> 31 == 1 => {
                let place = chunk.start + 8 * (short & 0x7fff_ffff) as usize;
                (place + 8 <= chunk.end).then(|| u64_at(&self.file, place))
            }
            _ => Some(short.into()),
        }
    }

    /// The row of the object that this layer's `bit` stands for in a bitmap.
    /// `earlier_objects` is the number of objects in the layers below.
    pub(crate) fn row_of_bit(&self, bit: u32, earlier_objects: u32) -> Option<u32> {
        let row = u32_at(
            &self.file,
            self.bit_order.filter(|_| bit < self.count())? + 4 * bit as usize,
        );
        row.checked_sub(earlier_objects)
            .filter(|&row| row < self.count())
    }
}
