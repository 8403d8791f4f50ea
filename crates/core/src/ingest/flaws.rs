//! Telling which of many tips are incomplete, and why.
//!
//! The verdict on each object is remembered, so no object is read twice however many tips reach it.

use std::sync::Arc;

use foldhash::HashMap;

use super::Connectivity;
use crate::error::{Error, Result};
use crate::hash::ObjectId;
use crate::history::{Commits, Found, TreeWalk, readable_commits_between};
use crate::object::{self, Kind};
use crate::store::{ObjectNumber, ObjectSet};

/// Why an object is incomplete. All that reach it share the reason.
pub(super) type Flaw = Arc<Error>;

/// For a complete tree, how many levels of trees it has, itself included. Zero for other objects.
type Verdict = Result<u64, Flaw>;

/// An object, and the kind that the link to it gives.
type Link = (ObjectNumber, Kind);

pub(super) struct FlawSearch<'a> {
    connectivity: &'a Connectivity<'a>,
    pub(super) commits: Commits<'a>,
    /// The commits that the tips reach and no ref does.
    pub(super) new_commits: Vec<ObjectNumber>,
    /// Objects that the refs are known to reach.
    held: ObjectSet,
    /// Whether the trees of commits are looked into.
    with_contents: bool,
    /// `None` while the object's links are being followed.
    verdicts: HashMap<Link, Option<Verdict>>,
}

/// An object whose links are being followed.
struct Frame {
    object: Link,
    unjudged: Vec<Link>,
    /// On the links so far.
    verdict: Verdict,
}

impl<'a> FlawSearch<'a> {
    /// At first it looks only at commits and tags, which is quick and finds most flaws.
    pub(super) fn new(
        connectivity: &'a Connectivity<'a>,
        tips: &[ObjectId],
        cuts: &[ObjectId],
    ) -> Result<Self> {
        let store = &connectivity.received.objects;
        let mut commits = Commits::new(store, connectivity.shallow.iter().chain(cuts).copied());
        let tips = commits_behind(&mut commits, tips);
        let trusted = commits_behind(&mut commits, connectivity.sound_tips());
        let held = ObjectSet::new(store);
        let new_commits = readable_commits_between(&mut commits, &tips, &trusted, &held)?;
        Ok(Self {
            connectivity,
            commits,
            new_commits,
            held,
            with_contents: false,
            verdicts: HashMap::default(),
        })
    }

    /// From now on trees and blobs count too.
    pub(super) fn include_contents(&mut self) -> Result<()> {
        self.with_contents = true;
        self.verdicts.clear();
        // New trees mostly repeat those of the commits that they build on.
        let mut level = Vec::new();
        for &slot in &self.new_commits {
            for &parent in self.commits.get(slot)?.parents.iter() {
                if self.held.contains(parent)
                    && let Ok(parent) = self.commits.get(parent)
                    && self.held.insert(parent.tree)
                {
                    level.push(Found::root(parent.tree));
                }
            }
        }
        let walk = TreeWalk {
            store: self.commits.store(),
            seen: Some(&self.held),
            blobs: true,
        };
        while !level.is_empty() {
            // Damage there only means that less is taken on trust.
            level = walk.expand(&mut level).unwrap_or_default().trees;
        }
        Ok(())
    }

    pub(super) fn flaw_of(&mut self, tip: &ObjectId) -> Option<Flaw> {
        let slot = self.commits.store().number_of(tip);
        match self.commits.reader.kind(slot) {
            Ok(kind) => self.judge((slot, kind)).err(),
            Err(error) => Some(self.flaw(error)),
        }
    }

    fn judge(&mut self, tip: Link) -> Verdict {
        let mut above = Vec::new();
        let mut frame = match self.known(tip) {
            Some(verdict) => return verdict,
            None => self.open(tip),
        };
        loop {
            if frame.verdict.is_ok()
                && let Some(link) = frame.unjudged.pop()
            {
                match self.known(link) {
                    Some(verdict) => frame.add(verdict),
                    None => above.push(std::mem::replace(&mut frame, self.open(link))),
                }
                continue;
            }
            let verdict = self.close(frame);
            let Some(parent) = above.pop() else {
                return verdict;
            };
            frame = parent;
            frame.add(verdict);
        }
    }

    /// The verdict, if it takes no reading.
    fn known(&self, (slot, kind): Link) -> Option<Verdict> {
        if matches!(kind, Kind::Tree | Kind::Blob)
            && (!self.with_contents || self.held.contains(slot))
        {
            return Some(Ok(0));
        }
        match self.verdicts.get(&(slot, kind))? {
            Some(verdict) => Some(verdict.clone()),
            None => Some(Err(self.flaw(
                self.commits
                    .store()
                    .blame(slot, Error::corrupt("it leads to itself")),
            ))),
        }
    }

    fn open(&mut self, object: Link) -> Frame {
        self.verdicts.insert(object, None);
        match self.links(object) {
            Ok(unjudged) => Frame {
                object,
                unjudged,
                verdict: Ok(0),
            },
            Err(error) => Frame {
                object,
                unjudged: Vec::new(),
                verdict: Err(self.flaw(error)),
            },
        }
    }

    fn close(
        &mut self,
        Frame {
            object, verdict, ..
        }: Frame,
    ) -> Verdict {
        let verdict = match verdict {
            Ok(_) if object.1 != Kind::Tree => Ok(0),
            Ok(levels) if levels > self.connectivity.max_tree_depth => {
                Err(self.flaw(Error::Setup("exceeded maximum allowed tree depth".into())))
            }
            Ok(levels) => Ok(levels + 1),
            Err(flaw) => Err(flaw),
        };
        self.verdicts.insert(object, Some(verdict.clone()));
        verdict
    }

    /// What must be complete for the object to be. The last link is followed first.
    fn links(&mut self, (slot, kind): Link) -> Result<Vec<Link>> {
        let store = self.commits.store();
        store.expect_kind(slot, self.commits.reader.kind(slot)?, kind)?;
        if self.held.contains(slot) {
            // A ref vouches for what is below its commit, but only if that can be read.
            return self.commits.get(slot).map(|_| Vec::new());
        }
        if let Some(reachable) = self.connectivity.within {
            let id = store.id(slot);
            if !self.connectivity.received.holds(&id) && !reachable.contains(&id)? {
                return Err(Error::missing(id));
            }
        }
        let mut links = Vec::new();
        match kind {
            Kind::Commit => {
                let commit = self.commits.get(slot)?;
                links.push((commit.tree, Kind::Tree));
                links.extend(commit.parents.iter().map(|&parent| (parent, Kind::Commit)));
            }
            Kind::Tree => {
                for entry in
                    object::tree_entries(store.hash(), &self.commits.reader.read(slot)?.data)
                {
                    let entry = entry.map_err(|error| store.blame(slot, error))?;
                    if let Some(kind) = entry.kind {
                        links.push((store.number_of(&entry.id()), kind));
                    }
                }
            }
            Kind::Tag => {
                let target =
                    object::tag_target(store.hash(), &self.commits.reader.read(slot)?.data);
                let target = store.number_of(&target.map_err(|error| store.blame(slot, error))?);
                links.push((target, self.commits.reader.kind(target)?));
            }
            Kind::Blob => {}
        }
        Ok(links)
    }

    fn flaw(&self, error: Error) -> Flaw {
        Arc::new(self.connectivity.explain(error))
    }
}

impl Frame {
    fn add(&mut self, of_link: Verdict) {
        match (&mut self.verdict, of_link) {
            (Ok(levels), Ok(below)) => *levels = below.max(*levels),
            (Ok(_), Err(flaw)) => self.verdict = Err(flaw),
            (Err(_), _) => {}
        }
    }
}

/// The commits that `ids` are or tag, as far as they can be read.
pub(super) fn commits_behind(commits: &mut Commits<'_>, ids: &[ObjectId]) -> Vec<ObjectNumber> {
    let store = commits.store();
    let mut found = Vec::new();
    for id in ids {
        if let Ok((slot, Kind::Commit)) = commits.reader.peel(store.number_of(id)) {
            found.push(slot);
        }
    }
    found
}
