//! Sets of objects.

use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::{ObjectNumber, ObjectStore};
use crate::parallel::lock;

/// A bit for each slot. Several threads may insert at once.
pub struct ObjectSet {
    fixed: Box<[AtomicU64]>,
    /// The words after `fixed`, which grow as strays are numbered.
    growing: Mutex<Vec<u64>>,
}

#[inline]
fn word_and_mask(slot: ObjectNumber) -> (usize, u64) {
    (slot.0 as usize / 64, 1 << (slot.0 % 64))
}

impl ObjectSet {
    pub fn new(store: &ObjectStore) -> Self {
        // Room for as many loose objects as a repository has between two runs of gc.
        const SPARE_NUMBERS: usize = 16 << 10;
        Self::with_capacity(store.catalog.packed_count() as usize + SPARE_NUMBERS)
    }

    fn with_capacity(slots: usize) -> Self {
        Self {
            fixed: (0..slots.div_ceil(64)).map(|_| AtomicU64::new(0)).collect(),
            growing: Mutex::default(),
        }
    }

    #[inline]
    fn word(&self, number: usize) -> u64 {
        match self.fixed.get(number) {
            Some(word) => word.load(Relaxed),
            None => lock(&self.growing)
                .get(number - self.fixed.len())
                .copied()
                .unwrap_or(0),
        }
    }

    /// Sets the bits of `mask`, and returns the word as it was.
    #[inline]
    fn set_bits(&self, number: usize, mask: u64) -> u64 {
        if let Some(word) = self.fixed.get(number) {
            return word.fetch_or(mask, Relaxed);
        }
        let mut growing = lock(&self.growing);
        let place = number - self.fixed.len();
        if growing.len() <= place {
            growing.resize(place + 1, 0);
        }
        let before = growing[place];
        growing[place] |= mask;
        before
    }

    /// The words that are not zero, from word `first` on.
    fn words(&self, first: usize) -> impl Iterator<Item = (usize, u64)> {
        let count = self.fixed.len() + lock(&self.growing).len();
        (first..count)
            .map(|number| (number, self.word(number)))
            .filter(|&(_, word)| word != 0)
    }

    fn words_mut(&mut self) -> impl Iterator<Item = (usize, &mut u64)> {
        let growing = self
            .growing
            .get_mut()
            .unwrap_or_else(|poisoned| poisoned.into_inner());
        self.fixed
            .iter_mut()
            .map(AtomicU64::get_mut)
            .chain(growing)
            .enumerate()
    }

    #[inline]
    pub fn contains(&self, slot: ObjectNumber) -> bool {
        let (number, mask) = word_and_mask(slot);
        self.word(number) & mask != 0
    }

    /// Whether the slot is new. Of several threads, exactly one is told so.
    #[inline]
    pub fn insert(&self, slot: ObjectNumber) -> bool {
        let (number, mask) = word_and_mask(slot);
        // Looking first keeps the cache line shared in the common case.
        self.word(number) & mask == 0 && self.set_bits(number, mask) & mask == 0
    }

    pub fn extend(&self, slots: impl IntoIterator<Item = ObjectNumber>) {
        for slot in slots {
            self.insert(slot);
        }
    }

    pub(crate) fn remove(&mut self, slot: ObjectNumber) {
        let (number, mask) = word_and_mask(slot);
        let word = match number.checked_sub(self.fixed.len()) {
            None => Some(self.fixed[number].get_mut()),
            Some(place) => self
                .growing
                .get_mut()
                .ok()
                .and_then(|growing| growing.get_mut(place)),
        };
        if let Some(word) = word {
            *word &= !mask;
        }
    }

    pub(crate) fn len(&self) -> usize {
        self.words(0)
            .map(|(_, word)| word.count_ones() as usize)
            .sum()
    }

    pub(crate) fn count_within(&self, slots: std::ops::Range<ObjectNumber>) -> usize {
        let start = slots.start.0 as usize;
        let end = slots.end.0 as usize;
        let below = |limit: usize, number: usize| {
            u64::MAX.unbounded_shr(64 - limit.saturating_sub(64 * number).min(64) as u32)
        };
        (start / 64..end.div_ceil(64))
            .map(|number| {
                (self.word(number) & below(end, number) & !below(start, number)).count_ones()
                    as usize
            })
            .sum()
    }

    /// The slots in rising order, which is the order of the packs' bytes.
    pub(crate) fn iter(&self) -> impl Iterator<Item = ObjectNumber> {
        self.iter_from(ObjectNumber(0))
    }

    pub(crate) fn iter_from(&self, first: ObjectNumber) -> impl Iterator<Item = ObjectNumber> {
        let slots = self
            .words(first.0 as usize / 64)
            .flat_map(|(number, word)| {
                let lowest_cleared =
                    |&rest: &u64| Some(rest & (rest - 1)).filter(|&rest| rest != 0);
                std::iter::successors(Some(word), lowest_cleared)
                    .map(move |rest| ObjectNumber(number as u32 * 64 + rest.trailing_zeros()))
            });
        slots.skip_while(move |&slot| slot < first)
    }

    pub(crate) fn add_all(&self, other: &Self) {
        for (number, word) in other.words(0) {
            self.set_bits(number, word);
        }
    }

    pub(crate) fn remove_all(&mut self, other: &Self) {
        self.words_mut()
            .for_each(|(number, word)| *word &= !other.word(number));
    }

    /// Adds slot `first + n` for each set bit `bits.start + n` of `words`.
    pub(crate) fn add_bits(&self, words: &[u64], bits: std::ops::Range<u32>, first: ObjectNumber) {
        let mut bit = bits.start;
        let mut slot = first.0;
        while bit < bits.end {
            let count = (64 - bit % 64).min(64 - slot % 64).min(bits.end - bit);
            let taken = words[bit as usize / 64] >> (bit % 64) & u64::MAX >> (64 - count);
            if taken != 0 {
                self.set_bits(slot as usize / 64, taken << (slot % 64));
            }
            bit = bit + count;
            slot = slot + count;
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use proptest::collection::{btree_set, vec};
    use proptest::prelude::*;

    use super::*;

    fn set_of(numbers: &BTreeSet<u32>) -> ObjectSet {
        let set = ObjectSet::with_capacity(200);
        numbers.iter().for_each(|&number| {
            assert!(set.insert(ObjectNumber(number)) && !set.insert(ObjectNumber(number)))
        });
        set
    }

    fn numbers(set: &ObjectSet) -> BTreeSet<u32> {
        set.iter().map(|slot| slot.0).collect()
    }

    proptest! {
        #![proptest_config(crate::testing::seeded())]

        #[test]
        fn it_behaves_as_a_set_on_both_sides_of_its_capacity(left in btree_set(0u32..600, 0..80), right in btree_set(0u32..600, 0..80), gone in 0u32..600) {
            let mut set = set_of(&left);
            prop_assert_eq!(set.len(), left.len());
            prop_assert_eq!(set.count_within(ObjectNumber(gone / 3)..ObjectNumber(gone)), left.range(gone / 3..gone).count());
            set.remove_all(&set_of(&right));
            prop_assert_eq!(numbers(&set), &left - &right);
            set.add_all(&set_of(&right));
            set.remove(ObjectNumber(gone));
            prop_assert_eq!(numbers(&set), &(&left | &right) - &BTreeSet::from([gone]));
        }

        #[test]
        fn bitmap_bits_land_on_their_slots(words in vec(any::<u64>(), 6), start in 0u32..190, len in 0u32..190, first in 0u32..300) {
            let set = ObjectSet::with_capacity(200);
            set.add_bits(&words, start..start + len, ObjectNumber(first));
            let is_set = |step: &u32| words[(start + step) as usize / 64] >> ((start + step) % 64) & 1 == 1;
            prop_assert_eq!(numbers(&set), (0..len).filter(is_set).map(|step| first + step).collect::<BTreeSet<_>>());
        }
    }
}
