//! A map whose keys are object numbers.

use super::ObjectNumber;

/// How many consecutive object numbers share a page.
const PAGE_LEN: usize = 256;

/// A two-level table from object numbers to values. Neighbouring numbers stay together in memory,
/// so a walk in pack order seldom misses the processor's cache.
pub(crate) struct ObjectMap<T> {
    /// For each object number, its index in `values` plus one, or zero if it has no value.
    pages: Vec<Option<Box<[u32; PAGE_LEN]>>>,
    values: Vec<T>,
}

impl<T> ObjectMap<T> {
    pub(crate) fn new() -> Self {
        Self {
            pages: Vec::new(),
            values: Vec::new(),
        }
    }

    pub(crate) fn len(&self) -> usize {
        self.values.len()
    }

    #[inline]
    fn value_index(&self, ObjectNumber(number): ObjectNumber) -> Option<usize> {
        let page = self.pages.get(number as usize / PAGE_LEN)?.as_ref()?;
        (page[number as usize % PAGE_LEN] as usize).checked_sub(1)
    }

    #[inline]
    pub(crate) fn contains(&self, object: ObjectNumber) -> bool {
        self.value_index(object).is_some()
    }

    #[inline]
    pub(crate) fn get_mut(&mut self, object: ObjectNumber) -> Option<&mut T> {
        self.value_index(object)
            .map(|value_index| &mut self.values[value_index])
    }

    /// Adds a value for an object that must not have one yet.
    pub(crate) fn add(&mut self, ObjectNumber(number): ObjectNumber, value: T) {
        let page = number as usize / PAGE_LEN;
        if self.pages.len() <= page {
            self.pages.resize(page + 1, None);
        }
        self.values.push(value);
        let page = self.pages[page].get_or_insert_with(|| Box::new([0; _]));
        page[number as usize % PAGE_LEN] = self.values.len() as u32;
    }
}
