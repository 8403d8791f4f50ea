//! One table for the packs that are searched last, so that a search does not grow with their number.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

use foldhash::HashMap;

use crate::format::pack::Pack;
use crate::format::u32_at;
use crate::hash::ObjectId;

#[derive(Default)]
pub(super) struct SmallPacks {
    /// The catalog's numbers for them, in the order of the search.
    numbers: Vec<usize>,
    objects: u64,
    /// How many indexes have been asked. The table is made once that has cost about as much.
    probes: AtomicU64,
    /// For the start of an id, the first place in `numbers` that has such an id.
    table: OnceLock<HashMap<u32, u32>>,
}

fn start(id: &ObjectId) -> u32 {
    u32_at(id.as_bytes(), 0)
}

impl SmallPacks {
    pub(super) fn new(numbers: Vec<usize>, packs: &[Arc<Pack>]) -> Self {
        let objects = numbers
            .iter()
            .map(|&number| u64::from(packs[number].count()))
            .sum();
        Self {
            numbers,
            objects,
            ..Self::default()
        }
    }

    /// The number of the first pack that holds `id`, and the row in its index.
    pub(super) fn locate(&self, packs: &[Arc<Pack>], id: &ObjectId) -> Option<(usize, u32)> {
        let first = match self.table.get() {
            Some(table) => *table.get(&start(id))? as usize,
            None if self.numbers.is_empty() => return None,
            None => {
                if self.probes.fetch_add(self.numbers.len() as u64, Relaxed) > 2 * self.objects {
                    self.table.get_or_init(|| self.make_table(packs));
                }
                0
            }
        };
        self.numbers[first..]
            .iter()
            .find_map(|&number| Some((number, packs[number].index.find(id)?)))
    }

    fn make_table(&self, packs: &[Arc<Pack>]) -> HashMap<u32, u32> {
        let mut table =
            HashMap::with_capacity_and_hasher(self.objects as usize, Default::default());
        for (place, &number) in self.numbers.iter().enumerate().rev() {
            let index = &packs[number].index;
            table.extend((0..index.count()).map(|row| (start(&index.id(row)), place as u32)));
        }
        table
    }
}
