//! Sets of objects, as bitsets indexed by object number.
//!
//! The bits of all packed objects, and of the first unpacked ones, are read and set without a lock.

use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::{ObjectNumber, ObjectStore};
use crate::parallel::lock;

/// A set of objects of one [`ObjectStore`]. Several threads may insert at once.
pub struct ObjectSet {
    fixed: Box<[AtomicU64]>,
    /// The words after `fixed`. They are added as needed, since there is no telling how many
    /// unpacked ids will get a number.
    growing: Mutex<Vec<u64>>,
}

/// The index of the word that has the object's bit, and that bit.
#[inline]
fn word_and_mask(object: ObjectNumber) -> (usize, u64) {
    (object.0 as usize / 64, 1 << (object.0 % 64))
}

impl ObjectSet {
    /// An empty set for objects of `store`.
    pub fn new(store: &ObjectStore) -> Self {
        // Room for as many loose objects as a repository has between two runs of gc.
        const SPARE_NUMBERS: usize = 16 << 10;
        Self::with_capacity(store.catalog.packed_count() as usize + SPARE_NUMBERS)
    }

    fn with_capacity(objects: usize) -> Self {
        Self {
            fixed: (0..objects.div_ceil(64))
                .map(|_| AtomicU64::new(0))
                .collect(),
            growing: Mutex::default(),
        }
    }

    #[inline]
    fn word(&self, index: usize) -> u64 {
        match self.fixed.get(index) {
            Some(word) => word.load(Relaxed),
            None => lock(&self.growing)
                .get(index - self.fixed.len())
                .copied()
                .unwrap_or(0),
        }
    }

    /// Sets the bits of `mask`, and returns the word as it was.
    #[inline]
    fn set_bits(&self, index: usize, mask: u64) -> u64 {
        if let Some(word) = self.fixed.get(index) {
            return word.fetch_or(mask, Relaxed);
        }
        let mut growing = lock(&self.growing);
        let growing_index = index - self.fixed.len();
        if growing.len() <= growing_index {
            growing.resize(growing_index + 1, 0);
        }
        let before = growing[growing_index];
        growing[growing_index] |= mask;
        before
    }

    /// The nonzero words with their indexes, starting at index `first`.
    fn words(&self, first: usize) -> impl Iterator<Item = (usize, u64)> {
        let count = self.fixed.len() + lock(&self.growing).len();
        (first..count)
            .map(|index| (index, self.word(index)))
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

    /// Whether `object` is in the set.
    #[inline]
    pub fn contains(&self, object: ObjectNumber) -> bool {
        let (index, mask) = word_and_mask(object);
        self.word(index) & mask != 0
    }

    /// Adds `object`, and returns whether it was new. If several threads add the same new object,
    /// exactly one of them gets `true`.
    #[inline]
    pub fn insert(&self, object: ObjectNumber) -> bool {
        let (index, mask) = word_and_mask(object);
        // Most objects are in the set already. Reading before writing lets the cores keep sharing
        // the cache line in that case.
        self.word(index) & mask == 0 && self.set_bits(index, mask) & mask == 0
    }

    /// Adds each of `objects`.
    pub fn extend(&self, objects: impl IntoIterator<Item = ObjectNumber>) {
        for object in objects {
            self.insert(object);
        }
    }

    pub(crate) fn remove(&mut self, object: ObjectNumber) {
        let (index, mask) = word_and_mask(object);
        let word = match index.checked_sub(self.fixed.len()) {
            None => Some(self.fixed[index].get_mut()),
            Some(growing_index) => self
                .growing
                .get_mut()
                .ok()
                .and_then(|growing| growing.get_mut(growing_index)),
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

    /// How many members have a number in the range `objects`.
    pub(crate) fn count_within(&self, objects: std::ops::Range<ObjectNumber>) -> usize {
        let start = objects.start.0 as usize;
        let end = objects.end.0 as usize;
        // The bits of the word at `index` that stand for numbers below `limit`.
        let mask_below = |limit: usize, index: usize| {
            let bits = limit.saturating_sub(64 * index).min(64) as u32;
            u64::MAX.unbounded_shr(64 - bits)
        };
        (start / 64..end.div_ceil(64))
            .map(|index| {
                let in_range = mask_below(end, index) & !mask_below(start, index);
                (self.word(index) & in_range).count_ones() as usize
            })
            .sum()
    }

    /// The members by rising number. Within each pack, that is offset order.
    pub(crate) fn iter(&self) -> impl Iterator<Item = ObjectNumber> {
        self.iter_from(ObjectNumber(0))
    }

    /// Like [`iter`](Self::iter), but without the members below `first`.
    pub(crate) fn iter_from(&self, first: ObjectNumber) -> impl Iterator<Item = ObjectNumber> {
        let objects = self.words(first.0 as usize / 64).flat_map(|(index, word)| {
            let lowest_cleared = |&rest: &u64| Some(rest & (rest - 1)).filter(|&rest| rest != 0);
            std::iter::successors(Some(word), lowest_cleared)
                .map(move |rest| ObjectNumber(index as u32 * 64 + rest.trailing_zeros()))
        });
        objects.skip_while(move |&object| object < first)
    }

    pub(crate) fn add_all(&self, other: &Self) {
        for (index, word) in other.words(0) {
            self.set_bits(index, word);
        }
    }

    pub(crate) fn remove_all(&mut self, other: &Self) {
        for (index, word) in self.words_mut() {
            *word &= !other.word(index);
        }
    }

    /// Copies the range `bits` of a bitmap into the set: for each set bit `bits.start + n` of
    /// `words`, adds the object numbered `first + n`.
    pub(crate) fn add_bits(&self, words: &[u64], bits: std::ops::Range<u32>, first: ObjectNumber) {
        let mut bit = bits.start;
        let mut number = first.0;
        while bit < bits.end {
            // Take as many bits as lie within one word of both the bitmap and the set.
            let count = (64 - bit % 64).min(64 - number % 64).min(bits.end - bit);
            let mask = u64::MAX >> (64 - count);
            let taken = (words[bit as usize / 64] >> (bit % 64)) & mask;
            if taken != 0 {
                self.set_bits(number as usize / 64, taken << (number % 64));
            }
            bit += count;
            number += count;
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
        for &number in numbers {
            assert!(set.insert(ObjectNumber(number)));
            assert!(!set.insert(ObjectNumber(number)));
        }
        set
    }

    fn numbers(set: &ObjectSet) -> BTreeSet<u32> {
        set.iter().map(|object| object.0).collect()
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
        fn bitmap_bits_land_on_their_object_numbers(words in vec(any::<u64>(), 6), start in 0u32..190, len in 0u32..190, first in 0u32..300) {
            let set = ObjectSet::with_capacity(200);
            set.add_bits(&words, start..start + len, ObjectNumber(first));
            let is_set = |step: &u32| words[(start + step) as usize / 64] >> ((start + step) % 64) & 1 == 1;
            prop_assert_eq!(numbers(&set), (0..len).filter(is_set).map(|step| first + step).collect::<BTreeSet<_>>());
        }
    }
}
