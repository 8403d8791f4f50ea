//! The commits that some tips reach and others do not.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use super::{Commits, unless_damaged};
use crate::error::{Error, Result};
use crate::store::{ObjectNumber, ObjectSet};

/// Clocks can be wrong, so the walk goes this many commits past the point where the dates
/// say that it is done. Stopping early only sends commits that the peer already has.
const EXTRA_STEPS: u32 = 5;

/// Commits to visit, newest first, and in pack order among equals.
#[derive(Default)]
pub(super) struct DateQueue(BinaryHeap<(u64, Reverse<ObjectNumber>)>);

impl DateQueue {
    pub(super) fn push(&mut self, time: u64, slot: ObjectNumber) {
        self.0.push((time, Reverse(slot)));
    }

    pub(super) fn pop(&mut self) -> Option<(u64, ObjectNumber)> {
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
    tips: &[ObjectNumber],
    excluded: &[ObjectNumber],
    since: u64,
    held: &ObjectSet,
) -> Result<Vec<ObjectNumber>> {
    let selected = Walk::new(commits, held, Damage::Fails).run(tips, excluded, since)?;
    if excluded.is_empty() {
        return Ok(selected);
    }
    // The excluded history may have holes, but a tip must not be one, nor a selected commit rest on one.
    let store = commits.store();
    for &tip in tips {
        commits.get(tip)?;
    }
    for &slot in &selected {
        for &parent in commits.get(slot)?.parents.iter() {
            if !held.contains(parent) {
                continue;
            }
            // The commit-graph can list a commit that is lost.
            if !store.exists(parent)? {
                return Err(Error::missing(store.id(parent)));
            }
            commits.get(parent)?;
        }
    }
    Ok(selected)
}

/// As [`commits_between`], but a commit that cannot be read is left out and ends its line of history.
pub(crate) fn readable_commits_between(
    commits: &mut Commits<'_>,
    tips: &[ObjectNumber],
    excluded: &[ObjectNumber],
    held: &ObjectSet,
) -> Result<Vec<ObjectNumber>> {
    Walk::new(commits, held, Damage::IsSkipped).run(tips, excluded, 0)
}

/// What a wanted commit that cannot be read does to a walk.
#[derive(Clone, Copy, PartialEq)]
enum Damage {
    Fails,
    IsSkipped,
}

struct Walk<'w, 's> {
    commits: &'w mut Commits<'s>,
    held: &'w ObjectSet,
    damage: Damage,
    queue: DateQueue,
    queued: ObjectSet,
    visited: ObjectSet,
    /// How many commits in the queue are not held.
    open: usize,
}

impl<'w, 's> Walk<'w, 's> {
    fn new(commits: &'w mut Commits<'s>, held: &'w ObjectSet, damage: Damage) -> Self {
        let queued = ObjectSet::new(commits.store());
        let visited = ObjectSet::new(commits.store());
        Self {
            commits,
            held,
            damage,
            queue: DateQueue::default(),
            queued,
            visited,
            open: 0,
        }
    }

    fn run(
        mut self,
        tips: &[ObjectNumber],
        excluded: &[ObjectNumber],
        since: u64,
    ) -> Result<Vec<ObjectNumber>> {
        excluded.iter().try_for_each(|&slot| self.exclude(slot))?;
        tips.iter().try_for_each(|&slot| self.include(slot))?;

        let mut selected = Vec::new();
        let mut oldest = u64::MAX;
        let mut extra_steps = EXTRA_STEPS;
        while let Some((time, slot)) = self.queue.pop() {
            self.visited.insert(slot);
            let parents = self.commits.get(slot)?.parents;
            if self.held.contains(slot) {
                parents
                    .iter()
                    .try_for_each(|&parent| self.exclude(parent))?;
            } else {
                self.open -= 1;
                if time >= since {
                    parents
                        .iter()
                        .try_for_each(|&parent| self.include(parent))?;
                    selected.push(slot);
                    oldest = oldest.min(time);
                }
            }
            extra_steps = if self.open > 0 || time >= oldest {
                EXTRA_STEPS
            } else {
                extra_steps - 1
            };
            if extra_steps == 0 {
                break;
            }
        }
        selected.retain(|&slot| !self.held.contains(slot));
        Ok(selected)
    }

    fn include(&mut self, slot: ObjectNumber) -> Result<()> {
        if self.held.contains(slot) || self.queued.contains(slot) {
            return Ok(());
        }
        match self.commits.get(slot) {
            Ok(commit) => {
                self.queued.insert(slot);
                self.queue.push(commit.time, slot);
                self.open += 1;
            }
            Err(_) if self.damage == Damage::IsSkipped => {}
            Err(error) => return Err(error),
        }
        Ok(())
    }

    /// Marks a commit as held, with those of its ancestors that the walk has already passed.
    fn exclude(&mut self, slot: ObjectNumber) -> Result<()> {
        let mut pending = vec![slot];
        while let Some(slot) = pending.pop() {
            let newly_held = self.held.insert(slot);
            if self.queued.insert(slot) {
                // The excluded history may be the peer's, of which we lack a part, or a damaged branch.
                if let Some(commit) = unless_damaged(self.commits.get(slot))? {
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
