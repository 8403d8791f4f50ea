//! The commits that some tips reach and others do not, as in `git rev-list tips --not excluded`.
//!
//! The walk goes by commit date, and may stop before it has marked every uninteresting commit. So
//! wrong dates can add commits to the result, but never remove one.

use super::damage::OnDamage;
use super::date_queue::DateQueue;
use super::{Commits, unless_damaged};
use crate::error::{Error, Result};
use crate::store::{ObjectNumber, ObjectSet};

/// Dates can be wrong, so the walk visits this many more commits after the dates say that it is
/// done. Stopping too early only sends commits that the peer already has.
const SLOP: u32 = 5;

/// The commits that `tips` reach and `excluded` do not, newest first.
///
/// A commit dated before `since` is left out, and its parents are not followed. The excluded
/// commits that the walk meets are added to `uninteresting`.
pub(crate) fn commits_between(
    commits: &mut Commits<'_>,
    tips: &[ObjectNumber],
    excluded: &[ObjectNumber],
    since: u64,
    uninteresting: &ObjectSet,
) -> Result<Vec<ObjectNumber>> {
    let selected =
        RangeWalk::new(commits, uninteresting, OnDamage::Fail).run(tips, excluded, since)?;
    if excluded.is_empty() {
        return Ok(selected);
    }

    // The walk tolerates missing uninteresting commits. But the tips and the parents of the
    // selected commits must exist, even if they are uninteresting.
    let store = commits.store();
    for &tip in tips {
        commits.get(tip)?;
    }
    for &commit in &selected {
        for &parent in commits.get(commit)?.parents.iter() {
            if !uninteresting.contains(parent) {
                continue;
            }
            // The commit-graph can list a commit whose object is missing.
            if !store.exists(parent)? {
                return Err(Error::missing(store.id(parent)));
            }
            commits.get(parent)?;
        }
    }
    Ok(selected)
}

/// Like [`commits_between`], but a commit that cannot be read is left out, and its parents are not
/// followed.
pub(crate) fn readable_commits_between(
    commits: &mut Commits<'_>,
    tips: &[ObjectNumber],
    excluded: &[ObjectNumber],
    uninteresting: &ObjectSet,
) -> Result<Vec<ObjectNumber>> {
    RangeWalk::new(commits, uninteresting, OnDamage::Skip).run(tips, excluded, 0)
}

struct RangeWalk<'w, 's> {
    commits: &'w mut Commits<'s>,
    uninteresting: &'w ObjectSet,
    /// Applies to interesting commits. Any error in reading one counts as damage.
    on_damage: OnDamage,
    queue: DateQueue,
    /// The commits that have ever been in `queue`, and the uninteresting ones that were unreadable.
    queued: ObjectSet,
    /// The commits that have been taken from `queue`.
    visited: ObjectSet,
    /// How many commits in `queue` are still interesting.
    interesting_queued: usize,
}

impl<'w, 's> RangeWalk<'w, 's> {
    fn new(
        commits: &'w mut Commits<'s>,
        uninteresting: &'w ObjectSet,
        on_damage: OnDamage,
    ) -> Self {
        let queued = ObjectSet::new(commits.store());
        let visited = ObjectSet::new(commits.store());
        Self {
            commits,
            uninteresting,
            on_damage,
            queue: DateQueue::default(),
            queued,
            visited,
            interesting_queued: 0,
        }
    }

    fn run(
        mut self,
        tips: &[ObjectNumber],
        excluded: &[ObjectNumber],
        since: u64,
    ) -> Result<Vec<ObjectNumber>> {
        for &commit in excluded {
            self.exclude(commit)?;
        }
        for &tip in tips {
            self.include(tip)?;
        }

        let mut selected = Vec::new();
        let mut oldest = u64::MAX;
        let mut slop = SLOP;
        while let Some((time, commit)) = self.queue.pop() {
            self.visited.insert(commit);
            let parents = self.commits.get(commit)?.parents;
            if self.uninteresting.contains(commit) {
                for &parent in parents.iter() {
                    self.exclude(parent)?;
                }
            } else {
                self.interesting_queued -= 1;
                if time >= since {
                    for &parent in parents.iter() {
                        self.include(parent)?;
                    }
                    selected.push(commit);
                    oldest = oldest.min(time);
                }
            }

            // The dates say that the walk is done once only uninteresting commits are queued, and
            // those are too old to reach a selected commit.
            if self.interesting_queued > 0 || time >= oldest {
                slop = SLOP;
            } else {
                slop -= 1;
            }
            if slop == 0 {
                break;
            }
        }

        // A commit may have been marked uninteresting after it was selected.
        selected.retain(|&commit| !self.uninteresting.contains(commit));
        Ok(selected)
    }

    /// Queues a commit as interesting, unless it is uninteresting or was queued before.
    fn include(&mut self, commit: ObjectNumber) -> Result<()> {
        if self.uninteresting.contains(commit) || self.queued.contains(commit) {
            return Ok(());
        }
        match self.commits.get(commit) {
            Ok(parsed) => {
                self.queued.insert(commit);
                self.queue.push(parsed.time, commit);
                self.interesting_queued += 1;
            }
            Err(_) if self.on_damage == OnDamage::Skip => {}
            Err(error) => return Err(error),
        }
        Ok(())
    }

    /// Marks a commit as uninteresting. If the walk has already visited the commit, the mark is
    /// passed on to its ancestors at once.
    fn exclude(&mut self, commit: ObjectNumber) -> Result<()> {
        let mut pending = vec![commit];
        while let Some(commit) = pending.pop() {
            let newly_marked = self.uninteresting.insert(commit);
            if self.queued.insert(commit) {
                // Uninteresting history may be incomplete: it can be the peer's history, of which
                // we have only a part, or a corrupt branch.
                if let Some(parsed) = unless_damaged(self.commits.get(commit))? {
                    self.queue.push(parsed.time, commit);
                }
            } else if newly_marked && self.visited.contains(commit) {
                pending.extend_from_slice(&self.commits.get(commit)?.parents);
            } else if newly_marked {
                self.interesting_queued -= 1;
            }
        }
        Ok(())
    }
}
