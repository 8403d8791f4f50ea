//! The client's checks of each update: the fast-forward rule, `--force-with-lease` and
//! `--force-if-includes`.
//!
//! No update may drop commits from the server unless the user forces it. The checks run in two
//! passes. The first collects the ancestry questions of all refs, so that they can share a walk,
//! and the second decides with the answers.

use foldhash::HashMap;
use packwire_core::history::{self, AncestryQuestion, Commits};
use packwire_core::protocol::VisibleRefs;
use packwire_core::store::ObjectNumber;
use packwire_core::text::{Escaped, Quoted};
use packwire_core::{Error, Kind, ObjectId, Repository, Result, refs};
use packwire_transport::tell;

use crate::tracking::ConfiguredRemote;
use crate::update::{PushStatus, RefPush, RejectReason};
use crate::{Lease, PushContext};

/// Each lease's ref name and expected id. `None` means the same as in [`Lease`].
pub(crate) type ResolvedLeases<'o> = Vec<(Option<&'o [u8]>, Option<ObjectId>)>;

/// Resolves the revisions that `leases` expect.
pub(crate) fn resolve_leases<'o>(
    repository: &Repository,
    leases: &'o [Lease],
) -> Result<ResolvedLeases<'o>> {
    let mut resolved = Vec::new();
    for lease in leases {
        let expected = match &lease.expected {
            Some(revision) => Some(expected_id(repository, revision)?),
            None => None,
        };
        resolved.push((lease.name.as_deref(), expected));
    }
    Ok(resolved)
}

/// The id that a lease expects. A full id need not name an object that we have.
fn expected_id(repository: &Repository, revision: &[u8]) -> Result<ObjectId> {
    if revision.is_empty() {
        return Ok(ObjectId::zero(repository.hash()));
    }
    if let Some(id) = ObjectId::from_hex(repository.hash(), revision) {
        return Ok(id);
    }
    repository.resolve_revision(revision)?.ok_or_else(|| {
        Error::Setup(format!(
            "cannot parse expected object name {}",
            Quoted(revision)
        ))
    })
}

struct UpdateChecker<'a> {
    push: &'a PushContext<'a>,
    commits: Commits<'a>,
    /// What the first lease for each full ref name expects. The key `None` stands for all other
    /// refs.
    leases: HashMap<Option<Vec<u8>>, Option<ObjectId>>,
    remote: Option<&'a ConfiguredRemote>,
    /// The ancestry questions so far. They are answered together.
    questions: Vec<AncestryQuestion>,
}

/// The result of one check of one update.
#[derive(Clone, Copy)]
enum CheckResult {
    Passes,
    Fails(RejectReason),
    /// The check fails unless the ancestry question with this index is answered with yes.
    Depends(usize, RejectReason),
}

impl CheckResult {
    fn rejection(self, answers: &[bool]) -> Option<RejectReason> {
        match self {
            Self::Passes => None,
            Self::Depends(question, _) if answers[question] => None,
            Self::Fails(rejection) | Self::Depends(_, rejection) => Some(rejection),
        }
    }
}

/// An update whose checks wait for the answers to the ancestry questions.
struct PendingUpdate<'u> {
    update: &'u mut RefPush,
    /// `None` if no lease covers the ref.
    lease: Option<CheckResult>,
    /// Whether the update is allowed without force.
    fast_forward: CheckResult,
}

impl PendingUpdate<'_> {
    /// If a check failed, marks the update as forced where that is allowed, and else rejects it.
    fn decide(self, answers: &[bool], force_all: bool) {
        let lease_failure = self.lease.and_then(|lease| lease.rejection(answers));
        let lease_holds = self.lease.is_some() && lease_failure.is_none();
        let Some(reason) = lease_failure.or(self.fast_forward.rejection(answers)) else {
            return;
        };

        if self.update.may_force || force_all || lease_holds {
            self.update.is_forced = true;
        } else {
            self.update.status = PushStatus::Rejected(reason);
        }
    }
}

/// Enters each lease under every full name that its ref name can mean. The first lease for a name
/// wins.
fn by_full_name(leases: &ResolvedLeases<'_>) -> HashMap<Option<Vec<u8>>, Option<ObjectId>> {
    let mut expected_ids = HashMap::default();
    for &(name, expected) in leases {
        let Some(name) = name else {
            expected_ids.entry(None).or_insert(expected);
            continue;
        };
        for full_name in refs::full_names(name) {
            expected_ids.entry(Some(full_name)).or_insert(expected);
        }
    }
    expected_ids
}

/// Checks each matched update, and marks it as up to date, forced or rejected where that applies.
/// In an atomic push, one rejection rejects the rest too.
pub(crate) fn check_updates(
    push: &PushContext<'_>,
    leases: &ResolvedLeases<'_>,
    remote: Option<&ConfiguredRemote>,
    updates: &mut [RefPush],
) -> Result<()> {
    let commits = Commits::new(
        push.repository.objects()?,
        push.repository.shallow_commits()?,
    );
    let mut checker = UpdateChecker {
        push,
        commits,
        leases: by_full_name(leases),
        remote,
        questions: Vec::new(),
    };

    let mut pending = Vec::new();
    for update in updates.iter_mut().filter(|update| update.is_accepted()) {
        if update.new.is_zero() && !push.advertisement.capabilities.has("delete-refs") {
            update.status = PushStatus::Rejected(RejectReason::NoDeletions);
        } else if update.new == update.old && !update.new.is_zero() {
            update.status = PushStatus::UpToDate;
        } else {
            pending.push(checker.start_checks(update)?);
        }
    }

    let answers = history::are_ancestors(&mut checker.commits, &checker.questions)?;
    for update in pending {
        update.decide(&answers, push.options.force);
    }

    let rejected = updates
        .iter()
        .find(|update| matches!(update.status, PushStatus::Rejected(_)));
    if push.options.atomic
        && let Some(rejected) = rejected
    {
        tell(format_args!(
            "error: atomic push failed for ref {}",
            Escaped(&rejected.name)
        ));
        for update in updates.iter_mut().filter(|update| update.is_accepted()) {
            update.status = PushStatus::Rejected(RejectReason::AtomicFailed);
        }
    }
    Ok(())
}

impl UpdateChecker<'_> {
    fn start_checks<'u>(&mut self, update: &'u mut RefPush) -> Result<PendingUpdate<'u>> {
        let own_lease = self.leases.get(&Some(update.name.clone()));
        let lease = match own_lease.or(self.leases.get(&None)) {
            Some(&expected) => Some(self.check_lease(update, expected)?),
            None => None,
        };
        let fast_forward = match lease {
            Some(broken @ CheckResult::Fails(_)) => broken,
            _ => self.check_fast_forward(update)?,
        };
        Ok(PendingUpdate {
            update,
            lease,
            fast_forward,
        })
    }

    /// Checks that the server's ref has the `expected` value, or else that of its remote-tracking
    /// ref. With neither, the server must not have the ref.
    fn check_lease(&mut self, update: &RefPush, expected: Option<ObjectId>) -> Result<CheckResult> {
        let tracked = self.tracked_id(&update.name)?;
        let zero = ObjectId::zero(self.push.repository.hash());
        if update.old != expected.or(tracked).unwrap_or(zero) {
            return Ok(CheckResult::Fails(RejectReason::Stale));
        }

        let is_creation_or_deletion = update.old.is_zero() || update.new.is_zero();
        if self.push.options.force_if_includes && expected.is_none() && !is_creation_or_deletion {
            return self.check_includes(update);
        }
        Ok(CheckResult::Passes)
    }

    /// The value of the remote-tracking ref for the server's ref `name`.
    fn tracked_id(&self, name: &[u8]) -> Result<Option<ObjectId>> {
        if let Some(remote) = self.remote
            && let Some(tracking) = remote.tracking_name(name)
            && let Some(resolved) = VisibleRefs::all(self.push.repository).resolve(&tracking)?
        {
            return Ok(resolved.id);
        }
        Ok(None)
    }

    /// Checks that the pushed ref reaches the server's commit, or did so at some point in its
    /// reflog.
    fn check_includes(&mut self, update: &RefPush) -> Result<CheckResult> {
        let Some(old) = self.peel_to_commit(&update.old)? else {
            return Ok(CheckResult::Fails(RejectReason::RemoteUpdated));
        };

        let reflog = self.push.repository.logged_ids(&update.source)?;
        let mut tips = Vec::new();
        for id in reflog.iter().chain([&update.new]) {
            if let Some(commit) = self.peel_to_commit(id)? {
                tips.push(commit);
            }
        }
        Ok(self.ask(
            AncestryQuestion::new(tips, old),
            RejectReason::RemoteUpdated,
        ))
    }

    /// Checks that the update creates a ref, deletes one, or fast-forwards a ref that is not a tag.
    fn check_fast_forward(&mut self, update: &RefPush) -> Result<CheckResult> {
        if update.old.is_zero() || update.new.is_zero() {
            return Ok(CheckResult::Passes);
        }
        if update.name.starts_with(b"refs/tags/") {
            return Ok(CheckResult::Fails(RejectReason::AlreadyExists));
        }
        if self.push.repository.objects()?.find(&update.old)?.is_none() {
            return Ok(CheckResult::Fails(RejectReason::FetchFirst));
        }

        let old = self.peel_to_commit(&update.old)?;
        let new = self.peel_to_commit(&update.new)?;
        let (Some(old), Some(new)) = (old, new) else {
            return Ok(CheckResult::Fails(RejectReason::NeedsForce));
        };
        Ok(self.ask(
            AncestryQuestion::new(vec![new], old),
            RejectReason::NotFastForward,
        ))
    }

    fn ask(&mut self, question: AncestryQuestion, otherwise: RejectReason) -> CheckResult {
        self.questions.push(question);
        CheckResult::Depends(self.questions.len() - 1, otherwise)
    }

    /// The commit that `id` peels to. `None` if we lack `id`, or it peels to another type.
    fn peel_to_commit(&mut self, id: &ObjectId) -> Result<Option<ObjectNumber>> {
        let Some(object) = self.push.repository.objects()?.find(id)? else {
            return Ok(None);
        };
        match self.commits.reader().peel(object)? {
            (commit, Kind::Commit) => Ok(Some(commit)),
            _ => Ok(None),
        }
    }
}
