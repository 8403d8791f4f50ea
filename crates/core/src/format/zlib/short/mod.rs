//! Inflating a short stream that is in memory as a whole.
//!
//! Most pack entries hold a few hundred bytes, and a general inflater spends longer on its tables
//! than on those. This one takes only plainly valid streams and reports no errors: whatever it
//! declines, the library judges. It must never take a stream that zlib refuses, as git could not
//! read the stored pack.

mod alphabets;
mod bits;
mod block;
mod code;
#[cfg(test)]
mod tests;

use bits::Bits;
use block::Codes;

#[derive(Default)]
pub(super) struct Decoder {
    fixed: Option<Box<Codes>>,
    dynamic: Option<Box<Codes>>,
}

impl Decoder {
    /// Returns how much it wrote, and only then advances `input`. It declines unless there are
    /// 16 bytes to spare in `input`, and 32 in `out`.
    pub(super) fn decode(&mut self, input: &mut &[u8], out: &mut [u8]) -> Option<usize> {
        let (header, blocks) = input.split_first_chunk()?;
        let header = u16::from_be_bytes(*header);
        // The method is deflate, the window at most 32 KiB, and there is no dictionary.
        if header & 0x8f20 != 0x0800 || header % 31 != 0 {
            return None;
        }
        let mut bits = Bits::new(blocks);
        let mut made = 0;
        let mut is_last = false;
        while !is_last {
            bits.refill()?;
            is_last = bits.take(1) == 1;
            made = match bits.take(2) {
                0 => {
                    let (stored, rest) = split_stored(bits.whole_bytes(blocks))?;
                    out.get_mut(made..made + stored.len())?
                        .copy_from_slice(stored);
                    bits = Bits::new(rest);
                    made + stored.len()
                }
                1 => self
                    .fixed
                    .get_or_insert_with(Codes::fixed)
                    .expand(&mut bits, out, made)?,
                2 => {
                    let codes = self.dynamic.get_or_insert_with(Codes::new);
                    codes.read(&mut bits)?;
                    codes.expand(&mut bits, out, made)?
                }
                _ => return None,
            };
        }
        *input = bits
            .whole_bytes(blocks)
            .strip_prefix(&zlib_rs::adler32::adler32(1, &out[..made]).to_be_bytes())?;
        Some(made)
    }
}

/// The content of an uncompressed block, and what follows it.
fn split_stored(block: &[u8]) -> Option<(&[u8], &[u8])> {
    let (&[low, high, not_low, not_high], rest) = block.split_first_chunk()?;
    let len = u16::from_le_bytes([low, high]);
    rest.split_at_checked(len.into())
        .filter(|_| !len == u16::from_le_bytes([not_low, not_high]))
}
