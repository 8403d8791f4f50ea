//! A walk down from some tips that goes only as far as each question needs.

use super::range::DateQueue;
use super::{Commits, unless_damaged};
use crate::error::Result;
use crate::store::{ObjectNumber, ObjectSet, ObjectStore};

/// It goes on from where it stopped, so all questions together visit each commit once.
/// A commit that cannot be read is a dead end.
pub(crate) struct Descent {
    reached: ObjectSet,
    /// Reached commits that must be read before they can join the queue.
    undated: Vec<ObjectNumber>,
    queue: DateQueue,
    visited: usize,
}

impl Descent {
    pub(crate) fn new(store: &ObjectStore, tips: &[ObjectNumber]) -> Self {
        let mut descent = Self {
            reached: ObjectSet::new(store),
            undated: Vec::new(),
            queue: DateQueue::default(),
            visited: 0,
        };
        descent.reach(tips);
        descent
    }

    pub(crate) fn has_reached(&self, slot: ObjectNumber) -> bool {
        self.reached.contains(slot)
    }

    /// False if history runs out first, or if the walk has visited `max_visited` commits in all.
    pub(crate) fn seek(
        &mut self,
        commits: &mut Commits<'_>,
        target: ObjectNumber,
        max_visited: usize,
    ) -> Result<bool> {
        while !self.has_reached(target) && self.visited < max_visited {
            while let Some(slot) = self.undated.pop() {
                if let Some(commit) = unless_damaged(commits.get(slot))? {
                    self.queue.push(commit.time, slot);
                }
            }
            let Some((_, slot)) = self.queue.pop() else {
                break;
            };
            self.visited += 1;
            self.reach(&commits.get(slot)?.parents);
        }
        Ok(self.has_reached(target))
    }

    fn reach(&mut self, slots: &[ObjectNumber]) {
        for &slot in slots {
            if self.reached.insert(slot) {
                self.undated.push(slot);
            }
        }
    }
}
