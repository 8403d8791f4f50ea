//! Where a shallow fetch cuts the history.

use super::{Commits, commits_between};
use crate::error::{Error, Result};
use crate::store::{ObjectNumber, ObjectSet};

pub struct Boundary {
    /// Commits that are sent without their parents.
    pub shallow: Vec<ObjectNumber>,
    /// Commits that are sent with them.
    pub inner: ObjectSet,
}

impl Boundary {
    /// Cuts `depth` commits below `tips`, by the shortest way, or where the repository's own
    /// history ends.
    pub fn at_depth(commits: &mut Commits<'_>, tips: &[ObjectNumber], depth: u64) -> Result<Self> {
        let mut boundary = Self {
            shallow: Vec::new(),
            inner: ObjectSet::new(commits.store()),
        };
        let mut layers = Layers::new(commits, tips);
        for reached in 1.. {
            for &slot in &layers.current {
                if reached >= depth || commits.is_cut(slot) {
                    boundary.shallow.push(slot);
                } else {
                    boundary.inner.insert(slot);
                }
            }
            if reached >= depth || !layers.descend(commits)? {
                break;
            }
        }
        Ok(boundary)
    }

    /// The depth of the nearest of `marks` below `tips`, counting a tip as 1.
    pub fn depth_of_nearest(
        commits: &mut Commits<'_>,
        tips: &[ObjectNumber],
        marks: &ObjectSet,
    ) -> Result<Option<u64>> {
        let mut layers = Layers::new(commits, tips);
        let mut depth = 1;
        while !layers.current.iter().any(|&slot| marks.contains(slot)) {
            if !layers.descend(commits)? {
                return Ok(None);
            }
            depth += 1;
        }
        Ok(Some(depth))
    }

    /// Cuts above commits that are older than `since`, and those that `excluded` reach.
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
        let all = ObjectSet::new(store);
        all.extend(selected.iter().copied());
        let mut boundary = Self {
            shallow: Vec::new(),
            inner: ObjectSet::new(store),
        };
        for slot in selected {
            if commits.is_cut(slot)
                || commits
                    .get(slot)?
                    .parents
                    .iter()
                    .any(|&parent| !all.contains(parent))
            {
                boundary.shallow.push(slot);
            } else {
                boundary.inner.insert(slot);
            }
        }
        Ok(boundary)
    }
}

/// A breadth-first walk.
struct Layers {
    current: Vec<ObjectNumber>,
    seen: ObjectSet,
}

impl Layers {
    fn new(commits: &Commits<'_>, tips: &[ObjectNumber]) -> Self {
        let seen = ObjectSet::new(commits.store());
        Self {
            current: tips
                .iter()
                .copied()
                .filter(|&tip| seen.insert(tip))
                .collect(),
            seen,
        }
    }

    /// Moves to the parents, and returns whether there are any.
    fn descend(&mut self, commits: &mut Commits<'_>) -> Result<bool> {
        for slot in std::mem::take(&mut self.current) {
            self.current.extend(
                commits
                    .get(slot)?
                    .parents
                    .iter()
                    .filter(|&&parent| self.seen.insert(parent)),
            );
        }
        Ok(!self.current.is_empty())
    }
}
