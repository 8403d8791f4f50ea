//! The table of contents of multi-pack indexes and commit-graphs, and their chain files.

use std::ops::Range;
use std::path::Path;

use bstr::ByteSlice;

use super::id_table::{FANOUT_LEN, IdTable};
use super::u64_at;
use crate::error::{Error, Result};
use crate::file;
use crate::hash::{HashKind, ObjectId};

pub(super) struct Chunks(Vec<([u8; 4], Range<usize>)>);

impl Chunks {
    pub(super) fn parse(file: &[u8], hash: HashKind, start: usize, count: u8) -> Result<Self> {
        let bad = || Error::corrupt("bad table of chunks");
        let table = file
            .get(start..start + 12 * (usize::from(count) + 1))
            .ok_or_else(bad)?;
        let limit = file.len().saturating_sub(hash.len()) as u64;
        let chunk = |row: usize| {
            let from = u64_at(table, row + 4);
            let to = u64_at(table, row + 16);
            (from <= to && to <= limit)
                .then(|| (super::array_at(table, row), from as usize..to as usize))
                .ok_or_else(bad)
        };
        (0..usize::from(count))
            .map(|number| chunk(12 * number))
            .collect::<Result<_>>()
            .map(Self)
    }

    pub(super) fn get(&self, name: &[u8; 4]) -> Option<Range<usize>> {
        self.0
            .iter()
            .find(|(found, _)| found == name)
            .map(|(_, range)| range.clone())
    }

    /// Where a chunk starts that must be `len` bytes long.
    pub(super) fn sized(&self, name: &[u8; 4], len: usize) -> Result<usize> {
        let chunk = self.get(name).filter(|range| range.len() == len);
        chunk
            .map(|range| range.start)
            .ok_or_else(|| Error::corrupt(format!("bad {} chunk", name.as_bstr())))
    }

    pub(super) fn id_table(&self, file: &[u8], hash: HashKind) -> Result<IdTable> {
        let ids = self.get(b"OIDL").unwrap_or_default().start;
        let table = IdTable::new(
            file,
            hash,
            self.sized(b"OIDF", FANOUT_LEN)?,
            ids,
            hash.len(),
        )?;
        self.sized(b"OIDL", table.count as usize * hash.len())?;
        Ok(table)
    }
}

/// The checksums of a chain's layers, oldest first. Empty if there is no chain.
pub(super) fn read_chain(path: &Path, hash: HashKind) -> Result<Vec<ObjectId>> {
    let text = file::read(path)?.unwrap_or_default();
    text.lines()
        .map(|line| {
            ObjectId::from_hex(hash, line).ok_or_else(|| Error::corrupt("bad line in its chain"))
        })
        .collect()
}
