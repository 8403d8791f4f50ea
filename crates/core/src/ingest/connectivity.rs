//! The connectivity check: showing that every object reachable from a new tip is present.
//!
//! That an object exists is not enough, since it may be left from a push that was refused, with
//! parts of its history missing. Only what the refs reach is known to be complete, so a walk may
//! stop only there. A ref whose own object is missing or corrupt proves nothing.

use std::sync::OnceLock;

use foldhash::HashSet;

use super::collisions::check_copy;
use super::received::Received;
use crate::error::{Error, Result};
use crate::hash::ObjectId;
use crate::history::{Commits, commits_between};
use crate::object::Kind;
use crate::packgen::{PackRequest, PackSettings, Progress, Reachable, Selection};
use crate::refs::Prefixes;
use crate::repository::Repository;
use crate::store::{ObjectSet, Reader};

/// The default of `core.maxTreeDepth`.
const DEFAULT_MAX_TREE_DEPTH: u64 = 2048;

/// Checks whether tips are *complete* once a pack is in quarantine: whether every object that is
/// reachable from them is present.
pub struct Connectivity<'a> {
    pub(super) received: &'a Received,
    settings: PackSettings,
    pub(super) max_tree_depth: u64,
    /// The commits whose parents need not be present.
    pub(super) shallow: Vec<ObjectId>,
    /// Tips whose history is taken to be complete, enough of them to keep the walk short. Sorted.
    trusted: Vec<ObjectId>,
    /// The result of [`uninteresting_tips`](Self::uninteresting_tips), once it is needed.
    uninteresting_tips: OnceLock<Vec<ObjectId>>,
    /// If set, the only objects of the repository that count as present.
    pub(super) within: Option<&'a Reachable<'a>>,
}

impl<'a> Connectivity<'a> {
    /// Prepares to check `tips`, which must include every tip that will be asked about.
    ///
    /// As few refs as possible are read. `near` are the current values of refs that the tips are
    /// likely to build on, such as the refs being updated. If those are not enough, the branches
    /// are tried. Only after that are all refs listed, and `alternate_tips` called for the refs of
    /// the alternates.
    pub fn new(
        repository: &Repository,
        received: &'a Received,
        tips: &[ObjectId],
        near: &[ObjectId],
        alternate_tips: impl FnOnce() -> Result<Vec<ObjectId>>,
    ) -> Result<Self> {
        let mut check = Self::trusting(repository, received, near.to_vec())?;
        let near: HashSet<_> = check.trusted.iter().copied().collect();
        // The existing objects that the new history builds on, other than those already trusted.
        let existing_tips = tips.iter().filter(|tip| !received.holds(tip));
        let prerequisites: Vec<_> = received
            .outside_commits
            .iter()
            .chain(existing_tips)
            .filter(|id| !near.contains(id))
            .copied()
            .collect();
        if prerequisites.is_empty() && received.outside.is_some() {
            return Ok(check);
        }

        // A server may have a million refs, but pushes mostly build on its branches.
        let branches = distinct_ref_values(repository, b"refs/heads/")?;
        let branches = without_repaired(repository, received, branches)?;
        if let Some(reached) = check.commits_if_all_reachable(&prerequisites, &branches) {
            // Trusting these commits spares later walks the way down from the branches.
            check.trusted.extend(reached);
            check.trusted.extend(branches);
        } else {
            let mut all = distinct_ref_values(repository, b"refs/")?;
            all.extend(alternate_tips()?);
            check
                .trusted
                .extend(without_repaired(repository, received, all)?);
        }
        check.trusted.sort_unstable();
        Ok(check)
    }

    /// Prepares a check in which an object counts as present only if it came in the pack or is in
    /// `reachable`. Its errors name no object, so they reveal nothing about hidden ones.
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
        let mut trusted = without_repaired(repository, received, tips)?;
        trusted.sort_unstable();
        let config = repository.config();
        let settings = PackSettings::read(config)?.without_bitmaps();
        let max_tree_depth = config.integer("core.maxtreedepth")?;
        Ok(Self {
            received,
            settings,
            max_tree_depth: max_tree_depth.unwrap_or(DEFAULT_MAX_TREE_DEPTH),
            shallow: repository.shallow_commits()?,
            trusted,
            uninteresting_tips: OnceLock::new(),
            within: None,
        })
    }

    /// The commits that `ids` peel to, if all of those are reachable from `tips`.
    fn commits_if_all_reachable(
        &self,
        ids: &[ObjectId],
        tips: &[ObjectId],
    ) -> Option<Vec<ObjectId>> {
        if tips.is_empty() {
            return None;
        }
        let store = &self.received.objects;
        let mut commits = Commits::new(store, self.shallow.iter().copied());
        let targets = commits.reader.peel_to_commits(ids);
        let tips = commits.reader.peel_to_commits(tips);
        let unreachable =
            commits_between(&mut commits, &targets, &tips, 0, &ObjectSet::new(store)).ok()?;
        if !unreachable.is_empty() {
            return None;
        }

        // A commit that came in the pack may have been missing before, and its history with it.
        let target_ids = targets.iter().map(|&commit| store.id(commit));
        Some(target_ids.filter(|id| !self.received.holds(id)).collect())
    }

    /// Succeeds if every object that is reachable from `tips` is present.
    pub fn check(&self, tips: &[ObjectId]) -> Result<()> {
        if self.passes_by_outside_links(tips) {
            return Ok(());
        }
        self.walk(tips.to_vec(), &[])
    }

    /// The fast path. The links inside the pack were checked when it came, so it is enough to
    /// follow the links that leave it, and the pack's trees need not be read again.
    ///
    /// False means only that a full walk must decide.
    fn passes_by_outside_links(&self, tips: &[ObjectId]) -> bool {
        let Some(outside) = &self.received.outside else {
            return false;
        };
        // Only a walk of the pack's trees can tell whether they really are nested too deeply.
        if self.received.tree_depth_bound > self.max_tree_depth {
            return false;
        }

        let existing_tips = tips.iter().filter(|tip| !self.received.holds(tip));
        let mut reader = self.received.objects.reader();
        let mut roots = Vec::new();
        for id in outside.iter().map(|(id, _)| id).chain(existing_tips) {
            if !self.is_trusted_and_readable(&mut reader, id) {
                roots.push(*id);
            }
        }
        let is_cheaper = roots.len() <= tips.len() + self.received.ids.len() / 4;
        is_cheaper && self.walk(roots, &[]).is_ok()
    }

    /// Whether `id` is a trusted tip that can be read, as can the object that it peels to.
    fn is_trusted_and_readable(&self, reader: &mut Reader<'_>, id: &ObjectId) -> bool {
        if self.trusted.binary_search(id).is_err() {
            return false;
        }
        let Some(peeled) = self.peel_trusted(reader, id) else {
            return false;
        };
        // For a blob the header has to do, since the content may be very large.
        matches!(reader.kind_of(&peeled), Ok(Some(Kind::Blob))) || reader.read_of(&peeled).is_ok()
    }

    /// The trusted tips at which a walk may stop: those that can be peeled.
    pub(super) fn uninteresting_tips(&self) -> &[ObjectId] {
        self.uninteresting_tips.get_or_init(|| {
            let mut reader = self.received.objects.reader();
            self.trusted
                .iter()
                .copied()
                .filter(|id| self.peel_trusted(&mut reader, id).is_some())
                .collect()
        })
    }

    /// What a trusted tip peels to. `None` if that object is missing, or if a tag points to an
    /// object that came in the pack and so may have been missing before.
    fn peel_trusted(&self, reader: &mut Reader<'_>, id: &ObjectId) -> Option<ObjectId> {
        match reader.peel_id(id).ok()? {
            Some(peeled) if self.received.holds(&peeled) => None,
            Some(peeled) => Some(peeled),
            None => Some(*id),
        }
    }

    /// Treats the commits `shallow` as shallow in all later checks, so their parents may be
    /// missing.
    pub fn allow_shallow(&mut self, shallow: &[ObjectId]) {
        self.shallow.extend(shallow);
    }

    /// The former name of [`allow_shallow`](Self::allow_shallow).
    #[deprecated(note = "renamed to `allow_shallow`")]
    pub fn allow_cuts(&mut self, shallow: &[ObjectId]) {
        self.allow_shallow(shallow)
    }

    /// Succeeds if everything that `roots` reach is present, with `extra_shallow` taken as shallow
    /// commits too. The error is fit to show to the sender.
    pub(super) fn walk(&self, roots: Vec<ObjectId>, extra_shallow: &[ObjectId]) -> Result<()> {
        self.walk_with_raw_error(roots, extra_shallow)
            .map_err(|error| self.error_for_sender(error))
    }

    /// Rewords the reason why a tip is incomplete for the peer that sent it.
    pub(super) fn error_for_sender(&self, error: Error) -> Error {
        if self.within.is_some() {
            // The real reason could name a hidden object, or tell a hidden one from a missing one.
            return Error::Request("the pushed history needs objects that were not sent".into());
        }
        let outside_commits = &self.received.outside_commits;
        match error {
            // git says this of a missing parent, and its tests match the words.
            Error::Missing {
                what: Error::UNABLE_TO_READ,
                ids,
            } if outside_commits.binary_search(&ids[0]).is_ok() => Error::Missing {
                what: "Failed to traverse parents: unable to read commit",
                ids,
            },
            other => other,
        }
    }

    /// Lists the objects that a pack for `roots` would hold, which fails if one is missing.
    fn walk_with_raw_error(&self, roots: Vec<ObjectId>, extra_shallow: &[ObjectId]) -> Result<()> {
        if roots.is_empty() {
            return Ok(());
        }
        let request = PackRequest {
            wants: roots,
            haves: self.uninteresting_tips().to_vec(),
            shallow: [&self.shallow, extra_shallow].concat(),
            ..PackRequest::default()
        };
        let store = &self.received.objects;
        let selection = Selection::new(store, &request, self.settings, &Progress::new(None))?;
        selection.check_blob_types()?;

        if let Some(reachable) = self.within {
            for id in selection.ids() {
                if !self.received.holds(&id) && !reachable.contains(&id)? {
                    return Err(Error::missing(id));
                }
            }
        }
        Ok(())
    }
}

/// Leaves out the `tips` that were missing or corrupt in the repository and have come again in the
/// pack. Their history may be missing too, so they must be checked like any new object.
fn without_repaired(
    repository: &Repository,
    received: &Received,
    mut tips: Vec<ObjectId>,
) -> Result<Vec<ObjectId>> {
    let existing = repository.objects()?;
    let mut reader = existing.reader();
    let mut was_intact = |id: &ObjectId| {
        existing.contains(id) && check_copy(&mut reader, existing.number_of(id), id).is_ok()
    };
    tips.retain(|id| !received.holds(id) || was_intact(id));
    Ok(tips)
}

/// The ids that the refs under `prefix` point to, each once, in no order.
fn distinct_ref_values(repository: &Repository, prefix: &[u8]) -> Result<Vec<ObjectId>> {
    let included = Prefixes::from_iter([prefix.to_vec()]);
    let excluded = Prefixes::default();
    let mut ids = HashSet::default();
    repository.refs.for_each(&included, &excluded, |found| {
        ids.insert(found.id);
        Ok(())
    })?;
    Ok(ids.into_iter().collect())
}
