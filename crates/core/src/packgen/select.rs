//! Selecting the objects of a pack: the tips, then the commits, then their contents, then tags.
//!
//! The selection may hold objects that the receiver already has, but must never lack one that it
//! needs. So corruption on the side of the haves is ignored, which only makes the pack larger.

use foldhash::HashSet;

use super::contents::RootTrees;
use super::filter::FilterLimits;
use super::progress::Progress;
use super::request::PackRequest;
use super::selection::Selection;
use super::settings::PackSettings;
use super::tags::follow_tag_chain;
use crate::error::Result;
use crate::hash::ObjectId;
use crate::history::{Bitmaps, Commits, commits_between, unless_damaged};
use crate::object::Kind;
use crate::store::{ObjectNumber, ObjectSet, ObjectStore, Reader};

/// The wants or the haves of a request, peeled and grouped by type.
#[derive(Default)]
struct PeeledTips {
    commits: Vec<ObjectNumber>,
    trees: Vec<ObjectNumber>,
    /// This includes the tags that were peeled off.
    blobs_and_tags: Vec<ObjectNumber>,
    seen_tags: HashSet<ObjectNumber>,
}

impl PeeledTips {
    fn add(&mut self, reader: &mut Reader<'_>, id: &ObjectId) -> Result<()> {
        let tip = reader.store.number_of(id);
        let (peeled, kind) = reader.peel(tip)?;
        follow_tag_chain(reader, tip, peeled, |tag| {
            let is_new = self.seen_tags.insert(tag);
            if is_new {
                self.blobs_and_tags.push(tag);
            }
            is_new
        })?;

        match kind {
            Kind::Commit => self.commits.push(peeled),
            Kind::Tree => self.trees.push(peeled),
            Kind::Blob | Kind::Tag => self.blobs_and_tags.push(peeled),
        }
        Ok(())
    }

    fn all(&self) -> impl Iterator<Item = ObjectNumber> {
        self.commits
            .iter()
            .chain(&self.trees)
            .chain(&self.blobs_and_tags)
            .copied()
    }
}

/// The commits whose trees still have to be walked, because no bitmap covers them.
struct WalkedCommits {
    wanted: Vec<ObjectNumber>,
    uninteresting: Vec<ObjectNumber>,
}

impl<'s> Selection<'s> {
    /// Selects the objects that are reachable from the request's wants but not from its haves, and
    /// that pass its filter.
    pub fn new(
        store: &'s ObjectStore,
        request: &'s PackRequest,
        settings: PackSettings,
        progress: &Progress<'_>,
    ) -> Result<Self> {
        let limits = FilterLimits::of(request.filter.as_ref());
        let mut commits = Commits::new(store, request.shallow.iter().copied());
        let (wants, haves) = read_tips(&mut commits.reader, request)?;

        // A bitmap knows neither paths nor depths, and it reaches past a shallow boundary.
        let bitmaps_apply = request.shallow.is_empty()
            && request.sparse_patterns.is_empty()
            && matches!(limits.tree_depth, 0 | u64::MAX);
        let mut bitmaps = None;
        if settings.use_bitmaps && bitmaps_apply {
            // Only bitmaps can tell how much of a wanted tree is in the receiver's commits.
            let needs_bitmaps = !wants.trees.is_empty() && !haves.commits.is_empty();
            if needs_bitmaps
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
            uninteresting: ObjectSet::new(store),
            trees: Vec::new(),
            blobs: Vec::new(),
            preferred_bases: Vec::new(),
        };
        let mut roots = selection.select_commits(&mut commits, &wants, &haves)?;
        drop(commits);
        progress.advance(selection.send.len());

        roots.uninteresting.extend(&haves.trees);
        selection.select_contents(roots, &wants.trees, progress)?;
        selection.uninteresting.extend(haves.all());
        selection.send.remove_all(&selection.uninteresting);

        selection.add_tips(&wants, &haves);
        selection.check_presence()?;
        selection.add_tags()?;
        Ok(selection)
    }

    /// Selects the commits, and returns the root trees that are left to walk.
    fn select_commits(
        &mut self,
        commits: &mut Commits<'_>,
        wants: &PeeledTips,
        haves: &PeeledTips,
    ) -> Result<RootTrees> {
        let mut walked = match self.select_with_bitmaps(commits, wants, haves)? {
            Some(walked) => walked,
            None => WalkedCommits {
                wanted: commits_between(
                    commits,
                    &wants.commits,
                    &haves.commits,
                    0,
                    &self.uninteresting,
                )?,
                uninteresting: Vec::new(),
            },
        };

        // An edge is an uninteresting parent of a wanted commit.
        let mut edges = Vec::new();
        let mut wanted_trees = Vec::with_capacity(walked.wanted.len());
        for &number in &walked.wanted {
            let commit = commits.get(number)?;
            wanted_trees.push(commit.tree);
            for &parent in commit.parents.iter() {
                if self.uninteresting.contains(parent) {
                    edges.push(parent);
                }
            }
        }

        let is_shallow = !self.request.shallow.is_empty();
        if is_shallow {
            // Across a shallow boundary the receiver's commits are not parents of the wanted
            // ones, but their trees are still similar.
            edges.extend(&haves.commits);
        }
        if is_shallow || !self.settings.changed_paths_only {
            walked.uninteresting.extend(&edges);
        }

        let roots = RootTrees {
            wanted: wanted_trees,
            edges: readable_root_trees(commits, edges)?,
            uninteresting: readable_root_trees(commits, walked.uninteresting)?,
        };
        if self.limits.allows(Kind::Commit) {
            self.send.extend(walked.wanted);
        }
        Ok(roots)
    }

    /// Fills `uninteresting` and `send` as far as bitmaps cover the two sides. Returns `None` if
    /// no bitmaps are in use.
    fn select_with_bitmaps(
        &mut self,
        commits: &mut Commits<'_>,
        wants: &PeeledTips,
        haves: &PeeledTips,
    ) -> Result<Option<WalkedCommits>> {
        let Some(bitmaps) = &self.bitmaps else {
            return Ok(None);
        };

        let mut uninteresting =
            bitmaps.cover(commits, &haves.commits, None, &self.uninteresting)?;
        let haves_reached_a_bitmap = self.uninteresting.len() > 0;
        self.uninteresting.extend(uninteresting.iter().copied());

        let wanted = bitmaps.cover(
            commits,
            &wants.commits,
            Some(&self.uninteresting),
            &self.send,
        )?;
        let wants_reached_a_bitmap = self.send.len() > 0;

        // A bitmap on the side of the wants brings in all of history, so everything that the
        // receiver has must then be found and subtracted. Otherwise walking the trees of the
        // receiver's commits pays only if a bitmap has left few of them.
        if !wants_reached_a_bitmap && (self.settings.boundary_only || !haves_reached_a_bitmap) {
            uninteresting.clear();
        }
        Ok(Some(WalkedCommits {
            wanted,
            uninteresting,
        }))
    }

    /// Adds the objects that are wanted by id, which pass every filter.
    ///
    /// A partial clone may lack a tree or a blob that is reachable from its commits. So a want
    /// that is not a commit is left out only for a have of that very object.
    fn add_tips(&mut self, wants: &PeeledTips, haves: &PeeledTips) {
        let named_haves = ObjectSet::new(self.store);
        named_haves.extend(haves.all());

        let commits = wants.commits.iter().copied();
        self.send
            .extend(commits.filter(|&commit| !self.uninteresting.contains(commit)));

        let others = wants.trees.iter().chain(&wants.blobs_and_tags).copied();
        self.send
            .extend(others.filter(|&object| !named_haves.contains(object)));
    }

    /// Checks that each selected object that is in no known pack exists. The pack's header gives
    /// the number of objects, so a missing one must be found before writing begins.
    fn check_presence(&mut self) -> Result<()> {
        let first_unpacked = ObjectNumber(self.store.catalog.packed_count());
        let mut missing = Vec::new();
        for object in self.send.iter_from(first_unpacked) {
            if !self.store.exists(object)? {
                missing.push(object);
            }
        }
        self.omit_missing(&missing, "unable to read")
    }

    /// For `include-tag`: adds each of the request's tags that peels to a selected object.
    fn add_tags(&mut self) -> Result<()> {
        let mut reader = self.store.reader();
        let mut added = HashSet::default();
        for (id, target) in &self.request.tags {
            let outermost = self.store.number_of(id);
            if self.send.contains(outermost) || !self.contains(target) {
                continue;
            }

            let (peeled, _) = reader.peel(outermost)?;
            follow_tag_chain(&mut reader, outermost, peeled, |tag| {
                let is_new = added.insert(tag);
                if is_new {
                    self.send.insert(tag);
                }
                is_new
            })?;
        }
        Ok(())
    }
}

/// Returns the wants and the haves. A have that is missing or corrupt is ignored.
fn read_tips(reader: &mut Reader<'_>, request: &PackRequest) -> Result<(PeeledTips, PeeledTips)> {
    let mut wants = PeeledTips::default();
    for id in &request.wants {
        wants.add(reader, id)?;
    }

    let mut haves = PeeledTips::default();
    for id in &request.haves {
        unless_damaged(haves.add(reader, id))?;
    }
    Ok((wants, haves))
}

/// Returns the root trees of those commits that are neither missing nor corrupt.
fn readable_root_trees(
    commits: &mut Commits<'_>,
    numbers: Vec<ObjectNumber>,
) -> Result<Vec<ObjectNumber>> {
    let mut trees = Vec::new();
    for number in numbers {
        if let Some(commit) = unless_damaged(commits.get(number))? {
            trees.push(commit.tree);
        }
    }
    Ok(trees)
}
