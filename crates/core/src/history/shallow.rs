//! The shallow boundary of a fetch with `--depth`, `--deepen`, `--shallow-since` or
//! `--shallow-exclude`.
//!
//! A commit that is shallow in this repository is always on the boundary if it is sent, since its
//! parents cannot be.

use super::{Commits, commits_between};
use crate::error::{Error, Result};
use crate::store::{ObjectNumber, ObjectSet};

/// The commits of a shallow fetch, divided into the shallow boundary and the commits above it.
pub struct Boundary {
    /// Commits that are sent without their parents.
    pub shallow: Vec<ObjectNumber>,
    /// Commits that are sent with their parents.
    pub inner: ObjectSet,
}

impl Boundary {
    /// The boundary for `--depth`. A tip has depth 1, and any other commit's depth is measured
    /// along its shortest path from a tip.
    pub fn at_depth(commits: &mut Commits<'_>, tips: &[ObjectNumber], depth: u64) -> Result<Self> {
        let mut boundary = Self {
            shallow: Vec::new(),
            inner: ObjectSet::new(commits.store()),
        };
        let mut walk = BreadthFirstWalk::new(commits, tips);
        for current_depth in 1.. {
            for &commit in &walk.current {
                if current_depth >= depth || commits.is_shallow(commit) {
                    boundary.shallow.push(commit);
                } else {
                    boundary.inner.insert(commit);
                }
            }
            if current_depth >= depth || !walk.descend(commits)? {
                break;
            }
        }
        Ok(boundary)
    }

    /// The depth of the nearest of `marks` below `tips`, counting a tip as 1, or `None` if the tips
    /// reach none of them. `--deepen` counts from this depth.
    pub fn depth_of_nearest(
        commits: &mut Commits<'_>,
        tips: &[ObjectNumber],
        marks: &ObjectSet,
    ) -> Result<Option<u64>> {
        let mut walk = BreadthFirstWalk::new(commits, tips);
        let mut depth = 1;
        while !walk.current.iter().any(|&commit| marks.contains(commit)) {
            if !walk.descend(commits)? {
                return Ok(None);
            }
            depth += 1;
        }
        Ok(Some(depth))
    }

    /// The boundary for `--shallow-since` and `--shallow-exclude`. It leaves out the commits that
    /// are older than `since`, and those that `excluded` reach. Fails if no commit is left.
    pub fn by_limits(
        commits: &mut Commits<'_>,
        tips: &[ObjectNumber],
        since: u64,
        excluded: &[ObjectNumber],
    ) -> Result<Self> {
        let store = commits.store();
        let selected = commits_between(commits, tips, excluded, since, &ObjectSet::new(store))?;
        if selected.is_empty() {
            return Err(Error::Request(
                "no commits selected for shallow requests".into(),
            ));
        }

        let selected_set = ObjectSet::new(store);
        selected_set.extend(selected.iter().copied());
        let mut boundary = Self {
            shallow: Vec::new(),
            inner: ObjectSet::new(store),
        };
        for commit in selected {
            if commits.is_shallow(commit)
                || commits
                    .get(commit)?
                    .parents
                    .iter()
                    .any(|&parent| !selected_set.contains(parent))
            {
                boundary.shallow.push(commit);
            } else {
                boundary.inner.insert(commit);
            }
        }
        Ok(boundary)
    }
}

/// Visits commits by rising depth, each once.
struct BreadthFirstWalk {
    /// The commits at the current depth.
    current: Vec<ObjectNumber>,
    seen: ObjectSet,
}

impl BreadthFirstWalk {
    fn new(commits: &Commits<'_>, tips: &[ObjectNumber]) -> Self {
        let seen = ObjectSet::new(commits.store());
        let mut current = Vec::new();
        for &tip in tips {
            if seen.insert(tip) {
                current.push(tip);
            }
        }
        Self { current, seen }
    }

    /// Moves to the next depth, and returns whether it has any commits.
    fn descend(&mut self, commits: &mut Commits<'_>) -> Result<bool> {
        for commit in std::mem::take(&mut self.current) {
            for &parent in commits.get(commit)?.parents.iter() {
                if self.seen.insert(parent) {
                    self.current.push(parent);
                }
            }
        }
        Ok(!self.current.is_empty())
    }
}
