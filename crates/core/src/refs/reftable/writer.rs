//! Writing one reftable, in memory.
//!
//! The table gets no object blocks, which map ids back to refs and which the format makes optional.

use std::ops::RangeInclusive;

use super::block::{BLOCK_HEADER_LEN, RESTART_LEN, VALUE_TYPE_BITS};
use super::log::{LOG_BLOCK, LogRecord};
use super::table::{DELETION, ID_AND_PEELED, INDEX_BLOCK, ONE_ID, REF_BLOCK, SYMBOLIC};
use super::{RefRecord, WriteOptions};
use crate::error::{Error, Result};
use crate::format::put_offset_varint;
use crate::format::zlib::Deflater;
use crate::hash::HashKind;
use crate::refs::{Peel, RefValue};

/// The last key of each block of a section, and where the block starts.
type BlockIndex = Vec<(Vec<u8>, usize)>;

/// Returns the content of a table for the update indexes `indexes`. `refs` must be sorted by name,
/// and `logs` by key.
pub(in crate::refs) fn write(
    hash: HashKind,
    options: &WriteOptions,
    indexes: RangeInclusive<u64>,
    refs: &[RefRecord],
    logs: &[LogRecord],
) -> Result<Vec<u8>> {
    let (version, hash_id): (u8, &[u8]) = match hash {
        HashKind::Sha1 => (1, b""),
        HashKind::Sha256 => (2, b"s256"),
    };
    let header = [
        b"REFT",
        &[version][..],
        &u24_bytes(options.block_size),
        &indexes.start().to_be_bytes(),
        &indexes.end().to_be_bytes(),
        hash_id,
    ]
    .concat();
    let mut writer = TableWriter {
        file: header.clone(),
        header_len: header.len(),
        options,
        padding: 0,
    };

    let blocks = writer.section(
        REF_BLOCK,
        refs.iter()
            .map(|record| ref_fields(record, *indexes.start())),
    )?;
    let ref_index = writer.index(blocks)?;

    // Log blocks are not aligned, so the last block before them needs no padding.
    writer.padding = 0;
    let log_start = if logs.is_empty() {
        0
    } else {
        writer.next_block_start()
    };
    let blocks = writer.section(LOG_BLOCK, logs.iter().map(log_fields))?;
    let log_index = writer.index(blocks)?;

    // The two zeros are the positions of the object blocks and of their index.
    let mut footer = header;
    for position in [ref_index, 0, 0, log_start, log_index] {
        footer.extend((position as u64).to_be_bytes());
    }
    footer.extend(crc32fast::hash(&footer).to_be_bytes());
    writer.file.extend(footer);
    Ok(writer.file)
}

/// A record's key, its value type, and its encoded value.
type RecordFields<'a> = (&'a [u8], u8, Vec<u8>);

fn ref_fields(record: &RefRecord, first_index: u64) -> RecordFields<'_> {
    let mut body = Vec::new();
    put_offset_varint(&mut body, record.update_index.saturating_sub(first_index));
    let (value_type, parts): (u8, [&[u8]; 2]) = match &record.value {
        RefValue::Deleted | RefValue::Corrupt | RefValue::Unreadable => (DELETION, [b"", b""]),
        RefValue::Id(id, Peel::To(peeled)) => (ID_AND_PEELED, [id.as_bytes(), peeled.as_bytes()]),
        RefValue::Id(id, _) => (ONE_ID, [id.as_bytes(), b""]),
        RefValue::Symbolic(target) => {
            put_offset_varint(&mut body, target.len() as u64);
            (SYMBOLIC, [target, b""])
        }
    };
    body.extend(parts.concat());
    (&record.name, value_type, body)
}

fn log_fields(record: &LogRecord) -> RecordFields<'_> {
    const ENTRY: u8 = 1;
    match &record.data {
        Some(data) => (&record.key, ENTRY, data.clone()),
        None => (&record.key, DELETION, Vec::new()),
    }
}

fn u24_bytes(value: usize) -> [u8; 3] {
    let [_, high, middle, low] = (value as u32).to_be_bytes();
    [high, middle, low]
}

struct TableWriter<'o> {
    file: Vec<u8>,
    header_len: usize,
    options: &'o WriteOptions,
    /// The padding that the last block needs. It is written only if another block follows.
    padding: usize,
}

/// A block that is being filled.
struct OpenBlock {
    bytes: Vec<u8>,
    /// The length of the file's header in `bytes`. Only the first block of a table includes it.
    skip: usize,
    restarts: Vec<usize>,
    records: usize,
    last_key: Vec<u8>,
}

impl TableWriter<'_> {
    fn next_block_start(&self) -> usize {
        if self.file.len() == self.header_len {
            0
        } else {
            self.file.len() + self.padding
        }
    }

    fn open(&self, kind: u8) -> OpenBlock {
        let skip = if self.next_block_start() == 0 {
            self.header_len
        } else {
            0
        };
        OpenBlock {
            bytes: [&self.file[..skip], &[kind, 0, 0, 0]].concat(),
            skip,
            restarts: Vec::new(),
            records: 0,
            last_key: Vec::new(),
        }
    }

    /// Writes `records` into as many blocks of the type `kind` as they need.
    fn section<'a>(
        &mut self,
        kind: u8,
        records: impl Iterator<Item = RecordFields<'a>>,
    ) -> Result<BlockIndex> {
        let mut index = BlockIndex::new();
        let mut block = self.open(kind);
        for record in records {
            while !block.add(&record, self.options) {
                if block.records == 0 {
                    return Err(Error::Request(
                        "a ref's name or log entry does not fit in reftable.blockSize".into(),
                    ));
                }
                index.push(self.close(block));
                block = self.open(kind);
            }
        }
        if block.records > 0 {
            index.push(self.close(block));
        }
        Ok(index)
    }

    /// Writes `block` to the file, and returns its entry for the index.
    fn close(&mut self, block: OpenBlock) -> (Vec<u8>, usize) {
        let OpenBlock {
            mut bytes,
            skip,
            restarts,
            last_key,
            ..
        } = block;
        bytes.extend(restarts.iter().flat_map(|&restart| u24_bytes(restart)));
        bytes.extend((restarts.len() as u16).to_be_bytes());
        let len = bytes.len();
        bytes[skip + 1..skip + BLOCK_HEADER_LEN].copy_from_slice(&u24_bytes(len));

        let start = self.next_block_start();
        self.file.resize(self.file.len() + self.padding, 0);
        if bytes[skip] == LOG_BLOCK {
            self.file.extend(&bytes[skip..skip + BLOCK_HEADER_LEN]);
            Deflater::new(-1).deflate(&bytes[skip + BLOCK_HEADER_LEN..], &mut self.file);
            self.padding = 0;
        } else {
            self.file.extend(&bytes[skip..]);
            self.padding = self.options.block_size - len;
        }
        (last_key, start)
    }

    /// Writes levels of index blocks until one block covers all of `blocks`, and returns where the
    /// top level starts. A single block needs no index, and then the result is 0.
    fn index(&mut self, mut blocks: BlockIndex) -> Result<usize> {
        let mut root = 0;
        while blocks.len() > 1 {
            let fields = blocks.iter().map(|(key, start)| {
                let mut body = Vec::new();
                put_offset_varint(&mut body, *start as u64);
                (&key[..], 0, body)
            });
            let above = self.section(INDEX_BLOCK, fields)?;
            root = above[0].1;
            // If no two keys fit in a block, further levels would be no smaller. A reader then scans
            // the blocks of this level in turn.
            if above.len() == blocks.len() {
                break;
            }
            blocks = above;
        }
        Ok(root)
    }
}

impl OpenBlock {
    /// Appends a record. Returns false, and changes nothing, if it does not fit.
    fn add(&mut self, (key, value_type, body): &RecordFields<'_>, options: &WriteOptions) -> bool {
        let is_restart = self.records.is_multiple_of(options.restart_interval)
            && self.restarts.len() < usize::from(u16::MAX);
        let shared = if is_restart {
            0
        } else {
            key.iter()
                .zip(&self.last_key)
                .take_while(|(left, right)| left == right)
                .count()
        };

        let start = self.bytes.len();
        put_offset_varint(&mut self.bytes, shared as u64);
        put_offset_varint(
            &mut self.bytes,
            ((key.len() - shared) as u64) << VALUE_TYPE_BITS | u64::from(*value_type),
        );
        self.bytes.extend_from_slice(&key[shared..]);
        self.bytes.extend_from_slice(body);

        // The block must keep room for its restart points and their count.
        let restart_count = self.restarts.len() + usize::from(is_restart);
        let trailer_len = RESTART_LEN * restart_count + size_of::<u16>();
        if self.bytes.len() + trailer_len > options.block_size {
            self.bytes.truncate(start);
            return false;
        }

        if is_restart {
            self.restarts.push(start);
        }
        self.records += 1;
        self.last_key.clear();
        self.last_key.extend_from_slice(key);
        true
    }
}
