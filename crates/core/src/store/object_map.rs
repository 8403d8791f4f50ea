//! A value for each of some objects.

use super::ObjectNumber;

const PAGE: usize = 256;

/// Neighbouring slots stay together in memory, so a walk in pack order seldom misses the processor's cache.
pub(crate) struct ObjectMap<T> {
    /// For each slot, its place in `values` plus one.
    pages: Vec<Option<Box<[u32; PAGE]>>>,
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
    fn place(&self, ObjectNumber(number): ObjectNumber) -> Option<usize> {
        let page = self.pages.get(number as usize / PAGE)?.as_ref()?;
        (page[number as usize % PAGE] as usize).checked_sub(1)
    }

    #[inline]
    pub(crate) fn contains(&self, slot: ObjectNumber) -> bool {
        self.place(slot).is_some()
    }

    #[inline]
    pub(crate) fn get_mut(&mut self, slot: ObjectNumber) -> Option<&mut T> {
        self.place(slot).map(|place| &mut self.values[place])
    }

    /// `slot` must have no value yet.
    pub(crate) fn add(&mut self, ObjectNumber(number): ObjectNumber, value: T) {
        let page = number as usize / PAGE;
        if self.pages.len() <= page {
            self.pages.resize(page + 1, None);
        }
        self.values.push(value);
        self.pages[page].get_or_insert_with(|| Box::new([0; _]))[number as usize % PAGE] =
            self.values.len() as u32;
    }
}
