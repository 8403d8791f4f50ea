//! The most recent objects of an arriving pack, kept as bases for the deltas that follow.
//!
//! git writes the deltas on one base close together, so a small window serves most of them. The
//! objects lie end to end in batches, which spares an allocation for each object. A full batch is
//! shared, without a copy, with the thread that hashes it.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;

use crate::error::Result;
use crate::format::delta::{Delta, Instruction};
use crate::object::Kind;

/// The size of the window.
const MAX_RECENT_BYTES: usize = 12 << 20;
/// A batch is full once it has this many bytes, or `BATCH_OBJECTS` objects.
const BATCH_BYTES: usize = 256 << 10;
const BATCH_OBJECTS: usize = 256;
/// Leaves space for the object that fills a batch to go past `BATCH_BYTES`.
const BATCH_CAPACITY: usize = 2 * BATCH_BYTES;

#[derive(Clone)]
pub(super) struct BatchedObject {
    /// The number of its entry in the pack.
    pub(super) number: u32,
    pub(super) kind: Kind,
    pub(super) from_delta: bool,
    /// Where its content is among the batch's bytes.
    range: Range<usize>,
}

#[derive(Default)]
pub(super) struct ObjectBatch {
    /// In pack order.
    objects: Vec<BatchedObject>,
    bytes: Vec<u8>,
}

impl ObjectBatch {
    /// Each object with its content.
    pub(super) fn iter(&self) -> impl Iterator<Item = (&BatchedObject, &[u8])> {
        self.objects
            .iter()
            .map(|object| (object, &self.bytes[object.range.clone()]))
    }

    fn starts_at_or_before(&self, number: u32) -> bool {
        self.objects
            .first()
            .is_some_and(|first| first.number <= number)
    }

    /// How much of the window the batch counts for.
    fn cost(&self) -> usize {
        self.bytes.len().max(BATCH_BYTES)
    }
}

/// Where a recent object is. This is valid only until the next batch is closed.
pub(super) struct RecentBase {
    /// The position of its batch among the closed ones, or `None` for the open batch.
    closed_batch: Option<usize>,
    object: BatchedObject,
}

#[derive(Default)]
pub(super) struct RecentObjects {
    /// The full batches, oldest first.
    closed: VecDeque<Arc<ObjectBatch>>,
    closed_cost: usize,
    /// The batch that new objects are added to.
    pub(super) open: ObjectBatch,
}

impl RecentObjects {
    /// Finds the object of entry `number`, if it is in the window.
    pub(super) fn find(&self, number: u32) -> Option<RecentBase> {
        let mut closed_batch = None;
        let mut batch = &self.open;
        if !batch.starts_at_or_before(number) {
            let first_later = self
                .closed
                .partition_point(|batch| batch.starts_at_or_before(number));
            let position = first_later.checked_sub(1)?;
            closed_batch = Some(position);
            batch = &self.closed[position];
        }
        let found = batch
            .objects
            .binary_search_by_key(&number, |object| object.number)
            .ok()?;
        Some(RecentBase {
            closed_batch,
            object: batch.objects[found].clone(),
        })
    }

    /// Adds an object that is not a delta. `append` must add its content to the given bytes.
    pub(super) fn add(
        &mut self,
        number: u32,
        kind: Kind,
        append: impl FnOnce(&mut Vec<u8>) -> Result<()>,
    ) -> Result<()> {
        let ObjectBatch { objects, bytes } = &mut self.open;
        let start = bytes.len();
        append(bytes)?;
        objects.push(BatchedObject {
            number,
            kind,
            from_delta: false,
            range: start..bytes.len(),
        });
        Ok(())
    }

    /// Adds the result of applying `delta` to `base`.
    pub(super) fn add_delta(
        &mut self,
        number: u32,
        delta: Delta<'_>,
        base: RecentBase,
    ) -> Result<()> {
        let ObjectBatch { objects, bytes } = &mut self.open;
        let base_range = base.object.range;
        let closed_bytes = base.closed_batch.map(|batch| &self.closed[batch].bytes);

        let start = bytes.len();
        delta.append(
            base_range.len(),
            bytes,
            |bytes, instruction| match instruction {
                Instruction::Insert(new) => bytes.extend_from_slice(new),
                Instruction::Copy(range) => {
                    let source = base_range.start + range.start..base_range.start + range.end;
                    match closed_bytes {
                        Some(closed_bytes) => bytes.extend_from_slice(&closed_bytes[source]),
                        None => bytes.extend_from_within(source),
                    }
                }
            },
        )?;
        objects.push(BatchedObject {
            number,
            kind: base.object.kind,
            from_delta: true,
            range: start..bytes.len(),
        });
        Ok(())
    }

    /// If the open batch is full, closes and returns it, and opens another.
    pub(super) fn close_if_full(&mut self) -> Option<Arc<ObjectBatch>> {
        if self.open.bytes.len() < BATCH_BYTES && self.open.objects.len() < BATCH_OBJECTS {
            return None;
        }
        let full = Arc::new(std::mem::take(&mut self.open));
        self.closed_cost += full.cost();
        self.closed.push_back(Arc::clone(&full));

        while self.closed_cost > MAX_RECENT_BYTES
            && let Some(oldest) = self.closed.pop_front()
        {
            self.closed_cost -= oldest.cost();
            // Reuse its memory, unless a helper thread still has it or a large object has grown it.
            if let Some(spare) = Arc::into_inner(oldest)
                && spare.bytes.capacity() <= BATCH_CAPACITY
            {
                self.open = spare;
            }
        }

        self.open.objects.clear();
        self.open.bytes.clear();
        self.open.bytes.reserve_exact(BATCH_CAPACITY);
        Some(full)
    }
}
