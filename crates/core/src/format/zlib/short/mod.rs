//! A fast inflater for short zlib streams (RFC 1950 and RFC 1951) that are wholly in memory.
//!
//! Most pack entries hold a few hundred bytes, and a general inflater spends longer on building its
//! tables than on decoding those. This one accepts only plainly valid streams and reports no
//! errors: whatever it declines goes to `zlib-rs`. It must never accept a stream that zlib refuses,
//! because git could then not read the stored pack.

mod alphabets;
mod bits;
mod block;
mod code;
#[cfg(test)]
mod tests;

use bits::BitReader;
use block::BlockCodes;

/// The block types of RFC 1951, 3.2.3.
const STORED_BLOCK: usize = 0;
const FIXED_HUFFMAN_BLOCK: usize = 1;
const DYNAMIC_HUFFMAN_BLOCK: usize = 2;

/// The decoding tables, which are allocated on first use and kept for later streams.
#[derive(Default)]
pub(super) struct ShortInflater {
    fixed: Option<Box<BlockCodes>>,
    dynamic: Option<Box<BlockCodes>>,
}

impl ShortInflater {
    /// Inflates one stream, advances `input` past it, and returns the number of bytes written. If
    /// it declines, `input` is unchanged. It may decline a valid stream unless `input` has 16 bytes
    /// to spare after the stream, and `out` has 32.
    pub(super) fn decode(&mut self, input: &mut &[u8], out: &mut [u8]) -> Option<usize> {
        let (header, blocks) = input.split_first_chunk()?;
        let header = u16::from_be_bytes(*header);
        // The method must be deflate, with a window of at most 32 KiB and no preset dictionary. The
        // check bits make a valid header a multiple of 31.
        if header & 0x8f20 != 0x0800 || header % 31 != 0 {
            return None;
        }

        let mut bits = BitReader::new(blocks);
        let mut written = 0;
        let mut is_last = false;
        while !is_last {
            bits.refill()?;
            is_last = bits.take(1) == 1;
            written = match bits.take(2) {
                STORED_BLOCK => {
                    let (stored, rest) = split_stored(bits.whole_bytes(blocks))?;
                    out.get_mut(written..written + stored.len())?
                        .copy_from_slice(stored);
                    bits = BitReader::new(rest);
                    written + stored.len()
                }
                FIXED_HUFFMAN_BLOCK => self
                    .fixed
                    .get_or_insert_with(BlockCodes::fixed)
                    .inflate_block(&mut bits, out, written)?,
                DYNAMIC_HUFFMAN_BLOCK => {
                    let codes = self.dynamic.get_or_insert_with(BlockCodes::new);
                    codes.read(&mut bits)?;
                    codes.inflate_block(&mut bits, out, written)?
                }
                _ => return None,
            };
        }

        let checksum = zlib_rs::adler32::adler32(1, &out[..written]);
        *input = bits
            .whole_bytes(blocks)
            .strip_prefix(&checksum.to_be_bytes())?;
        Some(written)
    }
}

/// Returns the content of an uncompressed block, and the bytes after it.
fn split_stored(block: &[u8]) -> Option<(&[u8], &[u8])> {
    let (&[low, high, not_low, not_high], rest) = block.split_first_chunk()?;
    let len = u16::from_le_bytes([low, high]);
    let complement = u16::from_le_bytes([not_low, not_high]);
    if complement != !len {
        return None;
    }
    rest.split_at_checked(len.into())
}
