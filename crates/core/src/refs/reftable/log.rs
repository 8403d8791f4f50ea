//! Reflog entries in reftables.
//!
//! They are kept in log blocks, which are deflated. Compaction copies an entry's bytes as they are, so
//! it loses nothing that git has written.

use super::block::{BLOCK_HEADER_LEN, Block, take_name, u24};
use super::table::{DELETION, Table, malformed};
use crate::error::Result;
use crate::format::zlib::Inflater;
use crate::format::{put_offset_varint, take_offset_varint};
use crate::hash::ObjectId;
use crate::refs::reflog::ReflogEntry;

pub(super) const LOG_BLOCK: u8 = b'g';

/// One reflog entry, or its deletion.
pub(in crate::refs) struct LogRecord {
    /// The ref's name, a NUL, and the update index with its bits flipped, so that newer entries sort first.
    pub(in crate::refs) key: Vec<u8>,
    /// The fields as they are stored. `None` cancels a record of an older table.
    pub(in crate::refs) data: Option<Vec<u8>>,
}

impl LogRecord {
    pub(in crate::refs) fn new(
        name: &[u8],
        update_index: u64,
        old: &ObjectId,
        new: &ObjectId,
        entry: &ReflogEntry,
    ) -> Self {
        let mut data = [old.as_bytes(), new.as_bytes()].concat();
        let put_text = |data: &mut Vec<u8>, text: &[u8]| {
            put_offset_varint(data, text.len() as u64);
            data.extend_from_slice(text);
        };
        put_text(&mut data, &entry.name);
        put_text(&mut data, &entry.email);
        put_offset_varint(&mut data, entry.time);
        // The format's description says minutes, but git reads and writes hhmm.
        data.extend(entry.zone.to_be_bytes());
        put_text(&mut data, format!("{}\n", entry.message).as_bytes());
        Self {
            key: [name, b"\0", &(!update_index).to_be_bytes()].concat(),
            data: Some(data),
        }
    }
}

/// The log records of `tables`, which are newest first, sorted by key. Where several tables have a
/// key, only the newest record is kept.
pub(in crate::refs) fn merged(tables: &[Table]) -> Result<Vec<LogRecord>> {
    let mut records = Vec::new();
    for table in tables {
        read_all(table, &mut records)?;
    }
    records.sort_by(|left, right| left.key.cmp(&right.key));
    records.dedup_by(|older, newer| older.key == newer.key);
    Ok(records)
}

fn read_all(table: &Table, out: &mut Vec<LogRecord>) -> Result<()> {
    let (mut rest, mut skip) = table.log_section();
    let mut inflater = None;
    while let Some(&[LOG_BLOCK, high, middle, low]) = rest.get(skip..skip + BLOCK_HEADER_LEN) {
        let inflater = inflater.get_or_insert_with(Inflater::new);

        // The block's header is stored plain, and the rest is deflated.
        let mut content = rest[..skip + BLOCK_HEADER_LEN].to_vec();
        inflater.restart();
        inflater.finish(
            &rest[skip + BLOCK_HEADER_LEN..],
            u24([high, middle, low]) as u64,
            &mut content,
        )?;

        let mut records = Block::parse(&content, skip)
            .ok_or_else(malformed)?
            .records();
        let mut key = Vec::new();
        while !records.is_empty() {
            let data =
                take_record(&mut records, &mut key, table.hash.len()).ok_or_else(malformed)?;
            out.push(LogRecord {
                key: key.clone(),
                data: data.map(<[u8]>::to_vec),
            });
        }
        rest = &rest[skip + BLOCK_HEADER_LEN + inflater.used() as usize..];
        skip = 0;
    }
    Ok(())
}

/// Reads one record's key into `key`, and returns its data. The outer `None` means that the record
/// is malformed, and the inner one that it is a deletion.
fn take_record<'r>(
    records: &mut &'r [u8],
    key: &mut Vec<u8>,
    hash_len: usize,
) -> Option<Option<&'r [u8]>> {
    if take_name(records, key)? == DELETION {
        return Some(None);
    }
    let start = *records;
    let skip_text = |records: &mut &[u8]| {
        let len = take_offset_varint(records)?;
        records.split_off(..len as usize)?;
        Some(())
    };
    records.split_off(..2 * hash_len)?; // The old and the new id.
    skip_text(records)?; // The committer's name.
    skip_text(records)?; // The committer's email.
    take_offset_varint(records)?; // The time.
    records.split_off(..2)?; // The time zone.
    skip_text(records)?; // The message.
    Some(Some(&start[..start.len() - records.len()]))
}
