//! Decoding a deflate block that is compressed with Huffman codes (RFC 1951, 3.2.5 to 3.2.7).

use super::alphabets::{CODE_LENGTHS, DISTANCES, LITERALS_AND_LENGTHS};
use super::bits::BitReader;
use super::code::HuffmanCode;

/// A short match copies this many bytes whatever its length, because a copy of fixed size is
/// faster. Later output overwrites the excess.
const COPY_STEP: usize = 32;

pub(super) struct BlockCodes {
    literals: HuffmanCode<2048, 288>,
    distances: HuffmanCode<256, 32>,
    /// The code in which a dynamic block gives the code lengths of the other two.
    lengths: HuffmanCode<128, 19>,
}

impl BlockCodes {
    pub(super) fn new() -> Box<Self> {
        Box::new(Self {
            literals: HuffmanCode::new(&LITERALS_AND_LENGTHS),
            distances: HuffmanCode::new(&DISTANCES),
            lengths: HuffmanCode::new(&CODE_LENGTHS),
        })
    }

    /// The fixed codes of RFC 1951, 3.2.6.
    pub(super) fn fixed() -> Box<Self> {
        let mut codes = Self::new();
        for (symbols, bits) in [(0..144, 8), (144..256, 9), (256..280, 7), (280..288, 8)] {
            for symbol in symbols {
                codes.literals.add(symbol, bits);
            }
        }
        for symbol in 0..32 {
            codes.distances.add(symbol, 5);
        }

        codes
            .literals
            .finish()
            .expect("the fixed codes are complete");
        codes
            .distances
            .finish()
            .expect("the fixed codes are complete");
        codes
    }

    /// Reads the codes from the header of a dynamic block.
    pub(super) fn read(&mut self, source: &mut BitReader<'_>) -> Option<()> {
        /// The order in which the header gives the code lengths of the code length alphabet.
        const ORDER: [usize; 19] = [
            16, 17, 18, 0, 8, 7, 9, 6, 10, 5, 11, 4, 12, 3, 13, 2, 14, 1, 15,
        ];
        const REPEAT_PREVIOUS: usize = 16;
        const SHORT_RUN_OF_ZEROS: usize = 17;

        let mut bits = *source;
        let literal_count = bits.take(5) + 257;
        let distance_count = bits.take(5) + 1;
        let length_count = bits.take(4) + 4;
        if literal_count > 286 || distance_count > 30 {
            return None;
        }

        let mut word_lengths = [0; 19];
        // One refill is enough for 18 lengths of three bits each.
        for symbols in ORDER[..length_count].chunks(18) {
            bits.refill()?;
            for &symbol in symbols {
                word_lengths[symbol] = bits.take(3);
            }
        }
        self.lengths.clear();
        for (symbol, &word_bits) in word_lengths.iter().enumerate() {
            self.lengths.add(symbol, word_bits);
        }
        self.lengths.finish()?;

        // The code lengths of the literals and of the distances form one sequence.
        self.literals.clear();
        self.distances.clear();
        let mut add = |symbol: usize, bits: usize| match symbol.checked_sub(literal_count) {
            None => self.literals.add(symbol, bits),
            Some(symbol) => self.distances.add(symbol, bits),
        };
        let total = literal_count + distance_count;
        let mut symbol = 0;
        let mut previous = None;
        while symbol < total {
            bits.refill()?;
            let entry = self.lengths.look_up(bits.peek());
            bits.skip(entry.bits());
            match entry.base() {
                word_bits @ ..REPEAT_PREVIOUS => {
                    add(symbol, word_bits);
                    symbol += 1;
                    previous = Some(word_bits);
                }
                REPEAT_PREVIOUS => {
                    let end = symbol + 3 + bits.take(2);
                    let word_bits = previous?;
                    for repeated in symbol..end.min(total) {
                        add(repeated, word_bits);
                    }
                    symbol = end;
                }
                SHORT_RUN_OF_ZEROS => {
                    symbol += 3 + bits.take(3);
                    previous = Some(0);
                }
                // A long run of zeros.
                _ => {
                    symbol += 11 + bits.take(7);
                    previous = Some(0);
                }
            }
        }
        *source = bits;

        if symbol != total {
            return None;
        }
        self.literals.finish()?;
        self.distances.finish()
    }

    /// Writes the block's content to `out`, after the `written` bytes of earlier blocks. Returns
    /// the new total.
    #[inline(never)]
    pub(super) fn inflate_block(
        &self,
        source: &mut BitReader<'_>,
        out: &mut [u8],
        mut written: usize,
    ) -> Option<usize> {
        // A local copy of the reader can stay in registers.
        let mut bits = *source;
        bits.refill()?;
        let mut entry = self.literals.look_up(bits.peek());
        loop {
            // 56 bits are ready here. That is enough for three literals and the next look-up, or
            // for a length and a distance.
            if entry.is_literal() {
                let room: &mut [u8; 3] = out.get_mut(written..)?.first_chunk_mut()?;
                for byte in room {
                    *byte = entry.base() as u8;
                    written += 1;
                    bits.skip(entry.bits());
                    entry = self.literals.look_up(bits.peek());
                    if !entry.is_literal() {
                        break;
                    }
                }
                bits.refill()?;
                continue;
            }

            // The end of the block, a code word that is too long for the table, or a reserved
            // symbol.
            if !entry.is_number() {
                if !entry.is_end() {
                    entry = self.literals.search(bits.peek());
                    if entry.is_literal() || entry.is_number() {
                        continue;
                    }
                }
                bits.skip(entry.bits());
                *source = bits;
                return if entry.is_end() { Some(written) } else { None };
            }

            // A match: a length, and then a distance.
            let len = entry.value(bits.peek());
            bits.skip(entry.bits());
            let mut distance_entry = self.distances.look_up(bits.peek());
            if !distance_entry.is_number() {
                distance_entry = self.distances.search(bits.peek());
                if !distance_entry.is_number() {
                    return None;
                }
            }
            let distance = distance_entry.value(bits.peek());
            bits.skip(distance_entry.bits());
            bits.refill()?;
            entry = self.literals.look_up(bits.peek());
            copy_match(out, written, distance, len)?;
            written += len;
        }
    }
}

/// Writes `len` bytes at `at`, each a copy of the byte `distance` before it.
#[inline(always)]
fn copy_match(out: &mut [u8], at: usize, distance: usize, len: usize) -> Option<()> {
    let from = at.checked_sub(distance)?;
    if len <= COPY_STEP.min(distance) {
        let span = out.get_mut(..at + COPY_STEP)?;
        span.copy_within(from..from + COPY_STEP, at);
    } else {
        copy_long_match(out.get_mut(from..at + len)?, distance);
    }
    Some(())
}

/// Fills `span` with repeats of its first `filled` bytes.
#[inline(never)]
fn copy_long_match(span: &mut [u8], mut filled: usize) {
    while filled < span.len() {
        let len = filled.min(span.len() - filled);
        span.copy_within(..len, filled);
        filled += len;
    }
}
