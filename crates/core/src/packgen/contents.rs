//! Selecting the trees and blobs of the selected commits.
//!
//! The wanted trees are walked one level at a time. The trees of the edge commits are walked in
//! step with them, and only at paths that have changed, which is the idea of git's
//! `pack.useSparse`. Corruption among the receiver's trees only makes the pack larger.

use foldhash::HashSet;

use super::progress::Progress;
use super::selection::Selection;
use super::sparse;
use crate::error::{Error, Result};
use crate::history::{ObjectAtPath, PathKey, TreeLevel, TreeWalk, unless_damaged};
use crate::object::Kind;
use crate::parallel;
use crate::store::{ObjectNumber, ObjectSet};

/// The root trees that the commit walk leaves to the tree walk.
pub(super) struct RootTrees {
    /// The trees of the wanted commits.
    pub(super) wanted: Vec<ObjectNumber>,
    /// The trees of the edge commits, which are opened only at paths that have changed.
    pub(super) edges: Vec<ObjectNumber>,
    /// Trees of the receiver whose whole contents must be marked as uninteresting.
    pub(super) uninteresting: Vec<ObjectNumber>,
}

impl Selection<'_> {
    /// Adds trees and blobs to `send`, which so far holds the commits and whatever bitmaps added.
    /// `tip_trees` are the trees that are wanted by id.
    pub(super) fn select_contents(
        &mut self,
        roots: RootTrees,
        tip_trees: &[ObjectNumber],
        progress: &Progress<'_>,
    ) -> Result<()> {
        let wants_contents = self.limits.allows(Kind::Tree) || self.limits.allows(Kind::Blob);
        if wants_contents {
            self.mark_uninteresting(&roots.uninteresting)?;
        }

        // This comes before the filter, so that the walk also skips what the filter removes.
        let seen = ObjectSet::new(self.store);
        seen.add_all(&self.send);
        seen.add_all(&self.uninteresting);
        self.filter_bitmap_objects()?;
        if !wants_contents {
            return Ok(());
        }

        let opened = self.walk_trees(&roots, tip_trees, &seen, progress)?;
        for patterns in &self.request.sparse_patterns {
            let all_roots = [tip_trees, &roots.wanted].concat();
            let matching = sparse::matching_blobs(self.store, patterns, &all_roots, &opened)?;
            self.blobs.retain(|blob| matching.contains(blob.object));
        }

        let blobs: Vec<_> = self.blobs.iter().map(|blob| blob.object).collect();
        self.send.extend(blobs.iter().copied());
        self.drop_large_blobs(&blobs)?;
        if self.limits.allows(Kind::Tree) {
            self.send.extend(self.trees.iter().map(|tree| tree.object));
        }
        Ok(())
    }

    /// Marks `roots` and everything in them as uninteresting.
    fn mark_uninteresting(&self, roots: &[ObjectNumber]) -> Result<()> {
        let walk = TreeWalk {
            store: self.store,
            seen: Some(&self.uninteresting),
            blobs: self.limits.allows(Kind::Blob),
        };
        let mut trees = insert_roots(&self.uninteresting, roots);
        while !trees.is_empty() {
            let Some(level) = unless_damaged(walk.expand(&mut trees))? else {
                break;
            };
            trees = level.trees;
        }
        Ok(())
    }

    /// Applies the filter to the objects that came from bitmaps.
    fn filter_bitmap_objects(&mut self) -> Result<()> {
        let Some(bitmaps) = &self.bitmaps else {
            return Ok(());
        };
        for kind in Kind::ALL {
            if !self.limits.allows(kind) {
                self.send.remove_all(&bitmaps.of_kind(kind)?);
            }
        }

        if self.limits.blob_size.is_none() {
            return Ok(());
        }
        let is_sent =
            |&blob: &ObjectNumber| self.send.contains(blob) && !self.uninteresting.contains(blob);
        let blobs: Vec<_> = bitmaps
            .of_kind(Kind::Blob)?
            .iter()
            .filter(is_sent)
            .collect();
        self.drop_large_blobs(&blobs)
    }

    /// Fills `trees`, `blobs` and `preferred_bases`. Returns the wanted trees that were read.
    fn walk_trees(
        &mut self,
        roots: &RootTrees,
        tip_trees: &[ObjectNumber],
        seen: &ObjectSet,
        progress: &Progress<'_>,
    ) -> Result<ObjectSet> {
        let wanted_walk = TreeWalk {
            store: self.store,
            seen: Some(seen),
            blobs: self.limits.allows(Kind::Blob),
        };
        let edge_walk = TreeWalk {
            seen: None,
            ..wanted_walk
        };
        let opened = ObjectSet::new(self.store);

        // For the `tree:DEPTH` filter, the entries of a tree that is wanted by id are at the same
        // depth as a commit's root tree.
        let mut tips = insert_roots(&opened, tip_trees);
        let mut wanted = wanted_walk.expand(&mut tips)?;
        wanted.trees.extend(insert_roots(seen, &roots.wanted));
        let mut edges = TreeLevel {
            trees: roots
                .edges
                .iter()
                .copied()
                .map(ObjectAtPath::root)
                .collect(),
            ..TreeLevel::default()
        };

        for depth in 0.. {
            self.subtract_edges(&mut wanted.trees, &mut edges.trees);
            self.subtract_edges(&mut wanted.blobs, &mut edges.blobs);
            progress.advance(wanted.trees.len() + wanted.blobs.len());
            self.blobs.append(&mut wanted.blobs);
            self.trees.extend(&wanted.trees);

            if wanted.trees.is_empty() || depth + 1 >= self.limits.tree_depth {
                break;
            }
            if depth > self.settings.max_tree_depth {
                return Err(Error::Setup("exceeded maximum allowed tree depth".into()));
            }

            edges = unless_damaged(edge_walk.expand(&mut edges.trees))?.unwrap_or_default();
            opened.extend(wanted.trees.iter().map(|tree| tree.object));
            wanted = wanted_walk.expand(&mut wanted.trees)?;
            self.omit_missing(&wanted.missing, "bad tree object")?;
        }
        Ok(opened)
    }

    /// Compares the two sides at one level. It removes from `wanted` what the receiver has, and
    /// keeps in `edges` only the objects at paths that are still in `wanted`, each once.
    fn subtract_edges(&mut self, wanted: &mut Vec<ObjectAtPath>, edges: &mut Vec<ObjectAtPath>) {
        self.uninteresting
            .extend(edges.iter().map(|found| found.object));
        wanted.retain(|found| !self.uninteresting.contains(found.object));
        if edges.is_empty() {
            return;
        }

        let changed_paths: HashSet<PathKey> = wanted.iter().map(|found| found.path).collect();
        let mut kept = HashSet::default();
        edges.retain(|found| changed_paths.contains(&found.path) && kept.insert(found.object));
        if self.request.thin {
            self.preferred_bases.extend_from_slice(edges);
        }
    }

    /// Applies `blob:limit` to `blobs`, reading their sizes on all cores.
    fn drop_large_blobs(&mut self, blobs: &[ObjectNumber]) -> Result<()> {
        const BLOBS_PER_JOB: usize = 1024;
        let Some(limit) = self.limits.blob_size else {
            return Ok(());
        };

        let store = self.store;
        let large = ObjectSet::new(self.store);
        let jobs: Vec<_> = blobs.chunks(BLOBS_PER_JOB).collect();
        parallel::run(
            store.threads(),
            jobs.len(),
            || store.reader(),
            |reader, job| {
                for &blob in jobs[job] {
                    match reader.size(blob) {
                        Ok(size) if size >= limit => {
                            large.insert(blob);
                        }
                        Ok(_) => {}
                        // The blob stays selected, and is reported later with all missing objects.
                        Err(Error::Missing { .. }) => {}
                        Err(error) => return Err(error),
                    }
                }
                Ok(())
            },
        )?;
        self.send.remove_all(&large);
        Ok(())
    }
}

/// Inserts `roots` into `set`, and returns the ones that were new as the first level of a walk.
fn insert_roots(set: &ObjectSet, roots: &[ObjectNumber]) -> Vec<ObjectAtPath> {
    let mut level = Vec::new();
    for &root in roots {
        if set.insert(root) {
            level.push(ObjectAtPath::root(root));
        }
    }
    level
}
