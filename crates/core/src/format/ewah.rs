//! EWAH (Enhanced Word-Aligned Hybrid, by Lemire, Kaser and Aouiche), the run-length encoding of
//! reachability bitmaps.
//!
//! A bitmap is a sequence of 64-bit words, in groups of one marker word and some literal words.
//! From its lowest bit up, a marker holds a bit to repeat, the number of words to fill with it (32
//! bits), and the number of literal words that follow (31 bits).

use std::ops::Range;

use super::u32_at;

/// Moves `*offset` past one serialized bitmap, and returns the range of its words in `file`.
pub(super) fn take(file: &[u8], offset: &mut usize) -> Option<Range<usize>> {
    // The words come after the counts of bits and of words, and before the position of the last
    // marker.
    const HEADER_LEN: usize = 8;
    const TRAILER_LEN: usize = 4;

    let words_start = *offset + HEADER_LEN;
    let header = file.get(*offset..words_start)?;
    let word_count = u32_at(header, 4) as usize;
    let words = words_start..words_start + 8 * word_count;

    *offset = words.end + TRAILER_LEN;
    if *offset > file.len() {
        return None;
    }
    Some(words)
}

/// XORs the bitmap `coded` into `bits`. Returns `None` if it is malformed, or sets a bit beyond the
/// end of `bits`.
pub(super) fn xor_into(coded: &[u8], bits: &mut [u64]) -> Option<()> {
    let (mut words, _) = coded.as_chunks::<8>();
    let mut word_index = 0usize;
    while let Some(marker) = words.split_off_first() {
        let marker = u64::from_be_bytes(*marker);
        let is_run_of_ones = marker & 1 == 1;
        let run_len = (marker >> 1) as u32 as usize;
        let literal_count = (marker >> 33) as usize;

        let run_end = word_index.checked_add(run_len)?;
        if is_run_of_ones {
            for word in bits.get_mut(word_index..run_end)? {
                *word = !*word;
            }
        }
        word_index = run_end;
        for literal in words.split_off(..literal_count)? {
            let literal = u64::from_be_bytes(*literal);
            if literal != 0 {
                *bits.get_mut(word_index)? ^= literal;
            }
            word_index += 1;
        }
    }
    Some(())
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::testing::seeded())]

        #[test]
        fn runs_and_literals_decode(
            groups in vec((any::<bool>(), 0u64..9, vec(any::<u64>(), 0..5)), 0..9),
            start: u64,
        ) {
            let mut coded = Vec::new();
            let mut plain = Vec::new();
            for (ones, run, literals) in &groups {
                let marker = u64::from(*ones) | run << 1 | (literals.len() as u64) << 33;
                coded.extend(marker.to_be_bytes());
                coded.extend(literals.iter().flat_map(|word| word.to_be_bytes()));
                plain.extend((0..*run).map(|_| if *ones { !0 } else { 0 }));
                plain.extend(literals.iter().copied());
            }

            let mut bits = vec![start; plain.len()];
            prop_assert_eq!(xor_into(&coded, &mut bits), Some(()));
            prop_assert_eq!(bits, plain.iter().map(|word| word ^ start).collect::<Vec<_>>());
            if let Some(last_set) = plain.iter().rposition(|&word| word != 0) {
                prop_assert_eq!(xor_into(&coded, &mut vec![0; last_set]), None);
            }
        }

        #[test]
        fn more_literals_than_words_is_malformed(literals in 1u64..1 << 31) {
            prop_assert_eq!(xor_into(&(literals << 33).to_be_bytes(), &mut [0; 4]), None);
        }
    }
}
