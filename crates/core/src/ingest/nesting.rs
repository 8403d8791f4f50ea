//! An upper bound on how deeply the trees of a pack are nested, without reading any of them again.
//!
//! Of a tree that is a delta, only the entries that its base lacks are ever looked at. So it counts
//! as holding all the subtrees of its base too. The bound may be too high, but never too low.

use std::ops::Range;

use foldhash::HashMap;

use crate::format::u64_at;
use crate::hash::ObjectId;

/// Trees go by the start of their ids. Taking two for one can only raise the bound.
struct Link {
    from: u64,
    to: u64,
    /// One for a subtree, zero for a delta base.
    levels: u8,
}

#[derive(Default)]
pub(super) struct Nesting {
    links: Vec<Link>,
}

impl Nesting {
    pub(super) fn add_subtree(&mut self, tree: &ObjectId, subtree: &ObjectId) {
        self.add(tree, subtree, 1);
    }

    pub(super) fn add_base(&mut self, tree: &ObjectId, base: &ObjectId) {
        self.add(tree, base, 0);
    }

    fn add(&mut self, from: &ObjectId, to: &ObjectId, levels: u8) {
        self.links.push(Link {
            from: u64_at(from.as_bytes(), 0),
            to: u64_at(to.as_bytes(), 0),
            levels,
        });
    }

    pub(super) fn merge(&mut self, other: Self) {
        self.links.extend(other.links);
    }

    /// No tree of the pack has more levels of trees below it, as far as the pack tells.
    pub(super) fn depth_bound(mut self) -> u64 {
        self.links.sort_unstable_by_key(|link| link.from);
        let mut search = Search::new(&self.links);
        for tree in 0..search.trees.len() {
            if search.trees[tree].order == UNVISITED {
                search.descend(tree);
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

struct Tree {
    links: Range<usize>,
    /// When the search came to it.
    order: u32,
    /// The lowest `order` that it leads to, among trees that have no depth yet.
    lowest: u32,
    depth: Option<u64>,
}

/// A tree can be a delta on one that holds it, so links can form circles. This is Tarjan's search
/// for strongly connected components: the groups of trees that all lead to each other.
struct Search<'l> {
    links: &'l [Link],
    /// Those that have links.
    trees: Vec<Tree>,
    numbers: HashMap<u64, usize>,
    /// Visited trees that have no depth yet.
    open: Vec<usize>,
    visited: u32,
}

impl<'l> Search<'l> {
    /// `links` are sorted by where they start.
    fn new(links: &'l [Link]) -> Self {
        let mut search = Self {
            links,
            trees: Vec::new(),
            numbers: HashMap::default(),
            open: Vec::new(),
            visited: 0,
        };
        let mut start = 0;
        for own in links.chunk_by(|left, right| left.from == right.from) {
            search.numbers.insert(own[0].from, search.trees.len());
            search.trees.push(Tree {
                links: start..start + own.len(),
                order: UNVISITED,
                lowest: 0,
                depth: None,
            });
            start += own.len();
        }
        search
    }

    fn descend(&mut self, root: usize) {
        let mut path = vec![self.visit(root)];
        while let Some((tree, unfollowed)) = path.last_mut() {
            let tree = *tree;
            if let Some(link) = unfollowed.next() {
                let Some(&target) = self.numbers.get(&self.links[link].to) else {
                    continue;
                };
                if self.trees[target].order == UNVISITED {
                    path.push(self.visit(target));
                } else {
                    self.note_way(tree, target);
                }
                continue;
            }
            path.pop();
            if self.trees[tree].lowest == self.trees[tree].order {
                self.close_group(tree);
            }
            if let Some(&(above, _)) = path.last() {
                self.note_way(above, tree);
            }
        }
    }

    /// Returns the tree with the links to follow.
    fn visit(&mut self, tree: usize) -> (usize, Range<usize>) {
        self.visited += 1;
        self.trees[tree].order = self.visited;
        self.trees[tree].lowest = self.visited;
        self.open.push(tree);
        (tree, self.trees[tree].links.clone())
    }

    fn note_way(&mut self, from: usize, to: usize) {
        if self.trees[to].depth.is_none() {
            self.trees[from].lowest = self.trees[from].lowest.min(self.trees[to].lowest);
        }
    }

    /// No tree really holds itself, so a way down takes each subtree link within the group at most once.
    fn close_group(&mut self, first: usize) {
        let start = self
            .open
            .iter()
            .rposition(|&tree| tree == first)
            .expect("a visited tree stays open until now");
        let mut within = 0;
        let mut below = 0;
        for &member in &self.open[start..] {
            for link in &self.links[self.trees[member].links.clone()] {
                let target_depth = self
                    .numbers
                    .get(&link.to)
                    .map_or(Some(0), |&target| self.trees[target].depth);
                match target_depth {
                    Some(depth) => below = below.max(depth + u64::from(link.levels)),
                    None => within += u64::from(link.levels),
                }
            }
        }
        for member in self.open.drain(start..) {
            self.trees[member].depth = Some(within + below);
        }
    }
}
