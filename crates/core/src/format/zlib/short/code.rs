//! A Huffman code of a deflate block, as a table from the next bits to what they mean.

const MAX_CODE_BITS: usize = 15;

/// What a code word stands for. From the top: a value in 16 bits, then the word's length, and
/// that with its extra bits, in a byte each. The flags take those bytes' spare bits.
#[derive(Clone, Copy)]
pub(super) struct Meaning(u32);

impl Meaning {
    const LITERAL: u32 = 1 << 15;
    const NUMBER: u32 = 1 << 14;
    const END: u32 = 1 << 7;
    /// A symbol that the format reserves, or a word that the table is too short for.
    pub(super) const NONE: Self = Self(0);
    pub(super) const END_OF_BLOCK: Self = Self(Self::END);

    pub(super) const fn literal(byte: u8) -> Self {
        Self((byte as u32) << 16 | Self::LITERAL)
    }

    /// A number from `base` on. The bits after the word say which.
    pub(super) const fn number(base: u32, extra_bits: u32) -> Self {
        Self(base << 16 | Self::NUMBER | extra_bits)
    }

    fn with_word_bits(self, bits: usize) -> Self {
        Self(self.0 + bits as u32 * 0x101)
    }

    pub(super) fn is_literal(self) -> bool {
        self.0 & Self::LITERAL != 0
    }

    pub(super) fn is_number(self) -> bool {
        self.0 & Self::NUMBER != 0
    }

    pub(super) fn is_end(self) -> bool {
        self.0 & Self::END != 0
    }

    /// Those of the word and the extra ones, for [`Bits::skip`](super::bits::Bits::skip).
    pub(super) fn bits(self) -> u32 {
        self.0
    }

    pub(super) fn base(self) -> usize {
        (self.0 >> 16) as usize
    }

    /// `next` starts with the word.
    #[inline(always)]
    pub(super) fn value(self, next: u32) -> usize {
        self.base()
            + ((u64::from(next) & (1u64.wrapping_shl(self.bits()) - 1)) >> (self.0 >> 8 & 63))
                as usize
    }
}

/// `TABLE` is a power of two, and `SYMBOLS` the size of the alphabet.
pub(super) struct Code<const TABLE: usize, const SYMBOLS: usize> {
    table: [Meaning; TABLE],
    mask: usize,
    /// For each length, how many words have it, and their symbols in order.
    counts: [u16; MAX_CODE_BITS + 1],
    symbols: [[u16; SYMBOLS]; MAX_CODE_BITS + 1],
    alphabet: &'static [Meaning; SYMBOLS],
}

impl<const TABLE: usize, const SYMBOLS: usize> Code<TABLE, SYMBOLS> {
    pub(super) fn new(alphabet: &'static [Meaning; SYMBOLS]) -> Self {
        Self {
            table: [Meaning::NONE; TABLE],
            mask: 0,
            counts: [0; _],
            symbols: [[0; SYMBOLS]; _],
            alphabet,
        }
    }

    pub(super) fn clear(&mut self) {
        self.counts = [0; _];
    }

    /// Symbols come in rising order. One with no bits has no word.
    #[inline(always)]
    pub(super) fn add(&mut self, symbol: usize, bits: usize) {
        let count = &mut self.counts[bits & MAX_CODE_BITS];
        self.symbols[bits & MAX_CODE_BITS][usize::from(*count)] = symbol as u16;
        *count += 1;
    }

    /// `None` unless every string of bits starts with exactly one word.
    pub(super) fn finish(&mut self) -> Option<()> {
        let share = |bits: usize| u32::from(self.counts[bits]) << (MAX_CODE_BITS - bits);
        if (1..=MAX_CODE_BITS).map(share).sum::<u32>() != 1 << MAX_CODE_BITS {
            return None;
        }
        let longest = self.counts.iter().rposition(|&count| count > 0)?;
        let table_bits = longest.min(TABLE.ilog2() as usize);
        // The table for words of up to `bits` bits is that for one bit less, twice, and the new words.
        let mut word = 0u16;
        self.table[0] = Meaning::NONE;
        for bits in 1..=table_bits {
            self.table.copy_within(..1 << (bits - 1), 1 << (bits - 1));
            for &symbol in &self.symbols[bits][..self.counts[bits].into()] {
                self.table[usize::from(word.reverse_bits()) % TABLE] =
                    self.alphabet[usize::from(symbol)].with_word_bits(bits);
                word = word.wrapping_add(1 << (16 - bits));
            }
        }
        self.mask = (1 << table_bits) - 1;
        Some(())
    }

    /// `Meaning::NONE` for a long word.
    #[inline(always)]
    pub(super) fn look_up(&self, next: u32) -> Meaning {
        self.table[next as usize & self.mask & (TABLE - 1)]
    }

    /// Finds a word of any length.
    #[cold]
    pub(super) fn search(&self, next: u32) -> Meaning {
        let next = usize::from((next as u16).reverse_bits());
        let mut first = 0;
        for bits in 1..=MAX_CODE_BITS {
            let place = (next >> (16 - bits)) - first;
            let count = usize::from(self.counts[bits]);
            if place < count {
                return self.alphabet[usize::from(self.symbols[bits][place])].with_word_bits(bits);
            }
            first = (first + count) * 2;
        }
        Meaning::NONE
    }
}
