//! Writing a pack's index (`.idx`, version 2) and reverse index (`.rev`).

use std::io::{self, Write};

use super::LARGE_OFFSET_FLAG;
use crate::hash::{Checksum, ObjectId};

/// What the index records about one object of a pack.
#[derive(Clone, Copy)]
pub(crate) struct IndexRecord {
    pub(crate) id: ObjectId,
    pub(crate) offset: u64,
    pub(crate) crc: u32,
}

/// How many records are gathered at once. They are scattered in memory, and gathering many lets
/// their cache misses overlap.
const GATHER_BATCH: usize = 256;
const BUFFER_LEN: usize = 128 << 10;

/// Writes an `.idx` file. `records` are in pack order, and `by_id` lists their pack positions in id
/// order.
pub(crate) fn write_index(
    out: impl Write,
    records: &[IndexRecord],
    by_id: &[u32],
    pack_checksum: &ObjectId,
) -> io::Result<()> {
    let record_at = |&pack_position: &u32| records[pack_position as usize];
    let sorted = || {
        by_id
            .chunks(GATHER_BATCH)
            .flat_map(|batch| Vec::from_iter(batch.iter().map(record_at)))
    };

    let mut out = ChecksumWriter::new(out, pack_checksum);
    out.put(b"\xfftOc\0\0\0\x02")?;

    // The fan-out table.
    for first_byte in 0..=u8::MAX {
        let count = by_id.partition_point(|&pack_position| {
            records[pack_position as usize].id.as_bytes()[0] <= first_byte
        });
        out.put(&(count as u32).to_be_bytes())?;
    }

    for record in sorted() {
        out.put(record.id.as_bytes())?;
    }
    for record in sorted() {
        out.put(&record.crc.to_be_bytes())?;
    }

    let mut large_offsets = Vec::new();
    for IndexRecord { offset, .. } in sorted() {
        if offset < u64::from(LARGE_OFFSET_FLAG) {
            out.put(&(offset as u32).to_be_bytes())?;
        } else {
            let reference = LARGE_OFFSET_FLAG | large_offsets.len() as u32;
            out.put(&reference.to_be_bytes())?;
            large_offsets.push(offset);
        }
    }
    for offset in large_offsets {
        out.put(&offset.to_be_bytes())?;
    }

    out.finish(pack_checksum)
}

/// Writes a `.rev` file. `by_id` lists the pack positions in id order.
pub(crate) fn write_reverse_index(
    out: impl Write,
    by_id: &[u32],
    pack_checksum: &ObjectId,
) -> io::Result<()> {
    let mut index_positions = vec![0u32; by_id.len()];
    for (&pack_position, index_position) in by_id.iter().zip(0..) {
        index_positions[pack_position as usize] = index_position;
    }

    let mut out = ChecksumWriter::new(out, pack_checksum);
    out.put(b"RIDX\0\0\0\x01")?;
    out.put(&u32::from(pack_checksum.kind().format_number()).to_be_bytes())?;
    for index_position in index_positions {
        out.put(&index_position.to_be_bytes())?;
    }
    out.finish(pack_checksum)
}

/// A buffered writer for a file that ends with the pack's checksum and then its own.
struct ChecksumWriter<W> {
    out: W,
    buffer: Vec<u8>,
    checksum: Checksum,
}

impl<W: Write> ChecksumWriter<W> {
    fn new(out: W, pack_checksum: &ObjectId) -> Self {
        Self {
            out,
            buffer: Vec::new(),
            checksum: Checksum::new(pack_checksum.kind()),
        }
    }

    #[inline]
    fn put(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.buffer.extend_from_slice(bytes);
        if self.buffer.len() >= BUFFER_LEN {
            self.checksum.update(&self.buffer);
            self.out.write_all(&self.buffer)?;
            self.buffer.clear();
        }
        Ok(())
    }

    fn finish(mut self, pack_checksum: &ObjectId) -> io::Result<()> {
        self.buffer.extend_from_slice(pack_checksum.as_bytes());
        self.checksum.update(&self.buffer);
        self.buffer
            .extend_from_slice(self.checksum.finish().as_bytes());
        self.out.write_all(&self.buffer)
    }
}
