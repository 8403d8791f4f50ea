//! The commits that some tips reach and others do not.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use super::Commits;
use crate::error::Result;
use crate::store::{ObjectSet, Slot};

/// Clocks can be wrong, so the walk goes this many commits past the point where the dates
/// say that it is done. Stopping early only sends commits that the peer already has.
const EXTRA_STEPS: u32 = 5;

/// Commits to visit, newest first, and in pack order among equals.
#[derive(Default)]
pub(super) struct DateQueue(BinaryHeap<(u64, Reverse<Slot>)>);

impl DateQueue {
    pub(super) fn push(&mut self, time: u64, slot: Slot) {
        self.0.push((time, Reverse(slot)));
    }

    pub(super) fn pop(&mut self) -> Option<(u64, Slot)> {
        self.0.pop().map(|(time, Reverse(slot))| (time, slot))
    }

    pub(super) fn newest_time(&self) -> Option<u64> {
        self.0.peek().map(|&(time, _)| time)
    }
}

/// The commits that `tips` reach and `excluded` do not, newest first. Commits dated
/// before `since` end the walk. `held` gains the excluded commits that were met.
pub(crate) fn commits_between(
    commits: &mut Commits<'_>,
    tips: &[Slot],
    excluded: &[Slot],
    since: u64,
    held: &ObjectSet,
) -> Result<Vec<Slot>> {
    let store = commits.store();
    let mut walk = Walk {
        commits,
        held,
        queue: DateQueue::default(),
        queued: ObjectSet::new(store),
        visited: ObjectSet::new(store),
        open: 0,
    };
    excluded.iter().try_for_each(|&slot| walk.exclude(slot))?;
    tips.iter().try_for_each(|&slot| walk.include(slot))?;

    let (mut selected, mut oldest, mut extra_steps) = (Vec::new(), u64::MAX, EXTRA_STEPS);
    while let Some((time, slot)) = walk.queue.pop() {
        walk.visited.insert(slot);
        let parents = walk.commits.get(slot)?.parents;
        if held.contains(slot) {
            parents.iter().try_for_each(|&parent| walk.exclude(parent))?;
        } else {
            walk.open -= 1;
            if time >= since {
                parents.iter().try_for_each(|&parent| walk.include(parent))?;
                selected.push(slot);
                oldest = oldest.min(time);
            }
        }
        extra_steps = if walk.open > 0 || time >= oldest { EXTRA_STEPS } else { extra_steps - 1 };
        if extra_steps == 0 {
            break;
        }
    }
    selected.retain(|&slot| !held.contains(slot));
    Ok(selected)
}

/// Those of `targets` that none of `tips` reaches. Dates only guide the search: it ends
/// when all are found or history runs out, so a wrong clock cannot change the answer.
pub fn unreachable_from(commits: &mut Commits<'_>, tips: &[Slot], targets: &[Slot]) -> Result<Vec<Slot>> {
    let reached = ObjectSet::new(commits.store());
    let (mut queue, mut next, mut sought) = (DateQueue::default(), tips.to_vec(), targets.to_vec());
    loop {
        next.retain(|&slot| reached.insert(slot));
        while sought.pop_if(|slot| reached.contains(*slot)).is_some() {}
        if sought.is_empty() {
            return Ok(sought);
        }
        for slot in next.drain(..) {
            commits.get_if_present(slot)?.inspect(|commit| queue.push(commit.time, slot));
        }
        let Some((_, slot)) = queue.pop() else { break };
        next.extend_from_slice(&commits.get(slot)?.parents);
    }
    sought.retain(|&slot| !reached.contains(slot));
    Ok(sought)
}

struct Walk<'w, 's> {
    commits: &'w mut Commits<'s>,
    held: &'w ObjectSet,
    queue: DateQueue,
    queued: ObjectSet,
    visited: ObjectSet,
    /// How many commits in the queue are not held.
    open: usize,
}

impl Walk<'_, '_> {
    fn include(&mut self, slot: Slot) -> Result<()> {
        if !self.held.contains(slot) && self.queued.insert(slot) {
            self.queue.push(self.commits.get(slot)?.time, slot);
            self.open += 1;
        }
        Ok(())
    }

    /// Marks a commit as held, with those of its ancestors that the walk has already passed.
    fn exclude(&mut self, slot: Slot) -> Result<()> {
        let mut pending = vec![slot];
        while let Some(slot) = pending.pop() {
            let newly_held = self.held.insert(slot);
            if self.queued.insert(slot) {
                if let Some(commit) = self.commits.get_if_present(slot)? {
                    self.queue.push(commit.time, slot);
                }
            } else if newly_held && self.visited.contains(slot) {
                pending.extend_from_slice(&self.commits.get(slot)?.parents);
            } else if newly_held {
                self.open -= 1;
            }
        }
        Ok(())
    }
}
