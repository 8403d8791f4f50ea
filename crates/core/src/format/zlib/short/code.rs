//! A canonical Huffman code (RFC 1951, 3.2.2), decoded through a table that is indexed by the next
//! bits of the input.
//!
//! Code words that are too long for the table are rare, and are found by a slower search.

const MAX_CODE_BITS: usize = 15;

/// What a code word stands for, packed into 32 bits:
///
/// - Bits 16 to 31 hold a literal byte, or the base of a length or distance.
/// - Bits 8 to 13 hold the length of the code word.
/// - Bits 0 to 5 hold that length plus the number of extra bits after the code word.
/// - Bits 7, 14 and 15 are the flags below.
#[derive(Clone, Copy)]
pub(super) struct TableEntry(u32);

impl TableEntry {
    const LITERAL: u32 = 1 << 15;
    const NUMBER: u32 = 1 << 14;
    const END: u32 = 1 << 7;
    /// A symbol that the format reserves, or a code word that is too long for the table.
    pub(super) const NONE: Self = Self(0);
    pub(super) const END_OF_BLOCK: Self = Self(Self::END);

    pub(super) const fn literal(byte: u8) -> Self {
        Self((byte as u32) << 16 | Self::LITERAL)
    }

    /// A length or a distance, which is `base` plus the `extra_bits` bits after the code word.
    pub(super) const fn number(base: u32, extra_bits: u32) -> Self {
        Self(base << 16 | Self::NUMBER | extra_bits)
    }

    /// Adds the length of the code word to both length fields.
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

    /// The number of bits to consume, for [`BitReader::skip`](super::bits::BitReader::skip), which
    /// ignores the other fields.
    pub(super) fn bits(self) -> u32 {
        self.0
    }

    pub(super) fn base(self) -> usize {
        (self.0 >> 16) as usize
    }

    /// Decodes a length or a distance. `next` is the input, starting with the code word.
    #[inline(always)]
    pub(super) fn value(self, next: u32) -> usize {
        let word_and_extra = u64::from(next) & (1u64.wrapping_shl(self.bits()) - 1);
        let word_bits = self.0 >> 8 & 63;
        self.base() + (word_and_extra >> word_bits) as usize
    }
}

/// `TABLE` is the size of the table, a power of two. `SYMBOLS` is the size of the alphabet.
pub(super) struct HuffmanCode<const TABLE: usize, const SYMBOLS: usize> {
    table: [TableEntry; TABLE],
    mask: usize,
    /// For each length, the number of code words that have it.
    counts: [u16; MAX_CODE_BITS + 1],
    /// For each length, the symbols of those code words in ascending order.
    symbols: [[u16; SYMBOLS]; MAX_CODE_BITS + 1],
    alphabet: &'static [TableEntry; SYMBOLS],
}

impl<const TABLE: usize, const SYMBOLS: usize> HuffmanCode<TABLE, SYMBOLS> {
    pub(super) fn new(alphabet: &'static [TableEntry; SYMBOLS]) -> Self {
        Self {
            table: [TableEntry::NONE; TABLE],
            mask: 0,
            counts: [0; _],
            symbols: [[0; SYMBOLS]; _],
            alphabet,
        }
    }

    pub(super) fn clear(&mut self) {
        self.counts = [0; _];
    }

    /// Gives `symbol` a code word of `bits` bits, or none if `bits` is 0. Symbols must be added in
    /// ascending order.
    #[inline(always)]
    pub(super) fn add(&mut self, symbol: usize, bits: usize) {
        let count = &mut self.counts[bits & MAX_CODE_BITS];
        self.symbols[bits & MAX_CODE_BITS][usize::from(*count)] = symbol as u16;
        *count += 1;
    }

    /// Builds the table. Returns `None` unless the code is complete: every string of bits must
    /// start with exactly one code word, which is so if Kraft's inequality holds with equality.
    pub(super) fn finish(&mut self) -> Option<()> {
        let share = |bits: usize| u32::from(self.counts[bits]) << (MAX_CODE_BITS - bits);
        if (1..=MAX_CODE_BITS).map(share).sum::<u32>() != 1 << MAX_CODE_BITS {
            return None;
        }

        let longest = self.counts.iter().rposition(|&count| count > 0)?;
        let table_bits = longest.min(TABLE.ilog2() as usize);

        // The table for code words of up to `bits` bits is two copies of the table for one bit
        // less, with the new code words added. `word` is the next code word, aligned to the top
        // bit.
        let mut word = 0u16;
        self.table[0] = TableEntry::NONE;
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

    /// Decodes the code word that `next` starts with, or returns `TableEntry::NONE` if it is too
    /// long for the table.
    #[inline(always)]
    pub(super) fn look_up(&self, next: u32) -> TableEntry {
        self.table[next as usize & self.mask & (TABLE - 1)]
    }

    /// Like [`look_up`](Self::look_up), but slow, and for a code word of any length.
    #[cold]
    pub(super) fn search(&self, next: u32) -> TableEntry {
        let next = usize::from((next as u16).reverse_bits());
        let mut first = 0;
        for bits in 1..=MAX_CODE_BITS {
            let rank = (next >> (16 - bits)) - first;
            let count = usize::from(self.counts[bits]);
            if rank < count {
                return self.alphabet[usize::from(self.symbols[bits][rank])].with_word_bits(bits);
            }
            first = (first + count) * 2;
        }
        TableEntry::NONE
    }
}
