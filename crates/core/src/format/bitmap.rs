//! A `.bitmap` file: for some commits, every object that they reach.
//!
//! The lookup table and pseudo-merges are optional shortcuts, and are passed over.

use std::ops::Range;

use super::{ewah, u32_at};
use crate::error::{Error, Result};
use crate::hash::HashKind;
use crate::mapped::Mapped;
use crate::object::Kind;

const FULL_CLOSURE: u32 = 1;
const NAME_HASHES: u32 = 4;

pub(crate) struct BitmapFile {
    file: Mapped,
    kinds: [Range<usize>; 4],
    entries: Vec<Entry>,
    name_hashes: Option<usize>,
}

struct Entry {
    commit_row: u32,
    /// The earlier entry that this one is stored as a difference from.
    xor_with: Option<usize>,
    words: Range<usize>,
}

impl BitmapFile {
    /// `owner` is the checksum of the pack or multi-pack index, which has `objects` rows.
    pub(crate) fn parse(file: Mapped, hash: HashKind, owner: &[u8], objects: u32) -> Result<Self> {
        if file.len() < 12
            || !file.starts_with(b"BITM\0\x01")
            || u32_at(&file, 4) & FULL_CLOSURE == 0
        {
            return Err(Error::corrupt("unknown signature or version"));
        }
        if !file[12..].starts_with(owner) {
            return Err(Error::corrupt("it belongs to another pack"));
        }
        if !hash.trailer_matches(&file) {
            return Err(Error::corrupt("its checksum is wrong"));
        }
        Self::locate_parts(file, hash, objects).ok_or_else(|| Error::corrupt("it is cut short"))
    }

    fn locate_parts(file: Mapped, hash: HashKind, objects: u32) -> Option<Self> {
        let mut place = 12 + hash.len();
        let mut take = || ewah::take(&file, &mut place);
        let kinds = [take()?, take()?, take()?, take()?];
        let mut entries = Vec::new();
        for number in 0..u32_at(&file, 8) as usize {
            let fields = file.get(place..place + 6)?;
            let xor_with = if fields[4] == 0 {
                None
            } else {
                Some(number.checked_sub(fields[4].into())?)
            };
            place += 6;
            entries.push(Entry {
                commit_row: u32_at(fields, 0),
                xor_with,
                words: ewah::take(&file, &mut place)?,
            });
        }
        let name_hashes = file.len().checked_sub(hash.len() + 4 * objects as usize);
        let name_hashes =
            name_hashes.filter(|&start| u32_at(&file, 4) & NAME_HASHES != 0 && start >= place);
        // The checksum has brought in all of it, and most requests read little.
        file.release(0..file.len());
        Some(Self {
            file,
            kinds,
            entries,
            name_hashes,
        })
    }

    /// The index row of each entry's commit.
    pub(crate) fn commit_rows(&self) -> impl Iterator<Item = u32> {
        self.entries.iter().map(|entry| entry.commit_row)
    }

    /// Flips in `bits` what the commit of `entry` reaches.
    pub(crate) fn xor_reachable(&self, entry: usize, bits: &mut [u64]) -> Option<()> {
        std::iter::successors(Some(entry), |&entry| self.entries[entry].xor_with).try_for_each(
            |entry| ewah::xor_into(&self.file[self.entries[entry].words.clone()], bits),
        )
    }

    /// Flips in `bits` every object of `kind`.
    pub(crate) fn xor_kind(&self, kind: Kind, bits: &mut [u64]) -> Option<()> {
        ewah::xor_into(&self.file[self.kinds[kind as usize - 1].clone()], bits)
    }

    pub(crate) fn name_hash(&self, row: u32) -> Option<u32> {
        Some(u32_at(&self.file, self.name_hashes? + 4 * row as usize))
    }
}
