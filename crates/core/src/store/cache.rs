//! Recently inflated pack entries, kept because other deltas are likely to rest on them.

use std::collections::VecDeque;

use foldhash::HashMap;

use super::reader::Object;
use crate::format::pack::Pack;

/// A pack's address, which is stable while the store lives, and an offset in it.
type Key = (usize, u64);

/// First in, first out, within a budget of bytes.
pub(super) struct BaseCache {
    objects: HashMap<Key, Object>,
    arrivals: VecDeque<Key>,
    bytes: usize,
    budget: usize,
}

fn key(pack: &Pack, offset: u64) -> Key {
    (std::ptr::from_ref(pack).addr(), offset)
}

fn cost(object: &Object) -> usize {
    object.data.capacity() + 128
}

impl BaseCache {
    pub(super) fn new(budget: usize) -> Self {
        Self {
            objects: HashMap::default(),
            arrivals: VecDeque::new(),
            bytes: 0,
            budget,
        }
    }

    pub(super) fn get(&self, pack: &Pack, offset: u64) -> Option<Object> {
        self.objects.get(&key(pack, offset)).cloned()
    }

    pub(super) fn put(&mut self, pack: &Pack, offset: u64, object: &Object) {
        // The two newest may exceed the budget, or a chain of large files would be
        // resolved from its root for each of them.
        const ALWAYS_KEPT: usize = 2;
        if self
            .objects
            .insert(key(pack, offset), object.clone())
            .is_none()
        {
            self.arrivals.push_back(key(pack, offset));
            self.bytes += cost(object);
        }
        while self.bytes > self.budget && self.arrivals.len() > ALWAYS_KEPT {
            let evicted = self
                .arrivals
                .pop_front()
                .and_then(|oldest| self.objects.remove(&oldest));
            self.bytes = self.bytes.saturating_sub(evicted.as_ref().map_or(0, cost));
        }
    }
}
