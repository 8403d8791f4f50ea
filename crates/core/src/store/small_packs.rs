//! One hash table for the packs that are searched last, so that a lookup does not slow down as
//! packs accumulate.
//!
//! The table only tells where to start searching. The packs' own indexes give the answer.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

use foldhash::HashMap;

use crate::format::pack::Pack;
use crate::format::u32_at;
use crate::hash::ObjectId;

#[derive(Default)]
pub(super) struct SmallPacks {
    /// The pack numbers, in search order.
    numbers: Vec<usize>,
    object_count: u64,
    /// How many index searches have been made without the table. The table is built once they have
    /// cost about as much as building it does.
    probes: AtomicU64,
    /// Maps the first four bytes of an id to the index in `numbers` of the first pack with such an
    /// id.
    table: OnceLock<HashMap<u32, u32>>,
}

fn id_prefix(id: &ObjectId) -> u32 {
    u32_at(id.as_bytes(), 0)
}

impl SmallPacks {
    pub(super) fn new(numbers: Vec<usize>, packs: &[Arc<Pack>]) -> Self {
        let object_count = numbers
            .iter()
            .map(|&number| u64::from(packs[number].count()))
            .sum();
        Self {
            numbers,
            object_count,
            ..Self::default()
        }
    }

    /// The number of the first pack that holds `id`, and the object's index position in that pack.
    pub(super) fn locate(&self, packs: &[Arc<Pack>], id: &ObjectId) -> Option<(usize, u32)> {
        let first = match self.table.get() {
            Some(table) => *table.get(&id_prefix(id))? as usize,
            None if self.numbers.is_empty() => return None,
            None => {
                let probes = self.probes.fetch_add(self.numbers.len() as u64, Relaxed);
                if probes > 2 * self.object_count {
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
            HashMap::with_capacity_and_hasher(self.object_count as usize, Default::default());

        // Go backwards, so that an earlier pack overwrites the entries of a later one.
        for (rank, &number) in self.numbers.iter().enumerate().rev() {
            let index = &packs[number].index;
            table.extend(
                (0..index.count())
                    .map(|index_position| (id_prefix(&index.id(index_position)), rank as u32)),
            );
        }
        table
    }
}
