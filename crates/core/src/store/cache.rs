//! The delta base cache: recently inflated objects, kept because other deltas are likely to have
//! them as their base.

use std::collections::VecDeque;

use foldhash::HashMap;

use super::reader::Object;
use crate::format::pack::Pack;

/// A pack's address, which is stable while the store lives, and an offset in it.
type BaseKey = (usize, u64);

/// A first-in, first-out cache that is limited in bytes.
pub(super) struct BaseCache {
    objects: HashMap<BaseKey, Object>,
    /// The keys of `objects`, oldest first.
    arrivals: VecDeque<BaseKey>,
    bytes: usize,
    budget: usize,
}

fn key(pack: &Pack, offset: u64) -> BaseKey {
    (std::ptr::from_ref(pack).addr(), offset)
}

/// Roughly how much memory the cache needs for `object`.
fn cost(object: &Object) -> usize {
    const OVERHEAD: usize = 128;
    object.data.capacity() + OVERHEAD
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
        // The two newest objects are kept even if they exceed the budget. Otherwise each version of
        // a large file would be rebuilt from the start of its delta chain.
        const ALWAYS_KEPT: usize = 2;

        let key = key(pack, offset);
        let is_new = self.objects.insert(key, object.clone()).is_none();
        if is_new {
            self.arrivals.push_back(key);
            self.bytes += cost(object);
        }

        while self.bytes > self.budget && self.arrivals.len() > ALWAYS_KEPT {
            if let Some(oldest) = self.arrivals.pop_front()
                && let Some(evicted) = self.objects.remove(&oldest)
            {
                self.bytes = self.bytes.saturating_sub(cost(&evicted));
            }
        }
    }
}
