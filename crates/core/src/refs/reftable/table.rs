//! Reading the refs of one reftable file.

use std::ops::RangeInclusive;

use super::RefRecord;
use super::block::{Block, take_name, u24};
use crate::error::{Error, Result};
use crate::format::{take_offset_varint, u32_at, u64_at};
use crate::hash::{HashKind, ObjectId};
use crate::mapped::Mapped;
use crate::refs::merge::Cursor;
use crate::refs::{Peel, Value};

pub(super) const REF_BLOCK: u8 = b'r';
pub(super) const INDEX_BLOCK: u8 = b'i';
/// After its copy of the header, the footer has five positions and a CRC.
const FOOTER_FIELDS_LEN: usize = 5 * 8 + 4;

pub(in crate::refs) struct Table {
    file: Mapped,
    pub(super) hash: HashKind,
    header_len: usize,
    block_size: usize,
    footer: usize,
    /// Where the top level of the ref index starts, if there is one.
    index: Option<usize>,
}

pub(super) fn malformed() -> Error {
    Error::corrupt("a reftable has a malformed block")
}

impl Table {
    pub(super) fn parse(file: Mapped, hash: HashKind) -> Result<Self> {
        let (header_len, its_hash) = match (file.get(..5), file.get(24..28)) {
            (Some(b"REFT\x01"), _) => (24, HashKind::Sha1),
            (Some(b"REFT\x02"), Some(b"sha1")) => (28, HashKind::Sha1),
            (Some(b"REFT\x02"), Some(b"s256")) => (28, HashKind::Sha256),
            _ => return Err(Error::corrupt("unknown signature, version or hash")),
        };
        if its_hash != hash {
            return Err(Error::corrupt("it uses another hash than the repository"));
        }
        let footer = file
            .len()
            .checked_sub(header_len + FOOTER_FIELDS_LEN)
            .filter(|&footer| {
                let crc = file.len() - 4;
                footer >= header_len
                    && file[footer..].starts_with(&file[..header_len])
                    && crc32fast::hash(&file[footer..crc]) == u32_at(&file, crc)
            });
        let footer = footer.ok_or_else(|| Error::corrupt("bad footer"))?;
        let index =
            Some(u64_at(&file, footer + header_len) as usize).filter(|&position| position != 0);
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
            index_above_first: 0,
        }
    }

    pub(super) fn update_indexes(&self) -> RangeInclusive<u64> {
        u64_at(&self.file, 8)..=u64_at(&self.file, 16)
    }

    /// Its size without the header and the footer.
    pub(super) fn payload_len(&self) -> u64 {
        (self.footer - self.header_len) as u64 + 1
    }

    /// The bytes from the first log block on, and how many of them are the file's header.
    pub(super) fn log_section(&self) -> (&[u8], usize) {
        let start = u64_at(&self.file, self.footer + self.header_len + 24) as usize;
        (
            self.file.get(start..self.footer).unwrap_or_default(),
            if start == 0 { self.header_len } else { 0 },
        )
    }

    pub(super) fn read_all(&self, out: &mut Vec<RefRecord>) -> Result<()> {
        let mut cursor = self.cursor();
        cursor.seek(b"")?;
        while let Some(value) = cursor.value.take() {
            let update_index = self
                .update_indexes()
                .start()
                .saturating_add(cursor.index_above_first);
            out.push(RefRecord {
                name: cursor.name.clone(),
                update_index,
                value,
            });
            cursor.advance()?;
        }
        Ok(())
    }

    /// The ref or index block at `start`, and where the next block starts.
    fn block(&self, start: usize) -> Result<Option<(Block<'_>, usize)>> {
        let skip = if start == 0 { self.header_len } else { 0 };
        let bytes = self.file.get(start..self.footer).unwrap_or_default();
        match bytes.get(skip) {
            Some(&(REF_BLOCK | INDEX_BLOCK)) => {}
            None | Some(b'o' | b'g') => return Ok(None),
            Some(_) => return Err(malformed()),
        }
        let block = Block::parse(bytes, skip).ok_or_else(malformed)?;
        let padded = bytes.get(block.len) == Some(&0);
        Ok(Some((
            block,
            start
                + if padded {
                    block.len.max(self.block_size)
                } else {
                    block.len
                },
        )))
    }

    /// The block at which a search for `name` starts. `None` if every ref is before it.
    fn block_for(&self, name: &[u8]) -> Result<Option<usize>> {
        let Some(mut start) = self.index else {
            return Ok(Some(0));
        };
        // Steps down must go towards the start of the file, which rules out a loop.
        let mut level_end = usize::MAX;
        while let Some((block, next)) = self.block(start)?.filter(|_| start < level_end) {
            if block.kind == REF_BLOCK {
                return Ok(Some(start));
            }
            match child_for(block, name)? {
                Some(child) if child < start => (level_end, start) = (start, child),
                Some(_) => return Err(malformed()),
                None => start = next,
            }
        }
        Ok(None)
    }
}

/// An index record holds the last name of the block that it points to.
fn child_for(block: Block<'_>, name: &[u8]) -> Result<Option<usize>> {
    let mut records = block.records_near(name);
    let mut last_name = Vec::new();
    while !records.is_empty() {
        let child = take_name(&mut records, &mut last_name)
            .and_then(|_| take_offset_varint(&mut records))
            .ok_or_else(malformed)?;
        if last_name.as_slice() >= name {
            return Ok(Some(child as usize));
        }
    }
    Ok(None)
}

pub(super) struct TableCursor<'a> {
    table: &'a Table,
    next_block: Option<usize>,
    records: &'a [u8],
    name: Vec<u8>,
    value: Option<Value>,
    /// The record's update index, less the first of the table.
    index_above_first: u64,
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

    fn take_record(&mut self) -> Option<Value> {
        let records = &mut self.records;
        let record_type = take_name(records, &mut self.name)?;
        self.index_above_first = take_offset_varint(records)?;
        let mut take_id = || {
            records
                .split_off(..self.table.hash.len())
                .map(ObjectId::from_bytes)
        };
        Some(match record_type {
            0 => Value::Deleted,
            1 => Value::Id(take_id()?, Peel::Omitted),
            2 => Value::Id(take_id()?, Peel::To(take_id()?)),
            3 => {
                let len = usize::try_from(take_offset_varint(records)?).ok()?;
                Value::Symbolic(records.split_off(..len)?.to_vec())
            }
            _ => return None,
        })
    }
}

impl Cursor for TableCursor<'_> {
    fn seek(&mut self, name: &[u8]) -> Result<()> {
        self.next_block = self.table.block_for(name)?;
        self.records = self
            .take_block()?
            .map_or(&[], |block| block.records_near(name));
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

    fn record(&self) -> Option<(&[u8], &Value)> {
        Some((&self.name, self.value.as_ref()?))
    }
}
