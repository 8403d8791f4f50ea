//! The client's own rules: no update may lose the server's commits without leave.

use packwire_core::history::{self, Commits};
use packwire_core::protocol::VisibleRefs;
use packwire_core::store::Slot;
use packwire_core::text::{Escaped, Quoted};
use packwire_core::{Error, Kind, ObjectId, Repository, Result, refs};
use packwire_transport::tell;

use crate::tracking::Remote;
use crate::update::{Rejection, State, Update};
use crate::{Lease, Push};

/// A lease's ref, and the id that it expects unless that is the tracking ref's.
pub(crate) type Leases<'o> = Vec<(Option<&'o [u8]>, Option<ObjectId>)>;

pub(crate) fn resolve_leases<'o>(repository: &Repository, leases: &'o [Lease]) -> Result<Leases<'o>> {
    let id = |expected: &[u8]| match ObjectId::from_hex(repository.hash(), expected) {
        Some(id) => Ok(id),
        None if expected.is_empty() => Ok(ObjectId::zero(repository.hash())),
        None => repository
            .resolve_revision(expected)?
            .ok_or_else(|| Error::Setup(format!("cannot parse expected object name {}", Quoted(expected)))),
    };
    leases.iter().map(|lease| Ok((lease.name.as_deref(), lease.expected.as_deref().map(id).transpose()?))).collect()
}

struct Judge<'a> {
    push: &'a Push<'a>,
    commits: Commits<'a>,
    leases: &'a Leases<'a>,
    remote: Option<&'a Remote>,
}

pub(crate) fn judge(
    push: &Push<'_>,
    leases: &Leases<'_>,
    remote: Option<&Remote>,
    updates: &mut [Update],
) -> Result<()> {
    let commits = Commits::new(push.repository.objects()?, push.repository.shallow_commits()?);
    let mut judge = Judge { push, commits, leases, remote };
    for update in updates.iter_mut().filter(|update| update.is_going()) {
        update.state = judge.state_of(update)?;
    }
    let rejected = updates.iter().find(|update| matches!(update.state, State::Rejected(_)));
    if let Some(rejected) = rejected.filter(|_| push.options.atomic) {
        tell(format_args!("error: atomic push failed for ref {}", Escaped(&rejected.name)));
        for update in updates.iter_mut().filter(|update| update.is_going()) {
            update.state = State::Rejected(Rejection::AtomicFailed);
        }
    }
    Ok(())
}

impl Judge<'_> {
    fn state_of(&mut self, update: &mut Update) -> Result<State> {
        if update.new.is_zero() && !self.push.greeting.capabilities.has("delete-refs") {
            return Ok(State::Rejected(Rejection::NoDeletions));
        }
        if update.new == update.old && !update.new.is_zero() {
            return Ok(State::UpToDate);
        }
        let names_it = |name: &[u8]| refs::full_names(name).contains(&update.name);
        let own = self.leases.iter().find(|(name, _)| name.is_some_and(names_it));
        let broken_lease = match own.or(self.leases.iter().find(|(name, _)| name.is_none())) {
            Some(&(_, expected)) => Some(self.check_lease(update, expected)?),
            None => None,
        };
        let objection = match broken_lease.flatten() {
            Some(rejection) => Some(rejection),
            None => self.objection(update)?,
        };
        let may_force = update.may_force || self.push.options.force || broken_lease == Some(None);
        update.is_forced = objection.is_some() && may_force;
        Ok(objection.filter(|_| !may_force).map_or(State::Done, State::Rejected))
    }

    fn check_lease(&mut self, update: &Update, expected: Option<ObjectId>) -> Result<Option<Rejection>> {
        let repository = self.push.repository;
        let tracking = self.remote.and_then(|remote| remote.tracking_name(&update.name));
        let tracked = tracking.map(|name| VisibleRefs::all(repository).resolve(&name)).transpose()?.flatten();
        if expected.or(tracked.and_then(|resolved| resolved.id)).unwrap_or(ObjectId::zero(repository.hash()))
            != update.old
        {
            return Ok(Some(Rejection::Stale));
        }
        if expected.is_some() || !self.push.options.force_if_includes || update.old.is_zero() || update.new.is_zero() {
            return Ok(None);
        }
        let mut past = Vec::new();
        for id in repository.logged_ids(&update.source)?.iter().chain([&update.new]) {
            past.extend(self.commit(id)?);
        }
        let old = Vec::from_iter(self.commit(&update.old)?);
        let is_integrated = !old.is_empty() && history::unreachable_from(&mut self.commits, &past, &old)?.is_empty();
        Ok((!is_integrated).then_some(Rejection::NotIntegrated))
    }

    fn objection(&mut self, update: &Update) -> Result<Option<Rejection>> {
        if update.old.is_zero() || update.new.is_zero() {
            return Ok(None);
        }
        if update.name.starts_with(b"refs/tags/") {
            return Ok(Some(Rejection::AlreadyExists));
        }
        if self.push.repository.objects()?.find(&update.old)?.is_none() {
            return Ok(Some(Rejection::FetchFirst));
        }
        let Some((old, new)) = self.commit(&update.old)?.zip(self.commit(&update.new)?) else {
            return Ok(Some(Rejection::NeedsForce));
        };
        let is_lost = !history::unreachable_from(&mut self.commits, &[new], &[old])?.is_empty();
        Ok(is_lost.then_some(Rejection::NotFastForward))
    }

    fn commit(&mut self, id: &ObjectId) -> Result<Option<Slot>> {
        let peeled =
            self.push.repository.objects()?.find(id)?.map(|slot| self.commits.reader().peel(slot)).transpose()?;
        Ok(peeled.filter(|&(_, kind)| kind == Kind::Commit).map(|(slot, _)| slot))
    }
}
