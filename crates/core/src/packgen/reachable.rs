//! Checking whether objects are reachable from a set of tips, as strict wants need.
//!
//! An unreachable object must get the same answer, and the same error, as an absent one. Otherwise
//! a client could find out that a hidden object exists.

use std::sync::{Mutex, OnceLock};

use foldhash::HashSet;

use super::filter::Filter;
use super::progress::Progress;
use super::request::PackRequest;
use super::salvage;
use super::selection::Selection;
use super::settings::PackSettings;
use crate::error::Result;
use crate::hash::ObjectId;
use crate::history::{Bitmaps, Boundary, Commits, LazyWalk, unless_damaged};
use crate::object::Kind;
use crate::parallel::lock;
use crate::repository::Repository;
use crate::store::{ObjectNumber, ObjectSet, ObjectStore};

/// How many commits are searched, newest first, before all of them are listed.
const RECENT_COMMITS: usize = 2048;
/// About how many commits have their trees searched before all trees are listed.
const COMMITS_WITH_RECENT_CONTENTS: usize = 32;

/// The set of objects that are reachable from some tips.
///
/// It is computed lazily, and no further than the queries need: no walk for a tip, no trees for a
/// commit, and no old history for a recent object. Reachability bitmaps are used where they exist.
pub struct Reachable<'r> {
    store: &'r ObjectStore,
    settings: PackSettings,
    shallow: Vec<ObjectId>,
    tips: HashSet<ObjectId>,
    /// The commits that the tips peel to.
    tip_commits: OnceLock<Vec<ObjectNumber>>,
    /// A walk down from the tips, which each query continues.
    recent_commits: OnceLock<Mutex<LazyWalk>>,
    /// The objects of the newest commits, or `None` if listing them failed.
    recent_contents: OnceLock<Option<ObjectSet>>,
    /// All reachable commits and tags.
    commits: OnceLock<ObjectSet>,
    everything: OnceLock<ObjectSet>,
    /// Set once it is known that every pack can be opened.
    packs_checked: OnceLock<()>,
}

impl<'r> Reachable<'r> {
    /// Prepares for queries about `tips`. No history is read yet.
    pub fn new(
        repository: &'r Repository,
        tips: impl IntoIterator<Item = ObjectId>,
    ) -> Result<Self> {
        Ok(Self {
            store: repository.objects()?,
            settings: PackSettings::read(repository.config())?,
            shallow: repository.shallow_commits()?,
            tips: tips.into_iter().collect(),
            tip_commits: OnceLock::new(),
            recent_commits: OnceLock::new(),
            recent_contents: OnceLock::new(),
            commits: OnceLock::new(),
            everything: OnceLock::new(),
            packs_checked: OnceLock::new(),
        })
    }

    /// The tips, in no particular order.
    pub(crate) fn tips(&self) -> impl Iterator<Item = ObjectId> {
        self.tips.iter().copied()
    }

    /// Returns the repository's shallow commits that are reachable from the tips.
    pub fn shallow_commits(&self) -> Result<Vec<ObjectId>> {
        let mut reached = Vec::new();
        for id in &self.shallow {
            if self.reaches(id)? {
                reached.push(*id);
            }
        }
        Ok(reached)
    }

    /// Whether the object exists and is reachable from the tips.
    ///
    /// While a pack cannot be opened, this fails wherever it would return false, since that pack
    /// may hold the object or the history that leads to it.
    pub fn contains(&self, id: &ObjectId) -> Result<bool> {
        if self.reaches(id)? {
            return Ok(true);
        }
        if self.packs_checked.get().is_none() {
            self.store.check_packs()?;
            let _ = self.packs_checked.set(());
        }
        Ok(false)
    }

    fn reaches(&self, id: &ObjectId) -> Result<bool> {
        let Some(object) = self.store.find(id)? else {
            return Ok(false);
        };
        if self.tips.contains(id) {
            return Ok(true);
        }
        if let Some(everything) = self.everything.get() {
            return Ok(everything.contains(object));
        }

        // The type only chooses the cheapest search. Returning an error from here would reveal that
        // a corrupt, hidden object exists.
        match self.store.reader().kind(object) {
            Ok(Kind::Commit) if self.is_recent_commit(object) => Ok(true),
            Ok(Kind::Tree | Kind::Blob) if self.is_recent_content(object) => Ok(true),
            Ok(Kind::Commit | Kind::Tag) => {
                self.is_listed(object, &self.commits, Some(Filter::TreeDepth(0)))
            }
            Ok(Kind::Tree | Kind::Blob) | Err(_) => self.is_listed(object, &self.everything, None),
        }
    }

    /// A shortcut for a commit near the tips. If it returns false, the commit may still be
    /// reachable.
    fn is_recent_commit(&self, object: ObjectNumber) -> bool {
        if self.has_small_bitmaps() || self.commits.get().is_some() {
            return false;
        }
        let walk = self
            .recent_commits
            .get_or_init(|| Mutex::new(LazyWalk::new(self.store, self.tip_commits())));
        let mut walk = lock(walk);
        walk.has_reached(object)
            || walk
                .seek(&mut self.history(), object, RECENT_COMMITS)
                .unwrap_or(false)
    }

    /// The same shortcut for a tree or a blob of the newest commits.
    fn is_recent_content(&self, object: ObjectNumber) -> bool {
        if self.has_small_bitmaps() {
            return false;
        }
        let recent = self.recent_contents.get_or_init(|| self.list_recent().ok());
        recent
            .as_ref()
            .is_some_and(|recent| recent.contains(object))
    }

    /// Whether bitmaps make listing everything as cheap as searching recent history.
    fn has_small_bitmaps(&self) -> bool {
        const MAX_COST_IN_COMMITS: usize = 256;
        if !self.settings.use_bitmaps || !self.shallow.is_empty() {
            return false;
        }
        Bitmaps::cost_in_commits(self.store).is_some_and(|cost| cost <= MAX_COST_IN_COMMITS)
    }

    fn history(&self) -> Commits<'r> {
        Commits::new(self.store, self.shallow.iter().copied())
    }

    fn tip_commits(&self) -> &[ObjectNumber] {
        self.tip_commits
            .get_or_init(|| self.store.reader().peel_to_commits(&self.tips))
    }

    /// Lists the objects that a shallow clone of the tips would get.
    fn list_recent(&self) -> Result<ObjectSet> {
        let tips = self.tip_commits();
        // An amended commit builds on the parent of a tip, so the parents are always included.
        let depth = (COMMITS_WITH_RECENT_CONTENTS / tips.len().max(1)).max(2);
        let boundary = Boundary::at_depth(&mut self.history(), tips, depth as u64)?;
        let shallow = boundary.shallow.iter().map(|&commit| self.store.id(commit));
        self.list(shallow.collect(), None)
    }

    /// Looks `object` up among all reachable objects that pass `filter`, listing them on first use.
    fn is_listed(
        &self,
        object: ObjectNumber,
        cached: &OnceLock<ObjectSet>,
        filter: Option<Filter>,
    ) -> Result<bool> {
        if let Some(set) = cached.get() {
            return Ok(set.contains(object));
        }
        let set = self.list(self.shallow.clone(), filter)?;
        Ok(cached.get_or_init(|| set).contains(object))
    }

    /// Lists the reachable objects that pass `filter`, down to the `shallow` commits.
    fn list(&self, shallow: Vec<ObjectId>, filter: Option<Filter>) -> Result<ObjectSet> {
        // A tip that cannot be peeled is skipped, so that it does not fail requests for other refs.
        let mut reader = self.store.reader();
        let wants = self
            .tips()
            .filter(|tip| reader.peel(self.store.number_of(tip)).is_ok())
            .collect();
        let request = PackRequest {
            wants,
            shallow,
            filter,
            omit_missing: true,
            ..PackRequest::default()
        };

        let quiet = Progress::new(None);
        let selection = Selection::new(self.store, &request, self.settings, &quiet);
        let selection = unless_damaged(selection)?;
        // Reads also fail once the client has disconnected. If tips were skipped for that reason,
        // the list is too short and must not be used.
        self.store.demand.check()?;
        if let Some(selection) = selection {
            return Ok(selection.send);
        }

        // The selection's error is not reported. Only a query about an object that exists gets this
        // far, so the error would reveal that it exists.
        let listed = ObjectSet::new(self.store);
        let mut commits = Commits::new(self.store, request.shallow.iter().copied());
        let roots = salvage::list_history(&mut commits, &request.wants, &listed)?;
        if request.filter.is_none() {
            salvage::list_contents(self.store, roots, &listed)?;
        }
        Ok(listed)
    }
}
