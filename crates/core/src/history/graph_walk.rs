//! The part of an ancestry walk that lies inside the commit-graph, where no object need be looked up.
//!
//! Commits are taken from the highest generation down. So each is visited once, after all its
//! children, and a target that the walk has passed can no longer be reached.

use std::collections::BinaryHeap;

use foldhash::HashSet;

use super::Commits;
use super::ancestry::Questions;
use crate::format::commit_graph::Node;
use crate::store::ObjectNumber;

/// Gathers the commits at which a walk enters the graph, and then goes on from all of them together.
pub(super) struct GraphWalk {
    /// False once the graph's generation numbers have turned out to be absent or wrong.
    is_usable: bool,
    /// The positions of those commits, each with the questions that reach it.
    entries: Vec<(u32, Questions)>,
}

struct Target {
    node: Node,
    /// Its place among the caller's targets.
    number: usize,
    asked: Questions,
    /// The questions about this target and all lower ones.
    still_asked: Questions,
}

impl GraphWalk {
    pub(super) fn new(is_usable: bool) -> Self {
        Self {
            is_usable,
            entries: Vec::new(),
        }
    }

    /// Whether the history from `slot` down is this walk's business.
    pub(super) fn covers(&self, commits: &Commits<'_>, slot: ObjectNumber) -> bool {
        self.is_usable && commits.graph_position(slot).is_some()
    }

    /// Takes `questions` over at `slot`, and returns true, if it [`covers`](Self::covers) that.
    pub(super) fn enter(
        &mut self,
        commits: &Commits<'_>,
        slot: ObjectNumber,
        questions: Questions,
    ) -> bool {
        if self.is_usable
            && let Some(position) = commits.graph_position(slot)
        {
            self.entries.push((position, questions));
            return true;
        }
        false
    }

    /// The numbers of the `targets` that one of their own questions reaches.
    /// `None` if the generation numbers cannot be used.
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
        let cuts: HashSet<u32> = commits
            .cuts()
            .filter_map(|cut| commits.graph_position(cut))
            .collect();
        let mut targets = lowest_first(commits, targets)?;
        let mut queue = BinaryHeap::new();
        for (position, questions) in self.entries {
            queue.push((graph.node(position)?, questions));
        }
        while let Some((node, mut questions)) = queue.pop() {
            while let Some(&(next, more)) = queue.peek()
                && next == node
            {
                questions |= more;
                queue.pop();
            }
            while let Some(target) = targets.pop_if(|target| target.node >= node) {
                if target.node == node && target.asked & questions != 0 {
                    reached.push(target.number);
                }
            }
            let Some(highest) = targets.last() else { break };
            questions &= highest.still_asked;
            if questions == 0 || cuts.contains(&node.position) {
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

/// Leaves out the targets that the graph lacks: no commit inside it descends from one outside.
fn lowest_first(
    commits: &Commits<'_>,
    targets: &[(ObjectNumber, Questions)],
) -> Option<Vec<Target>> {
    let graph = commits.checked_graph()?;
    let mut inside = Vec::new();
    for (number, &(slot, asked)) in targets.iter().enumerate() {
        if asked != 0
            && let Some(position) = commits.graph_position(slot)
        {
            inside.push(Target {
                node: graph.node(position)?,
                number,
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
