//! Showing that new tips reach only objects that are here.
//!
//! That an object exists is not enough: it may be left from a push that was refused. Only
//! what the refs reach is known to be complete.

use foldhash::HashSet;

use super::Received;
use crate::error::{Error, Result};
use crate::hash::ObjectId;
use crate::history::{Commits, commits_between};
use crate::object::Kind;
use crate::packgen::{PackRequest, PackSettings, Progress, Reachable, Selection};
use crate::refs::Prefixes;
use crate::repository::Repository;
use crate::store::{ObjectSet, Slot};

pub struct Connectivity<'a> {
    received: &'a Received,
    settings: PackSettings,
    shallow: Vec<ObjectId>,
    /// Tips whose history is complete, enough of them to keep the walk short. Sorted.
    trusted: Vec<ObjectId>,
    within: Option<&'a Reachable<'a>>,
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
        let near: HashSet<_> = near.iter().collect();
        let foundations = received.outside_commits.iter().chain(tips.iter().filter(|tip| !received.holds(tip)));
        let foundations: Vec<_> = foundations.filter(|id| !near.contains(id)).copied().collect();
        if foundations.is_empty() && received.outside.is_some() {
            return Ok(check);
        }
        // A server may have a million refs, but pushes mostly build on its branches.
        let branches = distinct_ids(repository, b"refs/heads/")?;
        if !branches.is_empty() && check.all_reached(&foundations, &branches)? {
            check.trusted.extend(branches);
        } else {
            check.trusted.extend(distinct_ids(repository, b"refs/")?.into_iter().chain(borrowed()?));
        }
        check.trusted.sort_unstable();
        Ok(check)
    }

    /// Takes an object as present only if it came in the pack or is in `reachable`.
    pub fn within(repository: &Repository, received: &'a Received, reachable: &'a Reachable<'a>) -> Result<Self> {
        Ok(Self { within: Some(reachable), ..Self::trusting(repository, received, reachable.tips().collect())? })
    }

    fn trusting(repository: &Repository, received: &'a Received, mut trusted: Vec<ObjectId>) -> Result<Self> {
        trusted.sort_unstable();
        let settings = PackSettings::read(repository.config())?.without_bitmaps();
        Ok(Self { received, settings, shallow: repository.shallow_commits()?, trusted, within: None })
    }

    fn all_reached(&self, ids: &[ObjectId], from: &[ObjectId]) -> Result<bool> {
        let store = &self.received.objects;
        let mut commits = Commits::new(store, self.shallow.iter().copied());
        let mut commit = |id: &ObjectId| {
            commits.reader.peel(store.slot(id)).ok().filter(|&(_, kind)| kind == Kind::Commit).map(|(slot, _)| slot)
        };
        let (targets, from): (Vec<Slot>, Vec<Slot>) =
            (ids.iter().filter_map(&mut commit).collect(), from.iter().filter_map(&mut commit).collect());
        Ok(commits_between(&mut commits, &targets, &from, 0, &ObjectSet::new(store)).is_ok_and(|rest| rest.is_empty()))
    }

    /// Succeeds if all that `tips` reach is here.
    pub fn check(&self, tips: &[ObjectId]) -> Result<()> {
        // The links inside the pack were checked as it came. Where few leave it, following
        // those few saves reading every tree again.
        if let Some(outside) = &self.received.outside {
            let roots = outside.iter().map(|(id, _)| id).chain(tips.iter().filter(|tip| !self.received.holds(tip)));
            let roots: Vec<_> = roots.copied().filter(|id| self.trusted.binary_search(id).is_err()).collect();
            if roots.len() <= tips.len() + self.received.ids.len() / 4 && self.walk(roots, &[]).is_ok() {
                return Ok(());
            }
        }
        self.walk(tips.to_vec(), &[]).map(drop)
    }

    /// Lets the history end at `cuts` too.
    pub fn allow_cuts(&mut self, cuts: &[ObjectId]) {
        self.shallow.extend(cuts);
    }

    /// As [`check`](Self::check) if the history may also end at `cuts`. Returns those that it does end at.
    pub fn check_with_cuts(&self, tip: &ObjectId, cuts: &[ObjectId]) -> Result<Vec<ObjectId>> {
        let mut needed = self.walk(vec![*tip], cuts)?;
        // Cutting below a commit whose history we have would hide that history.
        needed.retain(|cut| self.walk(vec![*cut], &[]).is_err());
        Ok(needed)
    }

    fn walk(&self, roots: Vec<ObjectId>, cuts: &[ObjectId]) -> Result<Vec<ObjectId>> {
        // The reason could name a hidden object, or tell one from an absent one.
        let vague = |error| match self.within {
            Some(_) => Error::Request("the pushed history needs objects that were not sent".into()),
            None => error,
        };
        self.walk_openly(roots, cuts).map_err(vague)
    }

    fn walk_openly(&self, roots: Vec<ObjectId>, cuts: &[ObjectId]) -> Result<Vec<ObjectId>> {
        if roots.is_empty() {
            return Ok(Vec::new());
        }
        let request = PackRequest {
            wants: roots,
            haves: self.trusted.clone(),
            shallow: [&self.shallow, cuts].concat(),
            ..PackRequest::default()
        };
        let store = &self.received.objects;
        let selection =
            Selection::new(store, &request, self.settings, &Progress::new(None)).map_err(|error| match error {
                Error::Missing { what: "unable to read", ids } if self.received.outside_commits.contains(&ids[0]) => {
                    Error::Missing { what: "Failed to traverse parents: unable to read commit", ids }
                }
                other => other,
            })?;
        selection.check_blob_kinds()?;
        if let Some(reachable) = self.within {
            for id in selection.ids().filter(|id| !self.received.holds(id)) {
                reachable.contains(&id)?.then_some(()).ok_or_else(|| Error::missing(id))?;
            }
        }
        Ok(cuts.iter().copied().filter(|cut| selection.contains(cut)).collect())
    }
}

impl Received {
    /// Whether its objects are known to refer only to each other.
    pub fn is_self_contained(&self) -> bool {
        self.outside.as_ref().is_some_and(Vec::is_empty)
    }

    fn holds(&self, id: &ObjectId) -> bool {
        self.ids.binary_search(id).is_ok()
    }
}

fn distinct_ids(repository: &Repository, prefix: &[u8]) -> Result<Vec<ObjectId>> {
    let mut ids = HashSet::default();
    repository.refs.for_each(&Prefixes::from_iter([prefix.to_vec()]), &Prefixes::default(), |found| {
        ids.insert(found.id);
        Ok(())
    })?;
    Ok(ids.into_iter().collect())
}
