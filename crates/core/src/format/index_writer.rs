//! Writing a pack's `.idx` and `.rev` files.

use std::io::{self, Write};

use crate::hash::{Checksum, ObjectId};

/// One entry of a pack.
#[derive(Clone, Copy)]
pub(crate) struct Row {
    pub(crate) id: ObjectId,
    pub(crate) offset: u64,
    pub(crate) crc: u32,
}

/// Offsets from here on go in the table of 64-bit ones.
const LARGE_OFFSET: u64 = 1 << 31;

/// `rows` are in pack order, and `by_id` lists their positions in id order.
pub(crate) fn write_index(
    out: impl Write,
    rows: &[Row],
    by_id: &[u32],
    pack_checksum: &ObjectId,
) -> io::Result<()> {
    let mut out = Summed::new(out, pack_checksum);
    // Fetching many rows in one go lets the waits for memory overlap.
    let sorted = || {
        by_id
            .chunks(256)
            .flat_map(|some| Vec::from_iter(some.iter().map(|&position| rows[position as usize])))
    };
    out.put(b"\xfftOc\0\0\0\x02")?;
    for first_byte in 0..=u8::MAX {
        out.put(
            &(by_id
                .partition_point(|&position| rows[position as usize].id.as_bytes()[0] <= first_byte)
                as u32)
                .to_be_bytes(),
        )?;
    }
    sorted().try_for_each(|row| out.put(row.id.as_bytes()))?;
    sorted().try_for_each(|row| out.put(&row.crc.to_be_bytes()))?;
    let mut large = Vec::new();
    for Row { offset, .. } in sorted() {
        out.put(
            &(if offset < LARGE_OFFSET {
                offset
            } else {
                LARGE_OFFSET | large.len() as u64
            } as u32)
                .to_be_bytes(),
        )?;
        large.extend((offset >= LARGE_OFFSET).then_some(offset));
    }
    large
        .iter()
        .try_for_each(|offset| out.put(&offset.to_be_bytes()))?;
    out.finish(pack_checksum)
}

pub(crate) fn write_reverse_index(
    out: impl Write,
    by_id: &[u32],
    pack_checksum: &ObjectId,
) -> io::Result<()> {
    let mut rows = vec![0u32; by_id.len()];
    by_id
        .iter()
        .zip(0..)
        .for_each(|(&position, row)| rows[position as usize] = row);
    let mut out = Summed::new(out, pack_checksum);
    out.put(b"RIDX\0\0\0\x01")?;
    out.put(&u32::from(pack_checksum.kind().format_number()).to_be_bytes())?;
    rows.iter()
        .try_for_each(|row| out.put(&row.to_be_bytes()))?;
    out.finish(pack_checksum)
}

/// Buffers a file that ends with the pack's checksum and then its own.
struct Summed<W> {
    out: W,
    buffer: Vec<u8>,
    checksum: Checksum,
}

impl<W: Write> Summed<W> {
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
        if self.buffer.len() >= 128 << 10 {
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
