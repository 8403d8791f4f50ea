//! Choosing the `have` lines: our commits, newest first, until the server knows enough.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use foldhash::HashMap;
use packwire_core::history::Commits;
use packwire_core::store::{ObjectNumber, ObjectStore};
use packwire_core::text::Quoted;
use packwire_core::{Error, ObjectId, Repository, Result};

use crate::local::commit_behind;

/// Once something is known to be common, this many more commits without news end the search.
const MAX_IN_VAIN: usize = 256;

#[derive(Clone, Copy, PartialEq)]
enum Algorithm {
    Consecutive,
    /// Leaves ever longer gaps between the commits that it offers.
    Skipping,
    Noop,
}

#[derive(Clone, Copy, Default)]
struct Mark {
    /// The server has it, so there is no point in offering it.
    is_common: bool,
    /// The server lists it. It must be offered, but its ancestors need not be.
    is_listed: bool,
    is_visited: bool,

    /// The length of the gap that it lies in, and how much of that is left.
    gap: u32,
    to_skip: u32,
}

pub(crate) struct Negotiator<'r> {
    store: &'r ObjectStore,
    commits: Commits<'r>,
    algorithm: Algorithm,
    marks: HashMap<ObjectNumber, Mark>,
    /// By date, and among equals in the order met.
    queue: BinaryHeap<(u64, Reverse<usize>, ObjectNumber)>,
    /// How many in the queue are not common.
    open: usize,
    /// What the server has acknowledged, which a stateless one must be told again.
    common: Vec<ObjectId>,
    in_vain: usize,
    offered: usize,
    /// How many lines each request repeats, besides its `have` lines.
    repeated_lines: usize,
}

impl<'r> Negotiator<'r> {
    pub(crate) fn new(repository: &'r Repository, offers_nothing: bool) -> Result<Self> {
        let config = repository.config();
        let store = repository.objects()?;
        let name = config
            .string("fetch.negotiationalgorithm")?
            .map(<[u8]>::to_ascii_lowercase);
        let algorithm = match name.as_deref().unwrap_or(b"default") {
            b"default" if config.boolean("feature.experimental")?.unwrap_or(false) => {
                Algorithm::Skipping
            }
            b"default" | b"consecutive" => Algorithm::Consecutive,
            b"skipping" => Algorithm::Skipping,
            b"noop" => Algorithm::Noop,
            other => {
                return Err(Error::Setup(format!(
                    "unknown fetch negotiation algorithm {}",
                    Quoted(other)
                )));
            }
        };
        Ok(Self {
            store,
            commits: Commits::new(store, repository.shallow_commits()?),
            algorithm: if offers_nothing {
                Algorithm::Noop
            } else {
                algorithm
            },
            marks: HashMap::default(),
            queue: BinaryHeap::new(),
            open: 0,
            common: Vec::new(),
            in_vain: 0,
            offered: 0,
            repeated_lines: 0,
        })
    }

    /// Adds a starting point, whose history must be complete.
    pub(crate) fn offer(&mut self, id: &ObjectId, is_listed: bool) -> Result<()> {
        match commit_behind(self.commits.reader(), self.store.find_quickly(id))? {
            Some(slot) if self.algorithm != Algorithm::Noop => self
                .meet(
                    slot,
                    Mark {
                        is_listed,
                        ..Mark::default()
                    },
                )
                .map(drop),
            _ => Ok(()),
        }
    }

    /// Queues a commit that is new to us. Returns whether it is in the queue.
    fn meet(&mut self, slot: ObjectNumber, mark: Mark) -> Result<bool> {
        if let Some(known) = self.marks.get_mut(&slot) {
            (known.gap, known.to_skip) = (known.gap, known.to_skip).max((mark.gap, mark.to_skip));
            return Ok(!known.is_visited);
        }
        let Some(time) = self.commits.time(slot)? else {
            return Ok(false);
        };
        self.queue.push((time, Reverse(self.marks.len()), slot));
        self.marks.insert(slot, mark);
        self.open += 1;
        Ok(true)
    }

    /// Ancestors that have not been met yet inherit the mark when they are.
    fn mark_common(&mut self, slot: ObjectNumber) -> Result<()> {
        let mut pending = vec![slot];
        while let Some(slot) = pending.pop() {
            let Some(mark) = self.marks.get_mut(&slot).filter(|mark| !mark.is_common) else {
                continue;
            };
            mark.is_common = true;
            if mark.is_visited {
                pending.extend_from_slice(&self.commits.parents(slot)?);
            } else {
                self.open -= 1;
            }
        }
        Ok(())
    }

    fn next(&mut self) -> Result<Option<ObjectNumber>> {
        while self.open > 0
            && let Some((_, _, slot)) = self.queue.pop()
        {
            let mark = self.marks.entry(slot).or_default();
            mark.is_visited = true;
            let mark = *mark;
            self.open -= usize::from(!mark.is_common);
            let (gap, to_skip) = match mark.to_skip {
                _ if self.algorithm != Algorithm::Skipping => (0, 0),
                0 => (
                    mark.gap.saturating_add(mark.gap / 2 + 1),
                    mark.gap.saturating_add(mark.gap / 2 + 1),
                ),
                left => (mark.gap, left - 1),
            };
            let mut is_last = true;
            for &parent in self.commits.parents(slot)?.iter() {
                is_last &= !self.meet(
                    parent,
                    Mark {
                        gap,
                        to_skip,
                        ..Mark::default()
                    },
                )?;
                if mark.is_common || mark.is_listed {
                    self.mark_common(parent)?;
                }
            }
            if !mark.is_common && (mark.to_skip == 0 || mark.is_listed || is_last) {
                return Ok(Some(slot));
            }
        }
        Ok(None)
    }

    /// A round costs both sides as much as the lines that it repeats. With many, the batches start larger.
    pub(crate) fn set_repeated_lines(&mut self, count: usize) {
        self.repeated_lines = count;
    }

    /// The next batch, which is empty when there is nothing more worth offering.
    pub(crate) fn window(&mut self, is_stateless: bool) -> Result<Vec<ObjectId>> {
        const FIRST: usize = 16;
        /// Two such windows and their answers fit in the smallest pipe.
        const STATEFUL: usize = 32;
        const SLOW_GROWTH_FROM: usize = 16 << 10;
        let size = match self.offered {
            offered if !is_stateless => offered.clamp(FIRST, STATEFUL),
            offered @ ..SLOW_GROWTH_FROM => offered + FIRST,
            offered => SLOW_GROWTH_FROM.max(offered / 10),
        };
        let size = size.max(SLOW_GROWTH_FROM.min(self.repeated_lines / 4));
        let mut haves = Vec::new();
        while (self.common.is_empty() || self.in_vain < MAX_IN_VAIN)
            && haves.len() < size
            && let Some(slot) = self.next()?
        {
            haves.push(self.store.id(slot));
        }
        self.offered += haves.len();
        self.in_vain += haves.len();
        Ok(haves)
    }

    pub(crate) fn acknowledge(&mut self, id: &ObjectId) -> Result<()> {
        let offered = self
            .store
            .find_quickly(id)
            .and_then(|slot| Some((slot, self.marks.get(&slot)?)));
        let Some((slot, mark)) = offered.filter(|(_, mark)| mark.is_visited) else {
            return Err(Error::Request(format!(
                "the server acknowledged {id}, which we did not offer"
            )));
        };
        if !mark.is_common {
            self.common.push(*id);
            self.in_vain = 0;
        }
        self.mark_common(slot)
    }

    pub(crate) fn common(&self) -> &[ObjectId] {
        &self.common
    }
}
