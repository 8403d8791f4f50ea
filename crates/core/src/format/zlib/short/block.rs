//! A deflate block that is written in Huffman codes.

use super::alphabets::{DISTANCES, LITERALS_AND_LENGTHS, WORD_LENGTHS};
use super::bits::Bits;
use super::code::Code;

/// A short repeat copies this much whatever its length. What follows overwrites the excess.
const COPY_STEP: usize = 32;

pub(super) struct Codes {
    literals: Code<2048, 288>,
    distances: Code<256, 32>,
    /// The code in which a block gives the other two.
    lengths: Code<128, 19>,
}

impl Codes {
    pub(super) fn new() -> Box<Self> {
        Box::new(Self {
            literals: Code::new(&LITERALS_AND_LENGTHS),
            distances: Code::new(&DISTANCES),
            lengths: Code::new(&WORD_LENGTHS),
        })
    }

    pub(super) fn fixed() -> Box<Self> {
        let mut codes = Self::new();
        for (symbols, bits) in [(0..144, 8), (144..256, 9), (256..280, 7), (280..288, 8)] {
            symbols.for_each(|symbol| codes.literals.add(symbol, bits));
        }
        (0..32).for_each(|symbol| codes.distances.add(symbol, 5));
        codes
            .literals
            .finish()
            .and(codes.distances.finish())
            .expect("the fixed codes are complete");
        codes
    }

    /// Reads the codes that a block brings with it.
    pub(super) fn read(&mut self, source: &mut Bits<'_>) -> Option<()> {
        const ORDER: [usize; 19] = [
            16, 17, 18, 0, 8, 7, 9, 6, 10, 5, 11, 4, 12, 3, 13, 2, 14, 1, 15,
        ];
        let mut bits = *source;
        let lengths = &mut self.lengths;
        let literals = bits.take(5) + 257;
        let distances = bits.take(5) + 1;
        let given = bits.take(4) + 4;
        if literals > 286 || distances > 30 {
            return None;
        }
        let mut word_bits = [0; 19];
        // One refill is enough for 18 of them.
        for symbols in ORDER[..given].chunks(18) {
            bits.refill()?;
            symbols
                .iter()
                .for_each(|&symbol| word_bits[symbol] = bits.take(3));
        }
        lengths.clear();
        word_bits
            .iter()
            .enumerate()
            .for_each(|(symbol, &bits)| lengths.add(symbol, bits));
        lengths.finish()?;

        self.literals.clear();
        self.distances.clear();
        let mut symbol = 0;
        let total = literals + distances;
        let mut last = None;
        let mut add = |symbol: usize, bits: usize| match symbol.checked_sub(literals) {
            None => self.literals.add(symbol, bits),
            Some(symbol) => self.distances.add(symbol, bits),
        };
        while symbol < total {
            bits.refill()?;
            let meaning = lengths.look_up(bits.peek());
            bits.skip(meaning.bits());
            match meaning.base() {
                word_bits @ ..16 => {
                    add(symbol, word_bits);
                    symbol = symbol + 1;
                    last = Some(word_bits);
                }
                16 => {
                    let end = symbol + 3 + bits.take(2);
                    let word_bits = last?;
                    (symbol..end.min(total)).for_each(|symbol| add(symbol, word_bits));
                    symbol = end;
                }
                17 => (symbol, last) = (symbol + 3 + bits.take(3), Some(0)),
                _ => (symbol, last) = (symbol + 11 + bits.take(7), Some(0)),
            }
        }
        *source = bits;
        (symbol == total)
            .then_some(())
            .and(self.literals.finish())
            .and(self.distances.finish())
    }

    /// Writes the block's content to `out`, after the `made` bytes of earlier blocks. Returns the new total.
    #[inline(never)]
    pub(super) fn expand(
        &self,
        source: &mut Bits<'_>,
        out: &mut [u8],
        mut made: usize,
    ) -> Option<usize> {
        // A copy can stay in registers.
        let mut bits = *source;
        bits.refill()?;
        let mut meaning = self.literals.look_up(bits.peek());
        loop {
            // 56 bits are ready: enough for three literals and a look ahead, or for a length and a distance.
            if meaning.is_literal() {
                let room: &mut [u8; 3] = out.get_mut(made..)?.first_chunk_mut()?;
                for byte in room {
                    *byte = meaning.base() as u8;
                    made += 1;
                    bits.skip(meaning.bits());
                    meaning = self.literals.look_up(bits.peek());
                    if !meaning.is_literal() {
                        break;
                    }
                }
                bits.refill()?;
                continue;
            }
            if !meaning.is_number() {
                if !meaning.is_end() {
                    meaning = self.literals.search(bits.peek());
                    if meaning.is_literal() || meaning.is_number() {
                        continue;
                    }
                }
                bits.skip(meaning.bits());
                *source = bits;
                return meaning.is_end().then_some(made);
            }
            let len = meaning.value(bits.peek());
            bits.skip(meaning.bits());
            let mut back = self.distances.look_up(bits.peek());
            if !back.is_number() {
                back = Some(self.distances.search(bits.peek())).filter(|back| back.is_number())?;
            }
            let distance = back.value(bits.peek());
            bits.skip(back.bits());
            bits.refill()?;
            meaning = self.literals.look_up(bits.peek());
            repeat(out, made, distance, len)?;
            made += len;
        }
    }
}

/// Writes `len` bytes at `at`, each a copy of the one `distance` before it.
#[inline(always)]
fn repeat(out: &mut [u8], at: usize, distance: usize, len: usize) -> Option<()> {
    let from = at.checked_sub(distance)?;
    if len <= COPY_STEP.min(distance) {
        let span = out.get_mut(..at + COPY_STEP)?;
        span.copy_within(from..from + COPY_STEP, at);
    } else {
        repeat_long(out.get_mut(from..at + len)?, distance);
    }
    Some(())
}

/// Fills `span` with repeats of its first `filled` bytes.
#[inline(never)]
fn repeat_long(span: &mut [u8], mut filled: usize) {
    while filled < span.len() {
        let len = filled.min(span.len() - filled);
        span.copy_within(..len, filled);
        filled += len;
    }
}
