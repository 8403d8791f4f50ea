//! A reachability bitmap (`.bitmap`): for selected commits, the set of objects reachable from each.
//!
//! A file is used only if its checksum is right. The lookup table and the pseudo-merge bitmaps are
//! optional shortcuts, and are ignored.

use std::ops::Range;

use super::{ewah, u32_at};
use crate::error::{Error, Result};
use crate::hash::HashKind;
use crate::mapped::Mapped;
use crate::object::Kind;

/// The signature, the version, the flags and the number of commits.
const HEADER_LEN: usize = 12;
/// A commit's index position, its XOR offset and its flags.
const ENTRY_HEADER_LEN: usize = 6;

/// The flag that says that the pack holds every object that its objects refer to.
const FULL_CLOSURE: u32 = 1;
/// The flag that says that the file ends with a name-hash cache.
const HAS_NAME_HASHES: u32 = 4;

pub(crate) struct BitmapFile {
    file: Mapped,
    /// Where the bitmaps of all commits, trees, blobs and tags are in the file.
    type_bitmaps: [Range<usize>; 4],
    entries: Vec<CommitBitmap>,
    /// Where the name-hash cache starts, if the file has one.
    name_hashes: Option<usize>,
}

struct CommitBitmap {
    commit_index_position: u32,
    /// The earlier entry whose bitmap must be XORed with this one to give the real bitmap.
    xor_with: Option<usize>,
    words: Range<usize>,
}

impl BitmapFile {
    /// `owner` is the checksum of the pack or multi-pack index that the bitmap must belong to, and
    /// `objects` is the number of objects in it.
    pub(crate) fn parse(file: Mapped, hash: HashKind, owner: &[u8], objects: u32) -> Result<Self> {
        if file.len() < HEADER_LEN
            || !file.starts_with(b"BITM\0\x01")
            || u32_at(&file, 4) & FULL_CLOSURE == 0
        {
            return Err(Error::corrupt("unknown signature or version"));
        }
        if !file[HEADER_LEN..].starts_with(owner) {
            return Err(Error::corrupt("it belongs to another pack"));
        }
        if !file.trailer_matches(hash) {
            return Err(Error::corrupt("its checksum is wrong"));
        }
        Self::locate_parts(file, hash, objects).ok_or_else(|| Error::corrupt("it is cut short"))
    }

    fn locate_parts(file: Mapped, hash: HashKind, objects: u32) -> Option<Self> {
        let flags = u32_at(&file, 4);
        let entry_count = u32_at(&file, 8) as usize;

        let mut offset = HEADER_LEN + hash.len();
        let mut take = || ewah::take(&file, &mut offset);
        let type_bitmaps = [take()?, take()?, take()?, take()?];

        let mut entries = Vec::new();
        for number in 0..entry_count {
            let fields = file.get(offset..offset + ENTRY_HEADER_LEN)?;
            offset += ENTRY_HEADER_LEN;
            let xor_with = match fields[4] {
                0 => None,
                xor_offset => Some(number.checked_sub(xor_offset.into())?),
            };
            entries.push(CommitBitmap {
                commit_index_position: u32_at(fields, 0),
                xor_with,
                words: ewah::take(&file, &mut offset)?,
            });
        }

        // The name-hash cache has four bytes for each object, and comes just before the checksum.
        let name_hashes = match file.len().checked_sub(hash.len() + 4 * objects as usize) {
            Some(start) if flags & HAS_NAME_HASHES != 0 && start >= offset => Some(start),
            _ => None,
        };

        // Verifying the checksum made the whole file resident, but most requests read little of it.
        file.release(0..file.len());
        Some(Self {
            file,
            type_bitmaps,
            entries,
            name_hashes,
        })
    }

    /// The index position of each entry's commit, in the order of the entries.
    pub(crate) fn commit_index_positions(&self) -> impl Iterator<Item = u32> {
        self.entries.iter().map(|entry| entry.commit_index_position)
    }

    /// XORs into `bits` the objects that are reachable from the commit of `entry`. Returns `None`
    /// if a bitmap is corrupt.
    pub(crate) fn xor_reachable(&self, entry: usize, bits: &mut [u64]) -> Option<()> {
        let mut next = Some(entry);
        while let Some(number) = next {
            let entry = &self.entries[number];
            ewah::xor_into(&self.file[entry.words.clone()], bits)?;
            next = entry.xor_with;
        }
        Some(())
    }

    /// XORs into `bits` all the objects of one type. Returns `None` if the bitmap is corrupt.
    pub(crate) fn xor_kind(&self, kind: Kind, bits: &mut [u64]) -> Option<()> {
        let words = self.type_bitmaps[kind as usize - 1].clone();
        ewah::xor_into(&self.file[words], bits)
    }

    /// The hash of the path at which an object was found, if the file has a name-hash cache.
    pub(crate) fn name_hash(&self, index_position: u32) -> Option<u32> {
        Some(u32_at(
            &self.file,
            self.name_hashes? + 4 * index_position as usize,
        ))
    }
}
