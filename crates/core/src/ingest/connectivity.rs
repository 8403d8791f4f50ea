//! Showing that new tips reach only objects that are here.
//!
//! That an object exists is not enough: it may be left from a push that was refused. Only
//! what the refs reach is known to be complete, and a ref whose own object is lost vouches for nothing.

use std::sync::OnceLock;

use foldhash::HashSet;

use super::Received;
use super::flaws::commits_behind;
use super::verify::check_copy;
use crate::error::{Error, Result};
use crate::hash::ObjectId;
use crate::history::{Commits, commits_between};
use crate::object::Kind;
use crate::packgen::{PackRequest, PackSettings, Progress, Reachable, Selection};
use crate::refs::Prefixes;
use crate::repository::Repository;
use crate::store::{ObjectSet, Reader};

pub struct Connectivity<'a> {
    pub(super) received: &'a Received,
    settings: PackSettings,
    pub(super) max_tree_depth: u64,
    pub(super) shallow: Vec<ObjectId>,
    /// Tips whose history is complete, enough of them to keep the walk short. Sorted.
    trusted: Vec<ObjectId>,
    sound_tips: OnceLock<Vec<ObjectId>>,
    pub(super) within: Option<&'a Reachable<'a>>,
}

impl<'a> Connectivity<'a> {
    /// `tips` are all that will be asked about. `near` are current values of refs that they
    /// are likely to build on, and `borrowed` lists the refs of alternates if it comes to that.
    pub fn new(
        repository: &Repository,
        received: &'a Received,
        tips: &[ObjectId],
        near: &[ObjectId],
        borrowed: impl FnOnce() -> Result<Vec<ObjectId>>,
    ) -> Result<Self> {
        let mut check = Self::trusting(repository, received, near.to_vec())?;
        let near: HashSet<_> = check.trusted.iter().copied().collect();
        let foundations = received
            .outside_commits
            .iter()
            .chain(tips.iter().filter(|tip| !received.holds(tip)));
        let foundations: Vec<_> = foundations
            .filter(|id| !near.contains(id))
            .copied()
            .collect();
        if foundations.is_empty() && received.outside.is_some() {
            return Ok(check);
        }
        // A server may have a million refs, but pushes mostly build on its branches.
        let branches =
            received.without_resent(repository, distinct_ids(repository, b"refs/heads/")?)?;
        if let Some(reached) = check.commits_if_all_reached(&foundations, &branches) {
            // No later walk has to go all the way down from the branches again.
            check.trusted.extend(reached);
            check.trusted.extend(branches);
        } else {
            let all = [distinct_ids(repository, b"refs/")?, borrowed()?].concat();
            check
                .trusted
                .extend(received.without_resent(repository, all)?);
        }
        check.trusted.sort_unstable();
        Ok(check)
    }

    /// Takes an object as present only if it came in the pack or is in `reachable`.
    pub fn within(
        repository: &Repository,
        received: &'a Received,
        reachable: &'a Reachable<'a>,
    ) -> Result<Self> {
        let check = Self::trusting(repository, received, reachable.tips().collect())?;
        Ok(Self {
            within: Some(reachable),
            shallow: reachable.shallow_commits()?,
            ..check
        })
    }

    fn trusting(
        repository: &Repository,
        received: &'a Received,
        tips: Vec<ObjectId>,
    ) -> Result<Self> {
        let mut trusted = received.without_resent(repository, tips)?;
        trusted.sort_unstable();
        let settings = PackSettings::read(repository.config())?.without_bitmaps();
        let max_tree_depth = repository
            .config()
            .integer("core.maxtreedepth")?
            .unwrap_or(2048);
        Ok(Self {
            received,
            settings,
            max_tree_depth,
            shallow: repository.shallow_commits()?,
            trusted,
            sound_tips: OnceLock::new(),
            within: None,
        })
    }

    /// The commits that `ids` are or tag, if `from` reach them all.
    fn commits_if_all_reached(&self, ids: &[ObjectId], from: &[ObjectId]) -> Option<Vec<ObjectId>> {
        if from.is_empty() {
            return None;
        }
        let store = &self.received.objects;
        let mut commits = Commits::new(store, self.shallow.iter().copied());
        let targets = commits_behind(&mut commits, ids);
        let from = commits_behind(&mut commits, from);
        let unreached =
            commits_between(&mut commits, &targets, &from, 0, &ObjectSet::new(store)).ok()?;
        if !unreached.is_empty() {
            return None;
        }
        // One that the pack brings may have been lost here, with what it reaches.
        Some(
            targets
                .iter()
                .map(|&slot| store.id(slot))
                .filter(|id| !self.received.holds(id))
                .collect(),
        )
    }

    /// Succeeds if all that `tips` reach is here.
    pub fn check(&self, tips: &[ObjectId]) -> Result<()> {
        // The links inside the pack were checked as it came. Where few leave it, following
        // those few saves reading every tree again. But only a walk can refuse trees for their depth.
        if let Some(outside) = &self.received.outside
            && self.received.tree_depth_bound <= self.max_tree_depth
        {
            let roots = outside
                .iter()
                .map(|(id, _)| id)
                .chain(tips.iter().filter(|tip| !self.received.holds(tip)));
            let mut reader = self.received.objects.reader();
            let roots: Vec<_> = roots
                .copied()
                .filter(|id| !self.is_sound_tip(&mut reader, id))
                .collect();
            if roots.len() <= tips.len() + self.received.ids.len() / 4
                && self.walk(roots, &[]).is_ok()
            {
                return Ok(());
            }
        }
        self.walk(tips.to_vec(), &[])
    }

    /// Whether the object is trusted, and can really be read, as can what it tags.
    fn is_sound_tip(&self, reader: &mut Reader<'_>, id: &ObjectId) -> bool {
        if self.trusted.binary_search(id).is_err() {
            return false;
        }
        let Some(end) = self.peel_trusted(reader, id) else {
            return false;
        };
        // A blob may be too large to read for this.
        matches!(reader.kind_of(&end), Ok(Some(Kind::Blob))) || reader.read_of(&end).is_ok()
    }

    /// The trusted tips at which a walk may stop.
    pub(super) fn sound_tips(&self) -> &[ObjectId] {
        self.sound_tips.get_or_init(|| {
            let mut reader = self.received.objects.reader();
            self.trusted
                .iter()
                .copied()
                .filter(|id| self.peel_trusted(&mut reader, id).is_some())
                .collect()
        })
    }

    /// What a trusted tip is or tags. `None` if that is lost, or may be here only because the pack brings it.
    fn peel_trusted(&self, reader: &mut Reader<'_>, id: &ObjectId) -> Option<ObjectId> {
        match reader.peel_id(id).ok()? {
            Some(tagged) if self.received.holds(&tagged) => None,
            Some(tagged) => Some(tagged),
            None => Some(*id),
        }
    }

    /// Lets the history end at `cuts` too.
    pub fn allow_cuts(&mut self, cuts: &[ObjectId]) {
        self.shallow.extend(cuts);
    }

    /// Succeeds if all that `roots` reach is here, as far down as `cuts`.
    pub(super) fn walk(&self, roots: Vec<ObjectId>, cuts: &[ObjectId]) -> Result<()> {
        self.walk_openly(roots, cuts)
            .map_err(|error| self.explain(error))
    }

    /// Words the reason why a tip is incomplete for whoever sent it.
    pub(super) fn explain(&self, error: Error) -> Error {
        match error {
            // The reason could name a hidden object, or tell one from an absent one.
            _ if self.within.is_some() => {
                Error::Request("the pushed history needs objects that were not sent".into())
            }
            Error::Missing {
                what: "unable to read",
                ids,
            } if self.received.outside_commits.binary_search(&ids[0]).is_ok() => Error::Missing {
                what: "Failed to traverse parents: unable to read commit",
                ids,
            },
            other => other,
        }
    }

    fn walk_openly(&self, roots: Vec<ObjectId>, cuts: &[ObjectId]) -> Result<()> {
        if roots.is_empty() {
            return Ok(());
        }
        let request = PackRequest {
            wants: roots,
            haves: self.sound_tips().to_vec(),
            shallow: [&self.shallow, cuts].concat(),
            ..PackRequest::default()
        };
        let store = &self.received.objects;
        let selection = Selection::new(store, &request, self.settings, &Progress::new(None))?;
        selection.check_blob_kinds()?;
        if let Some(reachable) = self.within {
            for id in selection.ids().filter(|id| !self.received.holds(id)) {
                reachable
                    .contains(&id)?
                    .then_some(())
                    .ok_or_else(|| Error::missing(id))?;
            }
        }
        Ok(())
    }
}

impl Received {
    /// Whether its objects are known to refer only to each other.
    pub fn is_self_contained(&self) -> bool {
        self.outside.as_ref().is_some_and(Vec::is_empty)
    }

    /// Whether the object came in the pack.
    pub fn holds(&self, id: &ObjectId) -> bool {
        self.ids.binary_search(id).is_ok()
    }

    /// Leaves out the tips that were lost or damaged and have come again in the pack. What they reach
    /// may be lost too, so they are checked like any new object.
    fn without_resent(
        &self,
        repository: &Repository,
        mut tips: Vec<ObjectId>,
    ) -> Result<Vec<ObjectId>> {
        let existing = repository.objects()?;
        let mut reader = existing.reader();
        let mut was_sound = |id: &ObjectId| {
            existing.holds(id) && check_copy(&mut reader, existing.number_of(id), id).is_ok()
        };
        tips.retain(|id| !self.holds(id) || was_sound(id));
        Ok(tips)
    }
}

fn distinct_ids(repository: &Repository, prefix: &[u8]) -> Result<Vec<ObjectId>> {
    let mut ids = HashSet::default();
    repository.refs.for_each(
        &Prefixes::from_iter([prefix.to_vec()]),
        &Prefixes::default(),
        |found| {
            ids.insert(found.id);
            Ok(())
        },
    )?;
    Ok(ids.into_iter().collect())
}
