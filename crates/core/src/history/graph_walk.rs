//! The part of an ancestry walk that lies inside the commit-graph, where no object has to be read.
//!
//! Commits are visited by falling generation number. So each commit is visited once, after all its
//! children, and a target whose generation the walk has passed can no longer be reached.

use std::collections::BinaryHeap;

use foldhash::HashSet;

use super::Commits;
use super::ancestry::Questions;
use crate::format::commit_graph::GraphCommit;
use crate::store::ObjectNumber;

/// Collects the commits at which a walk enters the commit-graph, and then continues from all of
/// them together.
pub(super) struct GraphWalk {
    /// False once the graph's generation numbers have turned out to be absent or wrong.
    is_usable: bool,
    /// The graph position of each commit at which the walk entered, with the questions that reach
    /// it.
    entries: Vec<(u32, Questions)>,
}

struct GraphTarget {
    node: GraphCommit,
    /// The target's index in the caller's list.
    index: usize,
    /// The questions about this target.
    asked: Questions,
    /// The questions about this target and about all that the walk will come to later.
    still_asked: Questions,
}

impl GraphWalk {
    pub(super) fn new(is_usable: bool) -> Self {
        Self {
            is_usable,
            entries: Vec::new(),
        }
    }

    /// Whether this walk can handle `commit` and its ancestors.
    pub(super) fn covers(&self, commits: &Commits<'_>, commit: ObjectNumber) -> bool {
        self.is_usable && commits.graph_position(commit).is_some()
    }

    /// If this walk [`covers`](Self::covers) `commit`, records that `questions` reach the commit,
    /// and returns true. The caller then need not follow the commit's parents.
    pub(super) fn enter(
        &mut self,
        commits: &Commits<'_>,
        commit: ObjectNumber,
        questions: Questions,
    ) -> bool {
        if self.is_usable
            && let Some(position) = commits.graph_position(commit)
        {
            self.entries.push((position, questions));
            return true;
        }
        false
    }

    /// Runs the walk. Returns the indexes of the `targets` that are reached by one of their own
    /// questions, or `None` if the generation numbers cannot be used.
    pub(super) fn finish(
        self,
        commits: &Commits<'_>,
        targets: &[(ObjectNumber, Questions)],
    ) -> Option<Vec<usize>> {
        let mut reached = Vec::new();
        if self.entries.is_empty() {
            return Some(reached);
        }
        let graph = commits.checked_graph()?;
        let shallow: HashSet<u32> = commits
            .shallow_commits()
            .filter_map(|commit| commits.graph_position(commit))
            .collect();
        let mut targets = lowest_first(commits, targets)?;
        let mut queue = BinaryHeap::new();
        for (position, questions) in self.entries {
            queue.push((graph.node(position)?, questions));
        }

        while let Some((node, mut questions)) = queue.pop() {
            // A commit is queued once for each path into it. Merge those entries.
            while let Some(&(next, more)) = queue.peek()
                && next == node
            {
                questions |= more;
                queue.pop();
            }

            // Settle the targets that the walk has now reached or passed.
            while let Some(target) = targets.pop_if(|target| target.node >= node) {
                if target.node == node && target.asked & questions != 0 {
                    reached.push(target.index);
                }
            }

            let Some(highest) = targets.last() else { break };
            questions &= highest.still_asked;
            if questions == 0 || shallow.contains(&node.position) {
                continue;
            }
            graph.for_each_parent(node.position, |position| {
                let parent = graph
                    .node(position)
                    .filter(|parent| parent.generation < node.generation)?;
                queue.push((parent, questions));
                Some(())
            })?;
        }
        Some(reached)
    }
}

/// The targets that are in the commit-graph, by rising generation number. The other targets cannot
/// be reached, since the graph holds all ancestors of its commits.
fn lowest_first(
    commits: &Commits<'_>,
    targets: &[(ObjectNumber, Questions)],
) -> Option<Vec<GraphTarget>> {
    let graph = commits.checked_graph()?;
    let mut inside = Vec::new();
    for (index, &(commit, asked)) in targets.iter().enumerate() {
        if asked != 0
            && let Some(position) = commits.graph_position(commit)
        {
            inside.push(GraphTarget {
                node: graph.node(position)?,
                index,
                asked,
                still_asked: 0,
            });
        }
    }

    inside.sort_unstable_by_key(|target| target.node);
    let mut still_asked = 0;
    for target in &mut inside {
        still_asked |= target.asked;
        target.still_asked = still_asked;
    }
    Some(inside)
}
