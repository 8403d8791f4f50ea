//! The latest objects of an arriving pack. git writes the deltas on one base close together.
//!
//! They lie end to end in batches, which go to the threads that hash them as they are. That
//! spares an allocation for each object.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;

use crate::error::Result;
use crate::format::delta::{Delta, Instruction};
use crate::object::Kind;

const RECENT_BYTES: usize = 12 << 20;
const BATCH_BYTES: usize = 256 << 10;
const BATCH_OBJECTS: usize = 256;

#[derive(Clone)]
pub(super) struct Resolved {
    pub(super) number: u32,
    pub(super) kind: Kind,
    pub(super) from_delta: bool,
    place: Range<usize>,
}

#[derive(Default)]
pub(super) struct Batch {
    /// In the order of their numbers.
    objects: Vec<Resolved>,
    bytes: Vec<u8>,
}

impl Batch {
    pub(super) fn iter(&self) -> impl Iterator<Item = (&Resolved, &[u8])> {
        self.objects
            .iter()
            .map(|object| (object, &self.bytes[object.place.clone()]))
    }

    fn starts_by(&self, number: u32) -> bool {
        self.objects
            .first()
            .is_some_and(|first| first.number <= number)
    }

    fn cost(&self) -> usize {
        self.bytes.len().max(BATCH_BYTES)
    }
}

/// Where an object is, until the next batch is closed.
pub(super) struct RecentBase {
    /// `None` for the open one.
    batch: Option<usize>,
    object: Resolved,
}

#[derive(Default)]
pub(super) struct Recent {
    closed: VecDeque<Arc<Batch>>,
    closed_cost: usize,
    pub(super) open: Batch,
}

impl Recent {
    pub(super) fn find(&self, number: u32) -> Option<RecentBase> {
        let place = match self.open.starts_by(number) {
            true => None,
            false => Some(
                self.closed
                    .partition_point(|batch| batch.starts_by(number))
                    .checked_sub(1)?,
            ),
        };
        let objects = &place
            .map_or(&self.open, |place| &self.closed[place])
            .objects;
        let found = objects
            .binary_search_by_key(&number, |object| object.number)
            .ok()?;
        Some(RecentBase {
            batch: place,
            object: objects[found].clone(),
        })
    }

    /// `append` adds the object's content to the bytes that it is given.
    pub(super) fn add(
        &mut self,
        number: u32,
        kind: Kind,
        append: impl FnOnce(&mut Vec<u8>) -> Result<()>,
    ) -> Result<()> {
        let Batch { objects, bytes } = &mut self.open;
        let start = bytes.len();
        append(bytes).map(|()| {
            objects.push(Resolved {
                number,
                kind,
                from_delta: false,
                place: start..bytes.len(),
            })
        })
    }

    pub(super) fn add_delta(
        &mut self,
        number: u32,
        delta: Delta<'_>,
        base: RecentBase,
    ) -> Result<()> {
        let (Batch { objects, bytes }, Resolved { kind, place, .. }) =
            (&mut self.open, base.object);
        let start = bytes.len();
        let closed = base.batch.map(|batch| &self.closed[batch].bytes);
        delta.append(place.len(), bytes, |bytes, instruction| match instruction {
            Instruction::Insert(new) => bytes.extend_from_slice(new),
            Instruction::Copy(range) => {
                let range = place.start + range.start..place.start + range.end;
                match closed {
                    Some(closed) => bytes.extend_from_slice(&closed[range]),
                    None => bytes.extend_from_within(range),
                }
            }
        })?;
        objects.push(Resolved {
            number,
            kind,
            from_delta: true,
            place: start..bytes.len(),
        });
        Ok(())
    }

    /// Returns the open batch if it is full, and opens another.
    pub(super) fn close_if_full(&mut self) -> Option<Arc<Batch>> {
        if self.open.bytes.len() < BATCH_BYTES && self.open.objects.len() < BATCH_OBJECTS {
            return None;
        }
        let full = Arc::new(std::mem::take(&mut self.open));
        self.closed_cost += full.cost();
        self.closed.push_back(Arc::clone(&full));
        while self.closed_cost > RECENT_BYTES
            && let Some(oldest) = self.closed.pop_front()
        {
            self.closed_cost -= oldest.cost();
            // The room that a large object took is not kept.
            if let Some(spare) =
                Arc::into_inner(oldest).filter(|spare| spare.bytes.capacity() <= 2 * BATCH_BYTES)
            {
                self.open = spare;
            }
        }
        self.open.objects.clear();
        self.open.bytes.clear();
        self.open.bytes.reserve_exact(2 * BATCH_BYTES);
        Some(full)
    }
}
