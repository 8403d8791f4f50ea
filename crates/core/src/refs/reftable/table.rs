//! Reading the refs of one reftable file.
//!
//! The file is a header, ref blocks and their index, object blocks, log blocks, and a footer. Only
//! the footer has a checksum, so every length and position in a block is checked before it is used.

use std::ops::RangeInclusive;

use super::RefRecord;
use super::block::{Block, take_name, u24};
use super::log::LOG_BLOCK;
use crate::error::{Error, Result};
use crate::format::{take_offset_varint, u32_at, u64_at};
use crate::hash::{HashKind, ObjectId};
use crate::mapped::Mapped;
use crate::refs::merge::Cursor;
use crate::refs::{Peel, RefValue};

pub(super) const REF_BLOCK: u8 = b'r';
pub(super) const INDEX_BLOCK: u8 = b'i';
const OBJECT_BLOCK: u8 = b'o';

// The value types of ref records.
pub(super) const DELETION: u8 = 0;
pub(super) const ONE_ID: u8 = 1;
pub(super) const ID_AND_PEELED: u8 = 2;
pub(super) const SYMBOLIC: u8 = 3;

// Offsets in the header.
const MIN_UPDATE_INDEX_AT: usize = 8;
const MAX_UPDATE_INDEX_AT: usize = 16;

/// After its copy of the header, the footer has five positions and a CRC.
const FOOTER_FIELDS_LEN: usize = 5 * 8 + 4;
/// The position of the log blocks is the fourth of the five.
const LOG_POSITION_AT: usize = 3 * 8;

/// A mapped table whose header and footer have been checked.
pub(in crate::refs) struct Table {
    file: Mapped,
    pub(super) hash: HashKind,
    header_len: usize,
    block_size: usize,
    /// Where the footer starts.
    footer: usize,
    /// Where the top level of the ref index starts, if there is one.
    index: Option<usize>,
}

pub(super) fn malformed() -> Error {
    Error::corrupt("a reftable has a malformed block")
}

/// Where the footer starts, if it repeats the header and has the right CRC.
fn find_footer(file: &[u8], header_len: usize) -> Option<usize> {
    let footer = file.len().checked_sub(header_len + FOOTER_FIELDS_LEN)?;
    let crc = file.len() - 4;
    let is_intact = footer >= header_len
        && file[footer..].starts_with(&file[..header_len])
        && crc32fast::hash(&file[footer..crc]) == u32_at(file, crc);
    if is_intact { Some(footer) } else { None }
}

impl Table {
    pub(super) fn parse(file: Mapped, hash: HashKind) -> Result<Self> {
        let (header_len, table_hash) = match (file.get(..5), file.get(24..28)) {
            (Some(b"REFT\x01"), _) => (24, HashKind::Sha1),
            (Some(b"REFT\x02"), Some(b"sha1")) => (28, HashKind::Sha1),
            (Some(b"REFT\x02"), Some(b"s256")) => (28, HashKind::Sha256),
            _ => return Err(Error::corrupt("unknown signature, version or hash")),
        };
        if table_hash != hash {
            return Err(Error::corrupt("it uses another hash than the repository"));
        }

        let footer = find_footer(&file, header_len).ok_or_else(|| Error::corrupt("bad footer"))?;
        let index = match u64_at(&file, footer + header_len) as usize {
            0 => None,
            position => Some(position),
        };
        Ok(Self {
            block_size: u24([file[5], file[6], file[7]]),
            file,
            hash,
            header_len,
            footer,
            index,
        })
    }

    pub(super) fn cursor(&self) -> TableCursor<'_> {
        TableCursor {
            table: self,
            next_block: None,
            records: &[],
            name: Vec::new(),
            value: None,
            update_index_delta: 0,
        }
    }

    pub(super) fn update_indexes(&self) -> RangeInclusive<u64> {
        u64_at(&self.file, MIN_UPDATE_INDEX_AT)..=u64_at(&self.file, MAX_UPDATE_INDEX_AT)
    }

    /// The size that compaction goes by: the bytes between the header and the footer, plus one, so
    /// that it is never zero.
    pub(super) fn payload_len(&self) -> u64 {
        (self.footer - self.header_len) as u64 + 1
    }

    /// The bytes from the first log block on, and how many of them are the file's header.
    pub(super) fn log_section(&self) -> (&[u8], usize) {
        let start = u64_at(&self.file, self.footer + self.header_len + LOG_POSITION_AT) as usize;
        let bytes = self.file.get(start..self.footer).unwrap_or_default();
        let skip = if start == 0 { self.header_len } else { 0 };
        (bytes, skip)
    }

    /// Appends all ref records to `out`, deletions included.
    pub(super) fn read_all(&self, out: &mut Vec<RefRecord>) -> Result<()> {
        let mut cursor = self.cursor();
        cursor.seek(b"")?;
        while let Some(value) = cursor.value.take() {
            let update_index = self
                .update_indexes()
                .start()
                .saturating_add(cursor.update_index_delta);
            out.push(RefRecord {
                name: cursor.name.clone(),
                update_index,
                value,
            });
            cursor.advance()?;
        }
        Ok(())
    }

    /// The ref or index block at `start`, and where the next block starts. Returns `None` past the
    /// last such block.
    fn block(&self, start: usize) -> Result<Option<(Block<'_>, usize)>> {
        let skip = if start == 0 { self.header_len } else { 0 };
        let bytes = self.file.get(start..self.footer).unwrap_or_default();
        match bytes.get(skip) {
            Some(&(REF_BLOCK | INDEX_BLOCK)) => {}
            None | Some(&(OBJECT_BLOCK | LOG_BLOCK)) => return Ok(None),
            Some(_) => return Err(malformed()),
        }
        let block = Block::parse(bytes, skip).ok_or_else(malformed)?;

        // Padding is optional. No block starts with a zero, so a zero here is padding.
        let is_padded = bytes.get(block.len) == Some(&0);
        let len = if is_padded {
            block.len.max(self.block_size)
        } else {
            block.len
        };
        Ok(Some((block, start + len)))
    }

    /// The position of the ref block at which a search for `name` starts. Returns `None` if the
    /// index shows that every ref sorts before `name`.
    fn block_for(&self, name: &[u8]) -> Result<Option<usize>> {
        let Some(mut start) = self.index else {
            return Ok(Some(0));
        };

        // A block's children are before it in the file. Insisting on that rules out a loop in a
        // corrupt index.
        let mut level_end = usize::MAX;
        while let Some((block, next)) = self.block(start)?
            && start < level_end
        {
            if block.kind == REF_BLOCK {
                return Ok(Some(start));
            }
            match child_for(block, name)? {
                Some(child) if child < start => {
                    level_end = start;
                    start = child;
                }
                Some(_) => return Err(malformed()),
                None => start = next,
            }
        }
        Ok(None)
    }
}

/// The position of the first block in the index `block` that can hold `name`. An index record has
/// the last name of the block that it points to.
fn child_for(block: Block<'_>, name: &[u8]) -> Result<Option<usize>> {
    let mut records = block.records_near(name);
    let mut last_name = Vec::new();
    while !records.is_empty() {
        take_name(&mut records, &mut last_name).ok_or_else(malformed)?;
        let child = take_offset_varint(&mut records).ok_or_else(malformed)?;
        if last_name.as_slice() >= name {
            return Ok(Some(child as usize));
        }
    }
    Ok(None)
}

pub(super) struct TableCursor<'a> {
    table: &'a Table,
    next_block: Option<usize>,
    /// The records of the current block that follow the current one.
    records: &'a [u8],
    name: Vec<u8>,
    value: Option<RefValue>,
    /// The current record's update index, minus the table's lowest.
    update_index_delta: u64,
}

impl<'a> TableCursor<'a> {
    fn take_block(&mut self) -> Result<Option<Block<'a>>> {
        let Some(start) = self.next_block.take() else {
            return Ok(None);
        };
        let Some((block, next)) = self
            .table
            .block(start)?
            .filter(|(block, _)| block.kind == REF_BLOCK)
        else {
            return Ok(None);
        };
        self.next_block = Some(next);
        Ok(Some(block))
    }

    /// Returns `None` if the record is malformed.
    fn take_record(&mut self) -> Option<RefValue> {
        let records = &mut self.records;
        let value_type = take_name(records, &mut self.name)?;
        self.update_index_delta = take_offset_varint(records)?;
        let mut take_id = || {
            records
                .split_off(..self.table.hash.len())
                .map(ObjectId::from_bytes)
        };
        Some(match value_type {
            DELETION => RefValue::Deleted,
            ONE_ID => RefValue::Id(take_id()?, Peel::Omitted),
            ID_AND_PEELED => RefValue::Id(take_id()?, Peel::To(take_id()?)),
            SYMBOLIC => {
                let len = usize::try_from(take_offset_varint(records)?).ok()?;
                RefValue::Symbolic(records.split_off(..len)?.to_vec())
            }
            _ => return None,
        })
    }
}

impl Cursor for TableCursor<'_> {
    fn seek(&mut self, name: &[u8]) -> Result<()> {
        self.next_block = self.table.block_for(name)?;
        self.records = match self.take_block()? {
            Some(block) => block.records_near(name),
            None => &[],
        };
        self.advance()?;
        while self.value.is_some() && self.name.as_slice() < name {
            self.advance()?;
        }
        Ok(())
    }

    fn advance(&mut self) -> Result<()> {
        self.value = None;
        while self.records.is_empty() {
            let Some(block) = self.take_block()? else {
                return Ok(());
            };
            self.records = block.records();
        }
        self.value = Some(self.take_record().ok_or_else(malformed)?);
        Ok(())
    }

    fn record(&self) -> Option<(&[u8], &RefValue)> {
        Some((&self.name, self.value.as_ref()?))
    }
}
