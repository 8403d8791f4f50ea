//! The walk that chooses `have` lines: our commits, newest first, except those that the server is
//! known to have. It implements the values of `fetch.negotiationAlgorithm`.
//!
//! The choice affects only the size of the pack and the number of rounds, never correctness.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::hash::Hash;
use std::ops::Deref;

use foldhash::HashMap;
use packwire_core::Result;
use packwire_core::history::Commits;
use packwire_core::store::ObjectNumber;

/// A value of `fetch.negotiationAlgorithm`.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum NegotiationAlgorithm {
    /// Offers every commit.
    Consecutive,
    /// Leaves ever longer gaps between the commits that it offers.
    Skipping,
    /// Offers nothing.
    Noop,
}

/// The commits that a [`HaveWalk`] walks over. Tests use a history in memory.
pub(crate) trait CommitSource {
    type Commit: Copy + Ord + Hash;

    /// The committer date, or `None` if the commit is missing.
    fn time(&mut self, commit: Self::Commit) -> Result<Option<u64>>;

    fn parents(
        &mut self,
        commit: Self::Commit,
    ) -> Result<impl Deref<Target = [Self::Commit]> + use<Self>>;
}

impl<'s> CommitSource for Commits<'s> {
    type Commit = ObjectNumber;

    fn time(&mut self, commit: ObjectNumber) -> Result<Option<u64>> {
        Commits::time(self, commit)
    }

    fn parents(
        &mut self,
        commit: ObjectNumber,
    ) -> Result<impl Deref<Target = [ObjectNumber]> + use<'s>> {
        Commits::parents(self, commit)
    }
}

/// What the walk knows about one commit.
#[derive(Clone, Copy, Default)]
pub(crate) struct HaveMark {
    /// The server is known to have the commit, so there is no point in offering it.
    pub(crate) is_common: bool,
    /// The server advertised the commit. It must be offered, but its ancestors need not be.
    is_advertised: bool,
    /// The commit has left the queue, and has been either offered or skipped.
    pub(crate) is_visited: bool,
    gap: SkipGap,
}

/// A commit's position in a run of commits that the skipping algorithm does not offer.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
struct SkipGap {
    len: u32,
    /// How many commits are still to be skipped, including this one.
    remaining: u32,
}

impl SkipGap {
    /// After an offered commit a new gap starts, which is about half as long again as the last.
    fn for_parents(self) -> Self {
        if self.remaining > 0 {
            return Self {
                len: self.len,
                remaining: self.remaining - 1,
            };
        }
        let len = self.len.saturating_add(self.len / 2 + 1);
        Self {
            len,
            remaining: len,
        }
    }
}

/// Yields the commits to offer, and takes into account which ones the server has acknowledged.
pub(crate) struct HaveWalk<S: CommitSource> {
    pub(crate) commits: S,
    algorithm: NegotiationAlgorithm,
    marks: HashMap<S::Commit, HaveMark>,
    /// Newest first. Commits with the same date come in the order in which they were queued.
    queue: BinaryHeap<(u64, Reverse<usize>, S::Commit)>,
    /// How many commits in the queue are not common. The walk ends when there are none.
    non_common_queued: usize,
}

impl<S: CommitSource> HaveWalk<S> {
    pub(crate) fn new(commits: S, algorithm: NegotiationAlgorithm) -> Self {
        Self {
            commits,
            algorithm,
            marks: HashMap::default(),
            queue: BinaryHeap::new(),
            non_common_queued: 0,
        }
    }

    /// Adds a starting point. If a commit is added twice, the first `is_advertised` counts.
    pub(crate) fn start_at(&mut self, commit: S::Commit, is_advertised: bool) -> Result<()> {
        if self.algorithm != NegotiationAlgorithm::Noop {
            let mark = HaveMark {
                is_advertised,
                ..HaveMark::default()
            };
            self.enqueue(commit, mark)?;
        }
        Ok(())
    }

    /// `None` if the walk has not come to the commit.
    pub(crate) fn mark_of(&self, commit: S::Commit) -> Option<HaveMark> {
        self.marks.get(&commit).copied()
    }

    /// Queues a commit that the walk has not seen yet. A commit that it has seen keeps the longer
    /// of its two gaps. Returns whether the commit is now in the queue.
    fn enqueue(&mut self, commit: S::Commit, mark: HaveMark) -> Result<bool> {
        if let Some(existing) = self.marks.get_mut(&commit) {
            existing.gap = existing.gap.max(mark.gap);
            return Ok(!existing.is_visited);
        }
        let Some(time) = self.commits.time(commit)? else {
            return Ok(false);
        };

        self.queue.push((time, Reverse(self.marks.len()), commit));
        self.marks.insert(commit, mark);
        self.non_common_queued += 1;
        Ok(true)
    }

    /// Marks `commit` and the ancestors seen so far as common. The other ancestors inherit the
    /// mark when the walk comes to them.
    pub(crate) fn mark_common(&mut self, commit: S::Commit) -> Result<()> {
        let mut pending = vec![commit];
        while let Some(commit) = pending.pop() {
            let Some(mark) = self.marks.get_mut(&commit) else {
                continue;
            };
            if mark.is_common {
                continue;
            }

            mark.is_common = true;
            if mark.is_visited {
                pending.extend_from_slice(&self.commits.parents(commit)?);
            } else {
                self.non_common_queued -= 1;
            }
        }
        Ok(())
    }

    /// The next commit to offer, or `None` once only common commits are left.
    pub(crate) fn next(&mut self) -> Result<Option<S::Commit>> {
        while self.non_common_queued > 0
            && let Some((_, _, commit)) = self.queue.pop()
        {
            let mark = self.marks.entry(commit).or_default();
            mark.is_visited = true;
            let mark = *mark;
            if !mark.is_common {
                self.non_common_queued -= 1;
            }

            let mut parent_mark = HaveMark::default();
            if self.algorithm == NegotiationAlgorithm::Skipping {
                parent_mark.gap = mark.gap.for_parents();
            }
            let mut has_queued_parent = false;
            for &parent in self.commits.parents(commit)?.iter() {
                if self.enqueue(parent, parent_mark)? {
                    has_queued_parent = true;
                }
                if mark.is_common || mark.is_advertised {
                    self.mark_common(parent)?;
                }
            }

            // The last commit of a line of history is never skipped.
            let is_skipped = mark.gap.remaining > 0 && !mark.is_advertised && has_queued_parent;
            if !mark.is_common && !is_skipped {
                return Ok(Some(commit));
            }
        }
        Ok(None)
    }
}

#[cfg(test)]
mod tests {
    use super::NegotiationAlgorithm::{Consecutive, Noop, Skipping};
    use super::*;

    /// The parents of each commit. A commit's number is its index, and also its date.
    struct TestHistory(Vec<Vec<usize>>);

    impl CommitSource for TestHistory {
        type Commit = usize;

        fn time(&mut self, commit: usize) -> Result<Option<u64>> {
            Ok(self.0.get(commit).map(|_| commit as u64))
        }

        fn parents(&mut self, commit: usize) -> Result<impl Deref<Target = [usize]> + use<>> {
            Ok(self.0[commit].clone())
        }
    }

    fn linear(len: usize) -> TestHistory {
        TestHistory(
            (0..len)
                .map(|commit| Vec::from_iter(commit.checked_sub(1)))
                .collect(),
        )
    }

    /// Two branches from commit 0, one of odd and one of even commits, which commit 7 merges.
    fn forked() -> TestHistory {
        let parents: [&[usize]; 8] = [&[], &[0], &[0], &[1], &[2], &[3], &[4], &[5, 6]];
        TestHistory(parents.map(Vec::from).into())
    }

    /// Runs a walk against a server that at once acknowledges each commit in `acknowledged`.
    fn haves(
        history: TestHistory,
        algorithm: NegotiationAlgorithm,
        advertised: &[usize],
        tips: &[usize],
        acknowledged: &[usize],
    ) -> Vec<usize> {
        let mut walk = HaveWalk::new(history, algorithm);
        for &commit in advertised {
            walk.start_at(commit, true).unwrap();
        }
        for &commit in tips {
            walk.start_at(commit, false).unwrap();
        }

        let mut haves = Vec::new();
        while let Some(commit) = walk.next().unwrap() {
            haves.push(commit);
            if acknowledged.contains(&commit) {
                walk.mark_common(commit).unwrap();
            }
        }
        haves
    }

    #[test]
    fn consecutive_offers_the_newest_first_and_stops_below_common_commits() {
        // Advertised commits, tips, acknowledged commits, and the expected haves.
        let cases: &[[&[usize]; 4]] = &[
            [&[], &[], &[], &[]],
            [&[], &[7], &[], &[7, 6, 5, 4, 3, 2, 1, 0]],
            [&[], &[3, 4, 3], &[], &[4, 3, 2, 1, 0]],
            [&[], &[7], &[7], &[7]],
            [&[], &[7], &[6], &[7, 6, 5, 3, 1]],
            [&[], &[7], &[6, 3], &[7, 6, 5, 3]],
            [&[4], &[7], &[], &[7, 6, 5, 4, 3, 1]],
            [&[5, 3], &[5], &[], &[5]],
            // Commit 99 is missing.
            [&[], &[99, 1], &[], &[1, 0]],
        ];
        for case @ &[advertised, tips, acknowledged, expected] in cases {
            let haves = haves(forked(), Consecutive, advertised, tips, acknowledged);
            assert_eq!(haves, expected, "{case:?}");
        }
    }

    #[test]
    fn skipping_leaves_growing_gaps() {
        // Advertised commits, tips, acknowledged commits, and the expected haves.
        let cases: &[[&[usize]; 4]] = &[
            // The gaps are 1, 2, 4, 7 and 11 commits long, and the root is always offered.
            [&[], &[39], &[], &[39, 37, 34, 29, 21, 9, 0]],
            [&[], &[39], &[29], &[39, 37, 34, 29]],
            [&[31], &[39], &[], &[39, 37, 34, 31]],
            [&[], &[1], &[], &[1, 0]],
        ];
        for case @ &[advertised, tips, acknowledged, expected] in cases {
            let haves = haves(linear(40), Skipping, advertised, tips, acknowledged);
            assert_eq!(haves, expected, "{case:?}");
        }
    }

    #[test]
    fn noop_offers_nothing() {
        assert!(haves(forked(), Noop, &[4], &[7], &[]).is_empty());
    }

    #[test]
    fn a_late_acknowledgment_covers_the_ancestors_already_offered() {
        let mut walk = HaveWalk::new(linear(10), Consecutive);
        walk.start_at(9, false).unwrap();
        for expected in [9, 8, 7] {
            assert_eq!(walk.next().unwrap(), Some(expected));
        }

        walk.mark_common(8).unwrap();
        assert!(!walk.mark_of(9).unwrap().is_common);
        assert!(walk.mark_of(7).unwrap().is_common);
        assert_eq!(walk.next().unwrap(), None);
    }
}
