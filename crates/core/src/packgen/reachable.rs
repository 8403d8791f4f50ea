//! Which objects a set of tips reaches.

use std::sync::OnceLock;

use foldhash::HashSet;

use super::{Filter, PackRequest, PackSettings, Progress, Selection};
use crate::error::Result;
use crate::hash::ObjectId;
use crate::object::Kind;
use crate::repository::Repository;
use crate::store::{ObjectSet, ObjectStore};

/// Works out no more than the questions need: nothing for a tip, and no trees for a commit.
/// Bitmaps are used where there are some.
pub struct Reachable<'r> {
    store: &'r ObjectStore,
    settings: PackSettings,
    shallow: Vec<ObjectId>,
    tips: HashSet<ObjectId>,
    commits: OnceLock<ObjectSet>,
    everything: OnceLock<ObjectSet>,
}

impl<'r> Reachable<'r> {
    pub fn new(repository: &'r Repository, tips: impl IntoIterator<Item = ObjectId>) -> Result<Self> {
        Ok(Self {
            store: repository.objects()?,
            settings: PackSettings::read(repository.config())?,
            shallow: repository.shallow_commits()?,
            tips: tips.into_iter().collect(),
            commits: OnceLock::new(),
            everything: OnceLock::new(),
        })
    }

    pub(crate) fn tips(&self) -> impl Iterator<Item = ObjectId> {
        self.tips.iter().copied()
    }

    /// False for an object that is absent.
    pub fn contains(&self, id: &ObjectId) -> Result<bool> {
        let Some(slot) = self.store.find(id)? else { return Ok(false) };
        if self.tips.contains(id) {
            return Ok(true);
        }
        let (known, filter) = match self.everything.get() {
            None if matches!(self.store.reader().kind(slot)?, Kind::Commit | Kind::Tag) => {
                (&self.commits, Some(Filter::TreeDepth(0)))
            }
            _ => (&self.everything, None),
        };
        let set = match known.get() {
            Some(set) => set,
            None => self.list(filter).map(|set| known.get_or_init(|| set))?,
        };
        Ok(set.contains(slot))
    }

    fn list(&self, filter: Option<Filter>) -> Result<ObjectSet> {
        // A damaged ref vouches for nothing, and must not fail requests for other refs.
        let mut reader = self.store.reader();
        let wants = self.tips().filter(|tip| reader.peel(self.store.slot(tip)).is_ok()).collect();
        let request =
            PackRequest { wants, shallow: self.shallow.clone(), filter, omit_missing: true, ..PackRequest::default() };
        Ok(Selection::new(self.store, &request, self.settings, &Progress::new(None))?.send)
    }
}
