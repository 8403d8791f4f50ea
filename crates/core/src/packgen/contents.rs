//! Choosing the trees and blobs below the selected commits.

use foldhash::HashSet;

use super::select::Roots;
use super::{Progress, Selection, sparse};
use crate::error::{Error, Result};
use crate::history::{Found, Level, PathKey, TreeWalk, unless_damaged};
use crate::object::Kind;
use crate::parallel;
use crate::store::{ObjectNumber, ObjectSet};

impl Selection<'_> {
    /// On entry `send` holds the commits, and whatever bitmaps added.
    pub(super) fn select_contents(
        &mut self,
        roots: Roots,
        wanted_trees: &[ObjectNumber],
        progress: &Progress<'_>,
    ) -> Result<()> {
        let wants_contents = self.limits.allows(Kind::Tree) || self.limits.allows(Kind::Blob);
        if wants_contents {
            self.mark_all_held(&roots.held)?;
        }
        let seen = ObjectSet::new(self.store);
        seen.add_all(&self.send);
        seen.add_all(&self.held);
        self.filter_bitmap_objects()?;
        if !wants_contents {
            return Ok(());
        }
        let opened = self.walk(&roots, wanted_trees, &seen, progress)?;
        for patterns in &self.request.sparse_patterns {
            let matching = sparse::matching_blobs(
                self.store,
                patterns,
                &[wanted_trees, &roots.wanted].concat(),
                &opened,
            )?;
            self.blobs.retain(|blob| matching.contains(blob.slot));
        }
        let blobs: Vec<_> = self.blobs.iter().map(|blob| blob.slot).collect();
        self.send.extend(blobs.iter().copied());
        self.drop_large_blobs(&blobs)?;
        if self.limits.allows(Kind::Tree) {
            self.send.extend(self.trees.iter().map(|tree| tree.slot));
        }
        Ok(())
    }

    fn mark_all_held(&self, roots: &[ObjectNumber]) -> Result<()> {
        let walk = TreeWalk {
            store: self.store,
            seen: Some(&self.held),
            blobs: self.limits.allows(Kind::Blob),
        };
        let mut level: Vec<_> = roots
            .iter()
            .copied()
            .filter(|&root| self.held.insert(root))
            .map(Found::root)
            .collect();
        while !level.is_empty() {
            // Damage among the reader's trees only means that less is known to be held.
            level = unless_damaged(walk.expand(&mut level))?
                .unwrap_or_default()
                .trees;
        }
        Ok(())
    }

    fn filter_bitmap_objects(&mut self) -> Result<()> {
        let Some(bitmaps) = &self.bitmaps else {
            return Ok(());
        };
        for kind in Kind::ALL
            .into_iter()
            .filter(|&kind| !self.limits.allows(kind))
        {
            self.send.remove_all(&bitmaps.of_kind(kind)?);
        }
        if self.limits.blob_size.is_none() {
            return Ok(());
        }
        let is_sent = |&slot: &ObjectNumber| self.send.contains(slot) && !self.held.contains(slot);
        self.drop_large_blobs(
            &bitmaps
                .of_kind(Kind::Blob)?
                .iter()
                .filter(is_sent)
                .collect::<Vec<_>>(),
        )
    }

    /// Fills `trees` and `blobs`, and returns the trees that were read. The reader's trees
    /// are read in step with ours, so that they need be opened only where ours are.
    fn walk(
        &mut self,
        roots: &Roots,
        wanted_trees: &[ObjectNumber],
        seen: &ObjectSet,
        progress: &Progress<'_>,
    ) -> Result<ObjectSet> {
        let walk = TreeWalk {
            store: self.store,
            seen: Some(seen),
            blobs: self.limits.allows(Kind::Blob),
        };
        let opened = ObjectSet::new(self.store);

        // The entries of a tree that is asked for by id are at the depth of a root.
        let mut asked_for: Vec<_> = wanted_trees
            .iter()
            .copied()
            .filter(|&tree| opened.insert(tree))
            .map(Found::root)
            .collect();
        let mut level = walk.expand(&mut asked_for)?;
        level.trees.extend(
            roots
                .wanted
                .iter()
                .copied()
                .filter(|&root| seen.insert(root))
                .map(Found::root),
        );
        let mut theirs = Level {
            trees: roots.edges.iter().copied().map(Found::root).collect(),
            ..Level::default()
        };

        for depth in 0.. {
            self.match_with_held(&mut level, &mut theirs);
            progress.advance(level.trees.len() + level.blobs.len());
            self.blobs.append(&mut level.blobs);
            self.trees.extend(&level.trees);
            if level.trees.is_empty() || depth + 1 >= self.limits.tree_depth {
                break;
            }
            if depth > self.settings.max_tree_depth {
                return Err(Error::Setup("exceeded maximum allowed tree depth".into()));
            }
            theirs = unless_damaged(TreeWalk { seen: None, ..walk }.expand(&mut theirs.trees))?
                .unwrap_or_default();
            opened.extend(level.trees.iter().map(|tree| tree.slot));
            level = walk.expand(&mut level.trees)?;
            self.drop_missing(&level.missing, "bad tree object")?;
        }
        Ok(opened)
    }

    /// Takes out of `ours` what the reader has, and leaves in `theirs` only the paths that
    /// remain in `ours`.
    fn match_with_held(&mut self, ours: &mut Level, theirs: &mut Level) {
        for (ours, theirs) in [
            (&mut ours.trees, &mut theirs.trees),
            (&mut ours.blobs, &mut theirs.blobs),
        ] {
            self.held.extend(theirs.iter().map(|found| found.slot));
            ours.retain(|found| !self.held.contains(found.slot));
            if !theirs.is_empty() {
                let paths: HashSet<PathKey> = ours.iter().map(|found| found.path).collect();
                let mut kept = HashSet::default();
                theirs.retain(|found| paths.contains(&found.path) && kept.insert(found.slot));
                self.held_versions
                    .extend(theirs.iter().filter(|_| self.request.thin));
            }
        }
    }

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
                for &slot in jobs[job] {
                    match reader.size(slot) {
                        Ok(size) if size >= limit => drop(large.insert(slot)),
                        // It stays in, and is reported with all others that are missing.
                        Ok(_) | Err(Error::Missing { .. }) => {}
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
