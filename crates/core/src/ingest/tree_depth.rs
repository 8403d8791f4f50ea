//! An upper bound on how deeply the trees of a pack are nested, without reading any of them again.
//!
//! For a tree that is a delta, only the entries that its base lacks are ever parsed. So such a tree
//! counts as having all the subtrees of its base too. The bound may be too high, but never too low.
//!
//! The bound is the longest path in a graph whose edges lead from a tree to its subtrees and to its
//! delta base. A tree can be a delta on a tree that contains it, so the graph can have cycles. They
//! are found with Tarjan's algorithm for strongly connected components.

use std::ops::Range;

use foldhash::HashMap;

use crate::format::u64_at;
use crate::hash::ObjectId;

/// Trees are named by the first eight bytes of their ids. If two share those, the bound can only
/// rise.
struct NestingEdge {
    from: u64,
    to: u64,
    /// One for a subtree, zero for a delta base.
    levels: u8,
}

/// The edges of the graph, collected while the trees are resolved.
#[derive(Default)]
pub(super) struct TreeNesting {
    edges: Vec<NestingEdge>,
}

impl TreeNesting {
    pub(super) fn add_subtree(&mut self, tree: &ObjectId, subtree: &ObjectId) {
        self.add(tree, subtree, 1);
    }

    pub(super) fn add_base(&mut self, tree: &ObjectId, base: &ObjectId) {
        self.add(tree, base, 0);
    }

    fn add(&mut self, from: &ObjectId, to: &ObjectId, levels: u8) {
        self.edges.push(NestingEdge {
            from: u64_at(from.as_bytes(), 0),
            to: u64_at(to.as_bytes(), 0),
            levels,
        });
    }

    pub(super) fn merge(&mut self, other: Self) {
        self.edges.extend(other.edges);
    }

    /// No tree of the pack has more levels of trees below it, as far as the pack's own trees show.
    pub(super) fn depth_bound(mut self) -> u64 {
        self.edges.sort_unstable_by_key(|edge| edge.from);
        let mut search = ComponentSearch::new(&self.edges);
        for tree in 0..search.trees.len() {
            if search.trees[tree].index == UNVISITED {
                search.search_from(tree);
            }
        }
        search
            .trees
            .iter()
            .filter_map(|tree| tree.depth)
            .max()
            .unwrap_or(0)
    }
}

const UNVISITED: u32 = 0;

struct TreeVertex {
    /// Its outgoing edges, as a range of the sorted list.
    edges: Range<usize>,
    /// Its position in the order of visits, counted from one.
    index: u32,
    /// The lowest `index` that it is known to reach among the trees on the stack.
    lowlink: u32,
    /// Set once its component is finished, which also takes it off the stack.
    depth: Option<u64>,
}

/// Tarjan's algorithm, without recursion.
struct ComponentSearch<'e> {
    edges: &'e [NestingEdge],
    /// The trees that have outgoing edges. All others have depth zero.
    trees: Vec<TreeVertex>,
    /// The position in `trees` for the start of each id.
    positions: HashMap<u64, usize>,
    /// The visited trees whose component is not finished yet.
    stack: Vec<usize>,
    visited: u32,
}

impl<'e> ComponentSearch<'e> {
    /// `edges` must be sorted by `from`.
    fn new(edges: &'e [NestingEdge]) -> Self {
        let mut trees = Vec::new();
        let mut positions = HashMap::default();
        let mut start = 0;
        for outgoing in edges.chunk_by(|left, right| left.from == right.from) {
            positions.insert(outgoing[0].from, trees.len());
            trees.push(TreeVertex {
                edges: start..start + outgoing.len(),
                index: UNVISITED,
                lowlink: 0,
                depth: None,
            });
            start += outgoing.len();
        }
        Self {
            edges,
            trees,
            positions,
            stack: Vec::new(),
            visited: 0,
        }
    }

    fn search_from(&mut self, root: usize) {
        let mut path = vec![self.visit(root)];
        while let Some((tree, unfollowed)) = path.last_mut() {
            let tree = *tree;
            if let Some(edge) = unfollowed.next() {
                let Some(&target) = self.positions.get(&self.edges[edge].to) else {
                    continue;
                };
                if self.trees[target].index == UNVISITED {
                    path.push(self.visit(target));
                } else {
                    self.update_lowlink(tree, target);
                }
                continue;
            }

            path.pop();
            if self.trees[tree].lowlink == self.trees[tree].index {
                self.finish_component(tree);
            }
            if let Some(&(previous, _)) = path.last() {
                self.update_lowlink(previous, tree);
            }
        }
    }

    /// Puts `tree` on the stack, and returns it with the edges to follow.
    fn visit(&mut self, tree: usize) -> (usize, Range<usize>) {
        self.visited += 1;
        self.trees[tree].index = self.visited;
        self.trees[tree].lowlink = self.visited;
        self.stack.push(tree);
        (tree, self.trees[tree].edges.clone())
    }

    fn update_lowlink(&mut self, from: usize, to: usize) {
        let is_on_stack = self.trees[to].depth.is_none();
        if is_on_stack {
            self.trees[from].lowlink = self.trees[from].lowlink.min(self.trees[to].lowlink);
        }
    }

    /// Gives one depth to all trees of the component whose first visited tree is `root`.
    ///
    /// No tree really contains itself, so a real path takes each subtree edge inside the component
    /// at most once, and then leaves by at most one edge.
    fn finish_component(&mut self, root: usize) {
        let start = self
            .stack
            .iter()
            .rposition(|&tree| tree == root)
            .expect("a visited tree stays on the stack until its component is finished");

        let mut levels_inside = 0;
        let mut levels_below = 0;
        for &member in &self.stack[start..] {
            for edge in &self.edges[self.trees[member].edges.clone()] {
                let target_depth = match self.positions.get(&edge.to) {
                    Some(&target) => self.trees[target].depth,
                    None => Some(0),
                };
                match target_depth {
                    Some(depth) => levels_below = levels_below.max(depth + u64::from(edge.levels)),
                    None => levels_inside += u64::from(edge.levels),
                }
            }
        }
        for member in self.stack.drain(start..) {
            self.trees[member].depth = Some(levels_inside + levels_below);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SUBTREE: u8 = 1;
    const BASE: u8 = 0;

    #[test]
    fn the_bound_is_the_longest_path() {
        for (edges, expected) in [
            (&[][..], 0),
            (&[(1, 2, SUBTREE), (1, 3, SUBTREE)], 1),
            (&[(1, 2, SUBTREE), (2, 3, SUBTREE), (1, 3, SUBTREE)], 2),
            // Tree 2 has the subtree of its delta base.
            (&[(1, 2, SUBTREE), (2, 3, BASE), (3, 4, SUBTREE)], 2),
            // Tree 3 is a delta on the tree that contains it.
            (
                &[
                    (1, 2, SUBTREE),
                    (2, 3, SUBTREE),
                    (3, 2, BASE),
                    (3, 4, SUBTREE),
                ],
                3,
            ),
        ] {
            let edges_of_graph =
                edges
                    .iter()
                    .map(|&(from, to, levels)| NestingEdge { from, to, levels });
            let nesting = TreeNesting {
                edges: edges_of_graph.collect(),
            };
            assert_eq!(nesting.depth_bound(), expected, "{edges:?}");
        }
    }
}
