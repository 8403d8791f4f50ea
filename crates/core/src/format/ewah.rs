//! EWAH, the run-length coding of reachability bitmaps.

use std::ops::Range;

use super::u32_at;

/// Takes one serialized bitmap at `*place`, and returns where its words lie.
pub(super) fn take(file: &[u8], place: &mut usize) -> Option<Range<usize>> {
    let header = file.get(*place..*place + 8)?;
    let words = *place + 8..*place + 8 + 8 * u32_at(header, 4) as usize;
    *place = words.end + 4;
    (*place <= file.len()).then_some(words)
}

/// Flips in `bits` each bit that `coded` has set. `None` if it is malformed or too long.
pub(super) fn xor_into(coded: &[u8], bits: &mut [u64]) -> Option<()> {
    let (mut words, _) = coded.as_chunks::<8>();
    let mut place = 0usize;
    while let Some(marker) = words.split_off_first() {
        let marker = u64::from_be_bytes(*marker);
        let run_end = place.checked_add((marker >> 1) as u32 as usize)?;
        if marker & 1 == 1 {
            bits.get_mut(place..run_end)?
                .iter_mut()
                .for_each(|word| *word = !*word);
        }
        place = run_end;
        for literal in words.split_off(..(marker >> 33) as usize)? {
            let literal = u64::from_be_bytes(*literal);
            if literal != 0 {
                *bits.get_mut(place)? ^= literal;
            }
            place += 1;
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
            fn runs_and_literals_decode(groups in vec((any::<bool>(), 0u64..9, vec(any::<u64>(), 0..5)), 0..9), start: u64) {
    let mut coded = Vec::new();
    let mut plain = Vec::new();
                for (ones, run, literals) in &groups {
                    coded.extend((u64::from(*ones) | run << 1 | (literals.len() as u64) << 33).to_be_bytes());
                    coded.extend(literals.iter().flat_map(|word| word.to_be_bytes()));
                    plain.extend((0..*run).map(|_| if *ones { !0 } else { 0 }).chain(literals.iter().copied()));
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
