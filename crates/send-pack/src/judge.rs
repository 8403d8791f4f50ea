//! The client's own rules: no update may lose the server's commits without leave.

use foldhash::HashMap;
use packwire_core::history::{self, AncestryQuestion, Commits};
use packwire_core::protocol::VisibleRefs;
use packwire_core::store::ObjectNumber;
use packwire_core::text::{Escaped, Quoted};
use packwire_core::{Error, Kind, ObjectId, Repository, Result, refs};
use packwire_transport::tell;

use crate::tracking::Remote;
use crate::update::{Rejection, State, Update};
use crate::{Lease, Push};

/// A lease's ref, and the id that it expects unless that is the tracking ref's.
pub(crate) type Leases<'o> = Vec<(Option<&'o [u8]>, Option<ObjectId>)>;

pub(crate) fn resolve_leases<'o>(
    repository: &Repository,
    leases: &'o [Lease],
) -> Result<Leases<'o>> {
    let id = |expected: &[u8]| match ObjectId::from_hex(repository.hash(), expected) {
        Some(id) => Ok(id),
        None if expected.is_empty() => Ok(ObjectId::zero(repository.hash())),
        None => repository.resolve_revision(expected)?.ok_or_else(|| {
            Error::Setup(format!(
                "cannot parse expected object name {}",
                Quoted(expected)
            ))
        }),
    };
    leases
        .iter()
        .map(|lease| {
            Ok((
                lease.name.as_deref(),
                lease.expected.as_deref().map(id).transpose()?,
            ))
        })
        .collect()
}

struct Judge<'a> {
    push: &'a Push<'a>,
    commits: Commits<'a>,
    /// What the first lease for each full name expects. No name stands for all other refs.
    leases: HashMap<Option<Vec<u8>>, Option<ObjectId>>,
    remote: Option<&'a Remote>,
    /// They are answered together, so that all refs share one walk.
    questions: Vec<AncestryQuestion>,
}

/// What one rule says of an update.
#[derive(Clone, Copy)]
enum Ruling {
    Passes,
    Fails(Rejection),
    /// It fails unless the answer to the question with this number is yes.
    Depends(usize, Rejection),
}

impl Ruling {
    fn rejection(self, answers: &[bool]) -> Option<Rejection> {
        match self {
            Self::Passes => None,
            Self::Depends(question, _) if answers[question] => None,
            Self::Fails(rejection) | Self::Depends(_, rejection) => Some(rejection),
        }
    }
}

/// An update that waits for the answers.
struct Case<'u> {
    update: &'u mut Update,
    /// `None` if it has no lease.
    lease: Option<Ruling>,
    /// On whether the move needs force.
    movement: Ruling,
}

impl Case<'_> {
    fn decide(self, answers: &[bool], force_all: bool) {
        let broken_lease = self.lease.and_then(|lease| lease.rejection(answers));
        let lease_holds = self.lease.is_some() && broken_lease.is_none();
        let Some(objection) = broken_lease.or(self.movement.rejection(answers)) else {
            return;
        };
        if self.update.may_force || force_all || lease_holds {
            self.update.is_forced = true;
        } else {
            self.update.state = State::Rejected(objection);
        }
    }
}

fn by_full_name(leases: &Leases<'_>) -> HashMap<Option<Vec<u8>>, Option<ObjectId>> {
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

pub(crate) fn judge(
    push: &Push<'_>,
    leases: &Leases<'_>,
    remote: Option<&Remote>,
    updates: &mut [Update],
) -> Result<()> {
    let commits = Commits::new(
        push.repository.objects()?,
        push.repository.shallow_commits()?,
    );
    let mut judge = Judge {
        push,
        commits,
        leases: by_full_name(leases),
        remote,
        questions: Vec::new(),
    };
    let mut cases = Vec::new();
    for update in updates.iter_mut().filter(|update| update.is_going()) {
        if update.new.is_zero() && !push.greeting.capabilities.has("delete-refs") {
            update.state = State::Rejected(Rejection::NoDeletions);
        } else if update.new == update.old && !update.new.is_zero() {
            update.state = State::UpToDate;
        } else {
            cases.push(judge.open_case(update)?);
        }
    }
    let answers = history::are_ancestors(&mut judge.commits, &judge.questions)?;
    for case in cases {
        case.decide(&answers, push.options.force);
    }
    let rejected = updates
        .iter()
        .find(|update| matches!(update.state, State::Rejected(_)));
    if let Some(rejected) = rejected.filter(|_| push.options.atomic) {
        tell(format_args!(
            "error: atomic push failed for ref {}",
            Escaped(&rejected.name)
        ));
        for update in updates.iter_mut().filter(|update| update.is_going()) {
            update.state = State::Rejected(Rejection::AtomicFailed);
        }
    }
    Ok(())
}

impl Judge<'_> {
    fn open_case<'u>(&mut self, update: &'u mut Update) -> Result<Case<'u>> {
        let lease = match self
            .leases
            .get(&Some(update.name.clone()))
            .or(self.leases.get(&None))
        {
            Some(&expected) => Some(self.check_lease(update, expected)?),
            None => None,
        };
        let movement = match lease {
            Some(broken @ Ruling::Fails(_)) => broken,
            _ => self.check_movement(update)?,
        };
        Ok(Case {
            update,
            lease,
            movement,
        })
    }

    fn check_lease(&mut self, update: &Update, expected: Option<ObjectId>) -> Result<Ruling> {
        let repository = self.push.repository;
        let tracking = self
            .remote
            .and_then(|remote| remote.tracking_name(&update.name));
        let tracked = tracking
            .map(|name| VisibleRefs::all(repository).resolve(&name))
            .transpose()?
            .flatten();
        if expected
            .or(tracked.and_then(|resolved| resolved.id))
            .unwrap_or(ObjectId::zero(repository.hash()))
            != update.old
        {
            return Ok(Ruling::Fails(Rejection::Stale));
        }
        if expected.is_some()
            || !self.push.options.force_if_includes
            || update.old.is_zero()
            || update.new.is_zero()
        {
            return Ok(Ruling::Passes);
        }
        let Some(old) = self.commit(&update.old)? else {
            return Ok(Ruling::Fails(Rejection::NotIntegrated));
        };
        let mut past = Vec::new();
        for id in repository
            .logged_ids(&update.source)?
            .iter()
            .chain([&update.new])
        {
            past.extend(self.commit(id)?);
        }
        Ok(self.ask(AncestryQuestion::new(past, old), Rejection::NotIntegrated))
    }

    fn check_movement(&mut self, update: &Update) -> Result<Ruling> {
        if update.old.is_zero() || update.new.is_zero() {
            return Ok(Ruling::Passes);
        }
        if update.name.starts_with(b"refs/tags/") {
            return Ok(Ruling::Fails(Rejection::AlreadyExists));
        }
        if self.push.repository.objects()?.find(&update.old)?.is_none() {
            return Ok(Ruling::Fails(Rejection::FetchFirst));
        }
        let Some((old, new)) = self.commit(&update.old)?.zip(self.commit(&update.new)?) else {
            return Ok(Ruling::Fails(Rejection::NeedsForce));
        };
        Ok(self.ask(
            AncestryQuestion::new(vec![new], old),
            Rejection::NotFastForward,
        ))
    }

    fn ask(&mut self, question: AncestryQuestion, otherwise: Rejection) -> Ruling {
        self.questions.push(question);
        Ruling::Depends(self.questions.len() - 1, otherwise)
    }

    fn commit(&mut self, id: &ObjectId) -> Result<Option<ObjectNumber>> {
        let peeled = self
            .push
            .repository
            .objects()?
            .find(id)?
            .map(|slot| self.commits.reader().peel(slot))
            .transpose()?;
        Ok(peeled
            .filter(|&(_, kind)| kind == Kind::Commit)
            .map(|(slot, _)| slot))
    }
}
