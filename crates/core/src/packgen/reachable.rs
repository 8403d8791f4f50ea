//! Which objects a set of tips reaches.
//!
//! An object that they do not reach gets the same answer as an absent one, and the same error.

use std::sync::{Mutex, OnceLock};

use foldhash::HashSet;

use super::{Filter, PackRequest, PackSettings, Progress, Selection, salvage};
use crate::error::Result;
use crate::hash::ObjectId;
use crate::history::{Bitmaps, Boundary, Commits, Descent, unless_damaged};
use crate::object::Kind;
use crate::parallel::lock;
use crate::repository::Repository;
use crate::store::{ObjectNumber, ObjectSet, ObjectStore};

/// How many commits are searched, newest first, before all of them are listed.
const RECENT_COMMITS: usize = 2048;
/// About how many commits have their trees searched before all trees are listed.
const COMMITS_WITH_RECENT_CONTENTS: usize = 32;

/// Works out no more than the questions need: nothing for a tip, no trees for a commit, and no
/// old history for a recent object. Bitmaps are used where there are some.
pub struct Reachable<'r> {
    store: &'r ObjectStore,
    settings: PackSettings,
    shallow: Vec<ObjectId>,
    tips: HashSet<ObjectId>,
    tip_commits: OnceLock<Vec<ObjectNumber>>,
    recent_commits: OnceLock<Mutex<Descent>>,
    recent_contents: OnceLock<Option<ObjectSet>>,
    commits: OnceLock<ObjectSet>,
    everything: OnceLock<ObjectSet>,
    /// Set once every pack is known to open.
    packs_checked: OnceLock<()>,
}

impl<'r> Reachable<'r> {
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

    pub(crate) fn tips(&self) -> impl Iterator<Item = ObjectId> {
        self.tips.iter().copied()
    }

    /// Those of the repository's shallow commits that the tips reach.
    pub fn shallow_commits(&self) -> Result<Vec<ObjectId>> {
        let mut reached = Vec::new();
        for id in &self.shallow {
            if self.reaches(id)? {
                reached.push(*id);
            }
        }
        Ok(reached)
    }

    /// False for an object that is absent. While a pack cannot be opened, that is the error in
    /// place of any "no": the pack may hold the object, or the way to it.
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
        let Some(slot) = self.store.find(id)? else {
            return Ok(false);
        };
        if self.tips.contains(id) {
            return Ok(true);
        }
        if let Some(everything) = self.everything.get() {
            return Ok(everything.contains(slot));
        }
        // The kind only chooses the way. An error here would tell of a hidden object that is damaged.
        match self.store.reader().kind(slot) {
            Ok(Kind::Commit) if self.is_recent_commit(slot) => Ok(true),
            Ok(Kind::Tree | Kind::Blob) if self.is_recent_content(slot) => Ok(true),
            Ok(Kind::Commit | Kind::Tag) => {
                self.is_listed(slot, &self.commits, Some(Filter::TreeDepth(0)))
            }
            Ok(Kind::Tree | Kind::Blob) | Err(_) => self.is_listed(slot, &self.everything, None),
        }
    }

    /// False proves nothing.
    fn is_recent_commit(&self, slot: ObjectNumber) -> bool {
        if self.has_small_bitmaps() || self.commits.get().is_some() {
            return false;
        }
        let descent = self
            .recent_commits
            .get_or_init(|| Mutex::new(Descent::new(self.store, self.tip_commits())));
        let mut descent = lock(descent);
        descent.has_reached(slot)
            || descent
                .seek(&mut self.history(), slot, RECENT_COMMITS)
                .unwrap_or(false)
    }

    /// False proves nothing.
    fn is_recent_content(&self, slot: ObjectNumber) -> bool {
        if self.has_small_bitmaps() {
            return false;
        }
        let recent = self.recent_contents.get_or_init(|| self.list_recent().ok());
        recent.as_ref().is_some_and(|recent| recent.contains(slot))
    }

    /// With them, listing everything costs no more than a look at recent history.
    fn has_small_bitmaps(&self) -> bool {
        const CHEAP: usize = 256;
        let apply = self.settings.use_bitmaps && self.shallow.is_empty();
        apply && Bitmaps::cost_in_commits(self.store).is_some_and(|cost| cost <= CHEAP)
    }

    fn history(&self) -> Commits<'r> {
        Commits::new(self.store, self.shallow.iter().copied())
    }

    fn tip_commits(&self) -> &[ObjectNumber] {
        self.tip_commits.get_or_init(|| {
            let mut reader = self.store.reader();
            let mut commits = Vec::new();
            for tip in &self.tips {
                if let Ok((slot, Kind::Commit)) = reader.peel(self.store.number_of(tip)) {
                    commits.push(slot);
                }
            }
            commits
        })
    }

    fn list_recent(&self) -> Result<ObjectSet> {
        let tips = self.tip_commits();
        // An amended commit builds on the parent of a tip, so that is always among them.
        let depth = (COMMITS_WITH_RECENT_CONTENTS / tips.len().max(1)).max(2);
        let boundary = Boundary::at_depth(&mut self.history(), tips, depth as u64)?;
        self.list(
            boundary
                .shallow
                .iter()
                .map(|&slot| self.store.id(slot))
                .collect(),
            None,
        )
    }

    fn is_listed(
        &self,
        slot: ObjectNumber,
        known: &OnceLock<ObjectSet>,
        filter: Option<Filter>,
    ) -> Result<bool> {
        if let Some(set) = known.get() {
            return Ok(set.contains(slot));
        }
        let set = self.list(self.shallow.clone(), filter)?;
        Ok(known.get_or_init(|| set).contains(slot))
    }

    fn list(&self, shallow: Vec<ObjectId>, filter: Option<Filter>) -> Result<ObjectSet> {
        // A damaged ref vouches for nothing, and must not fail requests for other refs.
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
        let selection = unless_damaged(Selection::new(
            self.store,
            &request,
            self.settings,
            &Progress::new(None),
        ))?;
        // Tips that were left out because the client has gone would make the list too short.
        self.store.demand.check()?;
        if let Some(selection) = selection {
            return Ok(selection.send);
        }
        // The reason is told to nobody: only a question about an object that exists gets this far.
        let listed = ObjectSet::new(self.store);
        let mut commits = Commits::new(self.store, request.shallow.iter().copied());
        let roots = salvage::list_history(&mut commits, &request.wants, &listed)?;
        if request.filter.is_none() {
            salvage::list_contents(self.store, roots, &listed)?;
        }
        Ok(listed)
    }
}
