//! Deciding when a fetch has negotiated enough, so that the server can say `ready`: every want
//! must reach a common commit.

use foldhash::HashMap;

use super::Commits;
use super::date_queue::DateQueue;
use crate::error::Result;
use crate::object::Kind;
use crate::store::{ObjectNumber, ObjectSet};

/// Tracks whether each want of a fetch reaches a common commit.
///
/// The walk down from the wants is kept between calls, so a whole negotiation visits each commit
/// once, however many `have` lines it takes.
pub struct CommonCommits {
    /// The wants that have not been looked at yet.
    unpeeled_wants: Vec<ObjectNumber>,
    /// The wanted commits that are not yet known to reach a common commit.
    pending_wants: Vec<ObjectNumber>,
    /// The common commits, and the visited commits that reach one.
    reaches_common: ObjectSet,
    /// The visited children of each commit, by which `reaches_common` spreads up to the wants.
    children: HashMap<ObjectNumber, Vec<ObjectNumber>>,
    /// The commits to visit next.
    frontier: DateQueue,
    queued: ObjectSet,
    /// The date of the oldest common commit. The walk does not visit older commits.
    oldest_common: u64,
}

impl CommonCommits {
    /// Starts a negotiation for `wants`, with no common commit yet.
    pub fn new(commits: &Commits<'_>, wants: Vec<ObjectNumber>) -> Self {
        Self {
            unpeeled_wants: wants,
            pending_wants: Vec::new(),
            reaches_common: ObjectSet::new(commits.store()),
            children: HashMap::default(),
            frontier: DateQueue::default(),
            queued: ObjectSet::new(commits.store()),
            oldest_common: u64::MAX,
        }
    }

    /// Records that the client has `commit`, and so its parents too.
    pub fn add(&mut self, commits: &mut Commits<'_>, commit: ObjectNumber) -> Result<()> {
        let parsed = commits.get(commit)?;
        self.oldest_common = self.oldest_common.min(parsed.time);
        for &parent in parsed.parents.iter() {
            self.mark_reaches_common(parent);
        }
        self.mark_reaches_common(commit);
        Ok(())
    }

    /// Whether every want that peels to a commit reaches a common commit. Wrong commit dates can
    /// cause a false "no", which only prolongs the negotiation.
    pub fn is_enough(&mut self, commits: &mut Commits<'_>) -> Result<bool> {
        for want in std::mem::take(&mut self.unpeeled_wants) {
            // Ancestry says nothing about a tree or a blob.
            if let (commit, Kind::Commit) = commits.reader.peel(want)? {
                self.pending_wants.push(commit);
                self.enqueue(commits, commit)?;
            }
        }

        loop {
            while let Some(&want) = self.pending_wants.last()
                && self.reaches_common.contains(want)
            {
                self.pending_wants.pop();
            }
            if self.pending_wants.is_empty() {
                return Ok(true);
            }

            let Some(commit) = self.next_to_visit() else {
                return Ok(false);
            };
            if !self.reaches_common.contains(commit) {
                self.explore(commits, commit)?;
            }
        }
    }

    /// Takes the newest commit from the frontier, unless it is older than every common commit.
    fn next_to_visit(&mut self) -> Option<ObjectNumber> {
        if self.frontier.newest_time()? < self.oldest_common {
            return None;
        }
        self.frontier.pop().map(|(_, commit)| commit)
    }

    fn explore(&mut self, commits: &mut Commits<'_>, commit: ObjectNumber) -> Result<()> {
        for &parent in commits.get(commit)?.parents.iter() {
            if self.reaches_common.contains(parent) {
                self.mark_reaches_common(commit);
                break;
            }
            self.children.entry(parent).or_default().push(commit);
            self.enqueue(commits, parent)?;
        }
        Ok(())
    }

    fn enqueue(&mut self, commits: &mut Commits<'_>, commit: ObjectNumber) -> Result<()> {
        if self.queued.insert(commit)
            && let Some(parsed) = commits.get_if_present(commit)?
        {
            self.frontier.push(parsed.time, commit);
        }
        Ok(())
    }

    /// Marks `commit` and all its visited descendants.
    fn mark_reaches_common(&mut self, commit: ObjectNumber) {
        let mut pending = vec![commit];
        while let Some(commit) = pending.pop() {
            if self.reaches_common.insert(commit) {
                pending.extend(self.children.remove(&commit).unwrap_or_default());
            }
        }
    }
}
