//! What multi-pack indexes and commit-graphs share: the chunk format of gitformat-chunk(5), and the
//! chain files that list their layers.
//!
//! Every range that [`Chunks`] returns lies within the file.

use std::ops::Range;
use std::path::Path;

use bstr::ByteSlice;

use super::id_table::{FANOUT_LEN, IdTable};
use super::u64_at;
use crate::error::{Error, Result};
use crate::file;
use crate::hash::{HashKind, ObjectId};

/// One record of the table of contents: a four-byte chunk id and a 64-bit offset.
const RECORD_LEN: usize = 12;

/// The id of each chunk, and its range in the file.
pub(super) struct Chunks(Vec<([u8; 4], Range<usize>)>);

impl Chunks {
    /// Parses the table of contents of `count` chunks, which is at `start` in `file`.
    pub(super) fn parse(file: &[u8], hash: HashKind, start: usize, count: u8) -> Result<Self> {
        let bad = || Error::corrupt("bad table of chunks");
        let count = usize::from(count);
        // Each chunk ends where the next record says, so there is one more record than chunks.
        let table = file
            .get(start..start + RECORD_LEN * (count + 1))
            .ok_or_else(bad)?;
        let checksum_start = file.len().saturating_sub(hash.len()) as u64;

        let mut chunks = Vec::with_capacity(count);
        for number in 0..count {
            let record = RECORD_LEN * number;
            let from = u64_at(table, record + 4);
            let to = u64_at(table, record + RECORD_LEN + 4);
            if from > to || to > checksum_start {
                return Err(bad());
            }
            chunks.push((super::array_at(table, record), from as usize..to as usize));
        }
        Ok(Self(chunks))
    }

    pub(super) fn get(&self, name: &[u8; 4]) -> Option<Range<usize>> {
        self.0
            .iter()
            .find(|(found, _)| found == name)
            .map(|(_, range)| range.clone())
    }

    /// Returns where a chunk starts. Fails unless the chunk exists and is `len` bytes long.
    pub(super) fn sized(&self, name: &[u8; 4], len: usize) -> Result<usize> {
        match self.get(name) {
            Some(range) if range.len() == len => Ok(range.start),
            _ => Err(Error::corrupt(format!("bad {} chunk", name.as_bstr()))),
        }
    }

    /// The table of ids, from the OID fanout and OID lookup chunks.
    pub(super) fn id_table(&self, file: &[u8], hash: HashKind) -> Result<IdTable> {
        let ids = self.get(b"OIDL").unwrap_or_default().start;
        let fanout = self.sized(b"OIDF", FANOUT_LEN)?;
        let table = IdTable::new(file, hash, fanout, ids, hash.len())?;
        self.sized(b"OIDL", table.count as usize * hash.len())?;
        Ok(table)
    }
}

/// Reads the checksums of a chain's layers, oldest first. An absent file gives none.
pub(super) fn read_chain(path: &Path, hash: HashKind) -> Result<Vec<ObjectId>> {
    let text = file::read(path)?.unwrap_or_default();
    text.lines()
        .map(|line| {
            ObjectId::from_hex(hash, line).ok_or_else(|| Error::corrupt("bad line in its chain"))
        })
        .collect()
}
