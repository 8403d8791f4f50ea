//! A multi-pack index (MIDX), or one layer of a chain of them.
//!
//! The file can be too large to verify for a small request. Until [`MultiPackIndex::is_intact`] has
//! returned true, each of its answers is only a hint, which the pack's own index must confirm.

use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::OnceLock;

use super::chunks::{self, Chunks};
use super::id_table::IdTable;
use super::{LARGE_OFFSET_FLAG, u32_at, u64_at};
use crate::error::{Error, Result};
use crate::hash::{HashKind, ObjectId};
use crate::mapped::Mapped;
use crate::text;

const HEADER_LEN: usize = 12;
/// One record of the object offsets chunk: a pack number and a 32-bit offset.
const LOCATION_LEN: usize = 8;

pub(crate) struct MultiPackIndex {
    file: Mapped,
    table: IdTable,
    /// Where the object offsets chunk starts.
    locations: usize,
    large_offsets: Option<Range<usize>>,
    /// Where the reverse index chunk starts. It lists the objects in the order of a bitmap's bits.
    reverse_index: Option<usize>,
    is_intact: OnceLock<bool>,
    /// The `.idx` files of its packs, by pack number.
    pub(crate) pack_names: Vec<PathBuf>,
    pub(crate) checksum: ObjectId,
    pub(crate) bitmap_path: PathBuf,
}

impl MultiPackIndex {
    /// Opens the layers in a `pack` directory, oldest first. A MIDX that is not a chain is one
    /// layer.
    pub(crate) fn open_layers(directory: &Path, hash: HashKind) -> Result<Vec<Self>> {
        if let Some(file) = Mapped::open(&directory.join("multi-pack-index"))? {
            return Ok(vec![Self::parse(file, hash, directory)?]);
        }

        let directory = directory.join("multi-pack-index.d");
        let mut layers = Vec::new();
        for checksum in chunks::read_chain(&directory.join("multi-pack-index-chain"), hash)? {
            let path = directory.join(format!("multi-pack-index-{checksum}.midx"));
            let Some(file) = Mapped::open(&path)? else {
                return Err(Error::corrupt("a layer of its chain is gone"));
            };
            layers.push(Self::parse(file, hash, &directory)?);
        }
        Ok(layers)
    }

    fn parse(file: Mapped, hash: HashKind, directory: &Path) -> Result<Self> {
        let is_supported = file.len() >= HEADER_LEN + hash.len()
            && file.starts_with(b"MIDX")
            && matches!(file[4], 1 | 2)
            && file[5] == hash.format_number();
        if !is_supported {
            return Err(Error::corrupt("unknown signature, version or hash"));
        }
        let chunk_count = file[6];
        let pack_count = u32_at(&file, 8) as usize;

        let chunks = Chunks::parse(&file, hash, HEADER_LEN, chunk_count)?;
        let table = chunks.id_table(&file, hash)?;

        let names = file[chunks.get(b"PNAM").unwrap_or_default()]
            .split(|&byte| byte == 0)
            .filter(|name| !name.is_empty());
        let pack_names: Vec<_> = names
            .map(|name| text::as_path(name).with_extension("idx"))
            .collect();
        if pack_names.len() != pack_count {
            return Err(Error::corrupt("bad list of packs"));
        }

        let checksum = ObjectId::from_bytes(&file[file.len() - hash.len()..]);
        Ok(Self {
            locations: chunks.sized(b"OOFF", LOCATION_LEN * table.count as usize)?,
            large_offsets: chunks.get(b"LOFF"),
            reverse_index: chunks.sized(b"RIDX", 4 * table.count as usize).ok(),
            bitmap_path: directory.join(format!("multi-pack-index-{checksum}.bitmap")),
            is_intact: OnceLock::new(),
            pack_names,
            checksum,
            table,
            file,
        })
    }

    /// The size of the file in bytes, all of which the first call of [`is_intact`](Self::is_intact)
    /// reads.
    pub(crate) fn size(&self) -> usize {
        self.file.len()
    }

    /// Whether the file's checksum is right.
    pub(crate) fn is_intact(&self) -> bool {
        *self
            .is_intact
            .get_or_init(|| self.file.trailer_matches_releasing(self.checksum.kind()))
    }

    pub(crate) fn count(&self) -> u32 {
        self.table.count
    }

    /// Returns the index position of `id` in this layer.
    #[inline]
    pub(crate) fn find(&self, id: &ObjectId) -> Option<u32> {
        self.table.find(&self.file, id)
    }

    pub(crate) fn id(&self, index_position: u32) -> ObjectId {
        self.table.id(&self.file, index_position)
    }

    /// Where an object's record in the object offsets chunk starts.
    #[inline]
    fn location(&self, index_position: u32) -> usize {
        self.locations + LOCATION_LEN * index_position as usize
    }

    /// The number of the pack whose copy of the object the MIDX selects. It may be out of range.
    #[inline]
    pub(crate) fn pack_number(&self, index_position: u32) -> usize {
        u32_at(&self.file, self.location(index_position)) as usize
    }

    /// The object's offset in that pack. Returns `None` if the record is corrupt.
    pub(crate) fn offset(&self, index_position: u32) -> Option<u64> {
        let short = u32_at(&self.file, self.location(index_position) + 4);
        // Without a table of large offsets, all 32 bits are the offset.
        if let Some(chunk) = &self.large_offsets
            && short & LARGE_OFFSET_FLAG != 0
        {
            let start = chunk.start + 8 * (short & !LARGE_OFFSET_FLAG) as usize;
            if start + 8 > chunk.end {
                return None;
            }
            return Some(u64_at(&self.file, start));
        }
        Some(short.into())
    }

    /// The index position of the object that a bit of a bitmap stands for. Both count from the
    /// start of this layer. `earlier_objects` is the number of objects in the layers below.
    pub(crate) fn index_position_of_bit(&self, bit: u32, earlier_objects: u32) -> Option<u32> {
        if bit >= self.count() {
            return None;
        }
        let position_in_chain = u32_at(&self.file, self.reverse_index? + 4 * bit as usize);
        let index_position = position_in_chain.checked_sub(earlier_objects)?;
        if index_position >= self.count() {
            return None;
        }
        Some(index_position)
    }
}
