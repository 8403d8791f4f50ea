//! A lazy walk down from some tips, which goes only as far as each query needs.

use super::date_queue::DateQueue;
use super::{Commits, unless_damaged};
use crate::error::Result;
use crate::store::{ObjectNumber, ObjectSet, ObjectStore};

/// Each query resumes the walk where the last one stopped, so all queries together visit each
/// commit once. The parents of an unreadable commit are not followed.
pub(crate) struct LazyWalk {
    reached: ObjectSet,
    /// Reached commits that have to be read, for their dates, before they can join the queue.
    undated: Vec<ObjectNumber>,
    queue: DateQueue,
    visited: usize,
}

impl LazyWalk {
    pub(crate) fn new(store: &ObjectStore, tips: &[ObjectNumber]) -> Self {
        let mut walk = Self {
            reached: ObjectSet::new(store),
            undated: Vec::new(),
            queue: DateQueue::default(),
            visited: 0,
        };
        walk.reach(tips);
        walk
    }

    /// Whether the walk so far has found `commit` to be reachable.
    pub(crate) fn has_reached(&self, commit: ObjectNumber) -> bool {
        self.reached.contains(commit)
    }

    /// Walks on until `target` is reached. Returns false if history runs out first, or once this
    /// and all earlier calls together have visited `max_visited` commits.
    pub(crate) fn seek(
        &mut self,
        commits: &mut Commits<'_>,
        target: ObjectNumber,
        max_visited: usize,
    ) -> Result<bool> {
        while !self.has_reached(target) && self.visited < max_visited {
            while let Some(commit) = self.undated.pop() {
                if let Some(parsed) = unless_damaged(commits.get(commit))? {
                    self.queue.push(parsed.time, commit);
                }
            }
            let Some((_, commit)) = self.queue.pop() else {
                break;
            };
            self.visited += 1;
            self.reach(&commits.get(commit)?.parents);
        }
        Ok(self.has_reached(target))
    }

    fn reach(&mut self, commits: &[ObjectNumber]) {
        for &commit in commits {
            if self.reached.insert(commit) {
                self.undated.push(commit);
            }
        }
    }
}
