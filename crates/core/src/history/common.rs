//! Whether a fetch has negotiated enough: every want leads to a commit that the client has.

use foldhash::HashMap;

use super::Commits;
use super::range::DateQueue;
use crate::error::Result;
use crate::object::Kind;
use crate::store::{ObjectNumber, ObjectSet};

/// The search from the wants is kept between questions, so that a whole negotiation visits
/// each commit once however many `have` lines it takes.
pub struct CommonGround {
    /// The wants that have not been looked at yet.
    unstarted: Vec<ObjectNumber>,
    /// Wanted commits with no known way to a common one.
    unsettled: Vec<ObjectNumber>,
    /// Common commits, and explored ones that lead to them.
    grounded: ObjectSet,
    children: HashMap<ObjectNumber, Vec<ObjectNumber>>,
    frontier: DateQueue,
    queued: ObjectSet,
    /// The date of the oldest common commit. The search stays above it.
    horizon: u64,
}

impl CommonGround {
    pub fn new(commits: &Commits<'_>, wants: Vec<ObjectNumber>) -> Self {
        Self {
            unstarted: wants,
            unsettled: Vec::new(),
            grounded: ObjectSet::new(commits.store()),
            children: HashMap::default(),
            frontier: DateQueue::default(),
            queued: ObjectSet::new(commits.store()),
            horizon: u64::MAX,
        }
    }

    /// Records that the client has `commit`, and so its parents too.
    pub fn add(&mut self, commits: &mut Commits<'_>, commit: ObjectNumber) -> Result<()> {
        let parsed = commits.get(commit)?;
        self.horizon = self.horizon.min(parsed.time);
        parsed
            .parents
            .iter()
            .chain([&commit])
            .for_each(|&slot| self.ground(slot));
        Ok(())
    }

    pub fn is_enough(&mut self, commits: &mut Commits<'_>) -> Result<bool> {
        for want in std::mem::take(&mut self.unstarted) {
            // Ancestry says nothing about a tree or a blob.
            if let (commit, Kind::Commit) = commits.reader.peel(want)? {
                self.unsettled.push(commit);
                self.enqueue(commits, commit)?;
            }
        }
        loop {
            while self
                .unsettled
                .pop_if(|want| self.grounded.contains(*want))
                .is_some()
            {}
            if self.unsettled.is_empty() {
                return Ok(true);
            }
            let within_horizon = self
                .frontier
                .newest_time()
                .is_some_and(|time| time >= self.horizon);
            let Some((_, slot)) = within_horizon.then(|| self.frontier.pop()).flatten() else {
                return Ok(false);
            };
            if !self.grounded.contains(slot) {
                self.explore(commits, slot)?;
            }
        }
    }

    fn explore(&mut self, commits: &mut Commits<'_>, slot: ObjectNumber) -> Result<()> {
        for &parent in commits.get(slot)?.parents.iter() {
            if self.grounded.contains(parent) {
                self.ground(slot);
                break;
            }
            self.children.entry(parent).or_default().push(slot);
            self.enqueue(commits, parent)?;
        }
        Ok(())
    }

    fn enqueue(&mut self, commits: &mut Commits<'_>, slot: ObjectNumber) -> Result<()> {
        if self.queued.insert(slot)
            && let Some(commit) = commits.get_if_present(slot)?
        {
            self.frontier.push(commit.time, slot);
        }
        Ok(())
    }

    fn ground(&mut self, slot: ObjectNumber) {
        let mut pending = vec![slot];
        while let Some(slot) = pending.pop() {
            if self.grounded.insert(slot) {
                pending.extend(self.children.remove(&slot).unwrap_or_default());
            }
        }
    }
}
