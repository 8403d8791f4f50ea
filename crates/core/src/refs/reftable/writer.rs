//! Writing one reftable. It has no object index, which is optional and which git never reads.

use std::ops::RangeInclusive;

use super::log::{LOG_BLOCK, LogRecord};
use super::table::{INDEX_BLOCK, REF_BLOCK};
use super::{RefRecord, WriteOptions};
use crate::error::{Error, Result};
use crate::format::put_offset_varint;
use crate::format::zlib::Deflater;
use crate::hash::HashKind;
use crate::refs::{Peel, Value};

/// The last key of each block of a section, and where the block starts.
type Index = Vec<(Vec<u8>, usize)>;

/// `refs` and `logs` are sorted.
pub(in crate::refs) fn write(
    hash: HashKind,
    options: &WriteOptions,
    indexes: RangeInclusive<u64>,
    refs: &[RefRecord],
    logs: &[LogRecord],
) -> Result<Vec<u8>> {
    let (version, hash_id): (u8, &[u8]) = if hash == HashKind::Sha1 {
        (1, b"")
    } else {
        (2, b"s256")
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
    let mut writer = Writer {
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
    // Log blocks are not aligned.
    writer.padding = 0;
    let log_start = if logs.is_empty() {
        0
    } else {
        writer.next_block_start()
    };
    let blocks = writer.section(
        LOG_BLOCK,
        logs.iter().map(|record| {
            (
                &record.key[..],
                record.data.is_some().into(),
                record.data.clone().unwrap_or_default(),
            )
        }),
    )?;
    let log_index = writer.index(blocks)?;

    let mut footer = header;
    footer.extend(
        [ref_index, 0, 0, log_start, log_index]
            .iter()
            .flat_map(|&position| (position as u64).to_be_bytes()),
    );
    footer.extend(crc32fast::hash(&footer).to_be_bytes());
    writer.file.extend(footer);
    Ok(writer.file)
}

/// A record's key, its type, and what follows them.
type Fields<'a> = (&'a [u8], u8, Vec<u8>);

fn ref_fields(record: &RefRecord, first_index: u64) -> Fields<'_> {
    let mut body = Vec::new();
    put_offset_varint(&mut body, record.update_index.saturating_sub(first_index));
    let (record_type, parts): (u8, [&[u8]; 2]) = match &record.value {
        Value::Deleted | Value::Damaged | Value::Unreadable => (0, [b"", b""]),
        Value::Id(id, Peel::To(peeled)) => (2, [id.as_bytes(), peeled.as_bytes()]),
        Value::Id(id, _) => (1, [id.as_bytes(), b""]),
        Value::Symbolic(target) => {
            put_offset_varint(&mut body, target.len() as u64);
            (3, [target, b""])
        }
    };
    body.extend(parts.concat());
    (&record.name, record_type, body)
}

fn u24_bytes(value: usize) -> [u8; 3] {
    let [_, high, middle, low] = (value as u32).to_be_bytes();
    [high, middle, low]
}

struct Writer<'o> {
    file: Vec<u8>,
    header_len: usize,
    options: &'o WriteOptions,
    /// Owed by the last block, and written only if another follows.
    padding: usize,
}

/// A block being filled. The first of a file starts with the file's header.
struct Open {
    bytes: Vec<u8>,
    skip: usize,
    restarts: Vec<usize>,
    records: usize,
    last_key: Vec<u8>,
}

impl Writer<'_> {
    fn next_block_start(&self) -> usize {
        if self.file.len() == self.header_len {
            0
        } else {
            self.file.len() + self.padding
        }
    }

    fn open(&self, kind: u8) -> Open {
        let skip = if self.next_block_start() == 0 {
            self.header_len
        } else {
            0
        };
        Open {
            bytes: [&self.file[..skip], &[kind, 0, 0, 0]].concat(),
            skip,
            restarts: Vec::new(),
            records: 0,
            last_key: Vec::new(),
        }
    }

    fn section<'a>(
        &mut self,
        kind: u8,
        records: impl Iterator<Item = Fields<'a>>,
    ) -> Result<Index> {
        let mut index = Index::new();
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
        index.extend((block.records > 0).then(|| self.close(block)));
        Ok(index)
    }

    fn close(
        &mut self,
        Open {
            mut bytes,
            skip,
            restarts,
            last_key,
            ..
        }: Open,
    ) -> (Vec<u8>, usize) {
        bytes.extend(restarts.iter().flat_map(|&restart| u24_bytes(restart)));
        bytes.extend((restarts.len() as u16).to_be_bytes());
        let len = bytes.len();
        bytes[skip + 1..skip + 4].copy_from_slice(&u24_bytes(len));
        let start = self.next_block_start();
        self.file.resize(self.file.len() + self.padding, 0);
        if bytes[skip] == LOG_BLOCK {
            self.file.extend(&bytes[skip..skip + 4]);
            Deflater::new(-1).deflate(&bytes[skip + 4..], &mut self.file);
            self.padding = 0;
        } else {
            self.file.extend(&bytes[skip..]);
            self.padding = self.options.block_size - len;
        }
        (last_key, start)
    }

    /// Writes levels of index until one block covers all, and returns where that starts.
    /// A single block needs no index, for which the position is 0.
    fn index(&mut self, mut blocks: Index) -> Result<usize> {
        let mut root = 0;
        while blocks.len() > 1 {
            let fields = blocks.iter().map(|(key, start)| {
                let mut body = Vec::new();
                put_offset_varint(&mut body, *start as u64);
                (&key[..], 0, body)
            });
            let above = self.section(INDEX_BLOCK, fields)?;
            root = above[0].1;
            // With keys too long to share a block, readers go along this level instead.
            if above.len() == blocks.len() {
                break;
            }
            blocks = above;
        }
        Ok(root)
    }
}

impl Open {
    /// False if the record does not fit.
    fn add(&mut self, (key, record_type, body): &Fields<'_>, options: &WriteOptions) -> bool {
        let restarts = self.records.is_multiple_of(options.restart_interval)
            && self.restarts.len() < usize::from(u16::MAX);
        let shared = if restarts {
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
            ((key.len() - shared) as u64) << 3 | u64::from(*record_type),
        );
        self.bytes.extend_from_slice(&key[shared..]);
        self.bytes.extend_from_slice(body);
        if self.bytes.len() + 3 * (self.restarts.len() + usize::from(restarts)) + 2
            > options.block_size
        {
            self.bytes.truncate(start);
            return false;
        }
        self.restarts.extend(restarts.then_some(start));
        self.records += 1;
        self.last_key.clear();
        self.last_key.extend_from_slice(key);
        true
    }
}
