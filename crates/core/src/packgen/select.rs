//! Choosing the objects of a pack: tips, then commits, then their contents, then tags.

use super::filter::Limits;
use super::{PackRequest, PackSettings, Progress};
use crate::error::{Error, Result};
use crate::hash::ObjectId;
use crate::history::{Bitmaps, Commits, Found, commits_between, unless_damaged};
use crate::object::Kind;
use crate::store::{ObjectNumber, ObjectSet, ObjectStore, Reader};

/// The objects that a pack will hold.
pub struct Selection<'s> {
    pub(super) store: &'s ObjectStore,
    pub(super) request: &'s PackRequest,
    pub(super) settings: PackSettings,
    pub(super) limits: Limits,
    pub(super) bitmaps: Option<Bitmaps<'s>>,
    pub(super) send: ObjectSet,
    /// Objects that the reader is known to have. It has many more.
    pub(super) held: ObjectSet,
    /// The trees and blobs that a walk found. Not all of them are sent.
    pub(super) trees: Vec<Found>,
    pub(super) blobs: Vec<Found>,
    /// The reader's versions of the paths that have changed.
    pub(super) held_versions: Vec<Found>,
}

/// Objects named in a request, with their tags peeled off.
#[derive(Default)]
pub(super) struct Tips {
    pub(super) commits: Vec<ObjectNumber>,
    pub(super) trees: Vec<ObjectNumber>,
    /// Blobs and tags.
    others: Vec<ObjectNumber>,
    seen_tags: foldhash::HashSet<ObjectNumber>,
}

impl Tips {
    fn add(&mut self, reader: &mut Reader<'_>, id: &ObjectId) -> Result<()> {
        let mut slot = reader.store.number_of(id);
        let (end, kind) = reader.peel(slot)?;
        // Many tips may lead into one chain of tags, which is then followed only once.
        while slot != end && self.seen_tags.insert(slot) {
            self.others.push(slot);
            slot = reader.tag_target(slot)?;
        }
        match kind {
            Kind::Commit => self.commits.push(end),
            Kind::Tree => self.trees.push(end),
            Kind::Blob | Kind::Tag => self.others.push(end),
        }
        Ok(())
    }

    fn all(&self) -> impl Iterator<Item = ObjectNumber> {
        self.commits
            .iter()
            .chain(&self.trees)
            .chain(&self.others)
            .copied()
    }
}

/// The root trees that the commit walk leaves to be looked into.
pub(super) struct Roots {
    pub(super) wanted: Vec<ObjectNumber>,
    /// Of the reader's commits next to the wanted ones.
    pub(super) edges: Vec<ObjectNumber>,
    /// Of the reader's commits whose contents must all be found.
    pub(super) held: Vec<ObjectNumber>,
}

impl<'s> Selection<'s> {
    pub fn new(
        store: &'s ObjectStore,
        request: &'s PackRequest,
        settings: PackSettings,
        progress: &Progress<'_>,
    ) -> Result<Self> {
        let limits = Limits::of(request.filter.as_ref());
        // Bitmaps know neither paths nor depths, and reach past any cut.
        let bitmaps_apply = request.shallow.is_empty()
            && request.sparse_patterns.is_empty()
            && matches!(limits.tree_depth, 0 | u64::MAX);
        let mut commits = Commits::new(store, request.shallow.iter().copied());
        let (wants, haves) = read_tips(&mut commits.reader, request)?;
        let mut bitmaps = None;
        if settings.use_bitmaps && bitmaps_apply {
            // Only bitmaps can tell how much of a wanted tree the reader's commits hold.
            let needs_them = !wants.trees.is_empty() && !haves.commits.is_empty();
            if needs_them
                || Bitmaps::are_worth_opening(&mut commits, &wants.commits, &haves.commits)
            {
                bitmaps = Bitmaps::open(store);
            }
        }
        let mut selection = Self {
            store,
            request,
            settings,
            limits,
            bitmaps,
            send: ObjectSet::new(store),
            held: ObjectSet::new(store),
            trees: Vec::new(),
            blobs: Vec::new(),
            held_versions: Vec::new(),
        };
        let mut roots = selection.select_commits(&mut commits, &wants, &haves)?;
        drop(commits);
        progress.advance(selection.send.len());
        roots.held.extend(&haves.trees);
        selection.select_contents(roots, &wants.trees, progress)?;
        selection.held.extend(haves.all());
        selection.send.remove_all(&selection.held);
        selection.add_tips(&wants, &haves);
        selection.check_presence()?;
        selection.add_tags()?;
        Ok(selection)
    }

    pub fn object_count(&self) -> usize {
        self.send.len()
    }

    pub(crate) fn ids(&self) -> impl Iterator<Item = ObjectId> {
        self.send.iter().map(|slot| self.store.id(slot))
    }

    pub fn contains(&self, id: &ObjectId) -> bool {
        self.send.contains(self.store.number_of(id))
    }

    /// Checks that what the trees call blobs are blobs, which serving takes on trust.
    pub(crate) fn check_blob_kinds(&self) -> Result<()> {
        let mut reader = self.store.reader();
        let mut sent = self
            .blobs
            .iter()
            .map(|blob| blob.slot)
            .filter(|&slot| self.send.contains(slot));
        sent.try_for_each(|slot| self.store.expect_kind(slot, reader.kind(slot)?, Kind::Blob))
    }

    /// Takes out an object that the reader will get by other means. False if it was not in.
    pub fn leave_out(&mut self, id: &ObjectId) -> bool {
        let was_in = self.contains(id);
        self.send.remove(self.store.number_of(id));
        was_in
    }

    fn select_commits(
        &mut self,
        commits: &mut Commits<'_>,
        wants: &Tips,
        haves: &Tips,
    ) -> Result<Roots> {
        let (walked, mut held_commits) = match self.select_with_bitmaps(commits, wants, haves)? {
            Some(outcome) => outcome,
            None => (
                commits_between(commits, &wants.commits, &haves.commits, 0, &self.held)?,
                Vec::new(),
            ),
        };
        let mut roots = Roots {
            wanted: Vec::with_capacity(walked.len()),
            edges: Vec::new(),
            held: Vec::new(),
        };
        let mut edges = Vec::new();
        for &slot in &walked {
            let commit = commits.get(slot)?;
            roots.wanted.push(commit.tree);
            edges.extend(
                commit
                    .parents
                    .iter()
                    .filter(|&&parent| self.held.contains(parent)),
            );
        }
        if !self.request.shallow.is_empty() {
            // Across a cut the reader's commits are not next to ours, but are still alike.
            edges.extend(&haves.commits);
        }
        if !self.request.shallow.is_empty() || !self.settings.changed_paths_only {
            held_commits.extend(&edges);
        }
        for (slots, trees) in [(edges, &mut roots.edges), (held_commits, &mut roots.held)] {
            for slot in slots {
                trees.extend(unless_damaged(commits.get(slot))?.map(|commit| commit.tree));
            }
        }
        if self.limits.allows(Kind::Commit) {
            self.send.extend(walked);
        }
        Ok(roots)
    }

    /// Fills `held` and `send` from bitmaps. Returns the wanted commits and the reader's
    /// commits whose trees are still to be walked, or `None` if bitmaps are of no use.
    fn select_with_bitmaps(
        &mut self,
        commits: &mut Commits<'_>,
        wants: &Tips,
        haves: &Tips,
    ) -> Result<Option<(Vec<ObjectNumber>, Vec<ObjectNumber>)>> {
        let Some(bitmaps) = &self.bitmaps else {
            return Ok(None);
        };
        let mut held_commits = bitmaps.cover(commits, &haves.commits, None, &self.held)?;
        let reached_a_bitmap = self.held.len() > 0;
        self.held.extend(held_commits.iter().copied());
        let walked = bitmaps.cover(commits, &wants.commits, Some(&self.held), &self.send)?;
        // A bitmap on the wanted side brings in all of history, so then all that the reader
        // has must be known. Otherwise that is only worth it if little is left to walk.
        if self.send.len() == 0 && (self.settings.boundary_only || !reached_a_bitmap) {
            held_commits.clear();
        }
        Ok(Some((walked, held_commits)))
    }

    /// What is asked for by id passes every filter. The reader may lack a tree or a blob
    /// that its commits reach, so only a `have` of that very object keeps one back.
    fn add_tips(&mut self, wants: &Tips, haves: &Tips) {
        let named_haves = ObjectSet::new(self.store);
        named_haves.extend(haves.all());
        self.send.extend(
            wants
                .commits
                .iter()
                .copied()
                .filter(|&slot| !self.held.contains(slot)),
        );
        self.send.extend(
            wants
                .trees
                .iter()
                .chain(&wants.others)
                .copied()
                .filter(|&slot| !named_haves.contains(slot)),
        );
    }

    /// The pack's header gives the count, so this must be settled before it starts.
    fn check_presence(&mut self) -> Result<()> {
        let mut missing = Vec::new();
        for slot in self
            .send
            .iter_from(ObjectNumber(self.store.catalog.packed_count()))
        {
            missing.extend((!self.store.exists(slot)?).then_some(slot));
        }
        self.drop_missing(&missing, "unable to read")
    }

    pub(super) fn drop_missing(
        &mut self,
        missing: &[ObjectNumber],
        what: &'static str,
    ) -> Result<()> {
        if !missing.is_empty() && !self.request.omit_missing {
            return Err(Error::Missing {
                what,
                ids: missing.iter().map(|&slot| self.store.id(slot)).collect(),
            });
        }
        missing.iter().for_each(|&slot| self.send.remove(slot));
        Ok(())
    }

    fn add_tags(&mut self) -> Result<()> {
        let mut reader = self.store.reader();
        let mut added = foldhash::HashSet::default();
        for (tag, target) in &self.request.tags {
            let mut slot = self.store.number_of(tag);
            if self.send.contains(slot) || !self.contains(target) {
                continue;
            }
            let (end, _) = reader.peel(slot)?;
            while slot != end && added.insert(slot) {
                self.send.insert(slot);
                slot = reader.tag_target(slot)?;
            }
        }
        Ok(())
    }
}

fn read_tips(reader: &mut Reader<'_>, request: &PackRequest) -> Result<(Tips, Tips)> {
    let mut wants = Tips::default();
    let mut haves = Tips::default();
    request
        .wants
        .iter()
        .try_for_each(|id| wants.add(reader, id))?;
    for id in &request.haves {
        unless_damaged(haves.add(reader, id))?;
    }
    Ok((wants, haves))
}
