//! Which objects a version 0 client may want.
//!
//! By default a want must be an advertised tip, and the `uploadpack.allow*SHA1InWant` settings
//! widen that. Strict wants are a separate check, which [`Session::find_want`] has already made.

use foldhash::HashSet;
use packwire_core::history::{self, Commits};
use packwire_core::packgen::Reachable;
use packwire_core::protocol::Mode;
use packwire_core::store::ObjectNumber;
use packwire_core::{Kind, ObjectId, Result};

use crate::error::{ServeError, ServeResult};
use crate::request::ObjectList;
use crate::session::Session;

pub(super) struct AllowedWants<'a, 'r> {
    session: &'a Session<'r>,
    /// The tips that may be wanted. `None` if any object may be.
    tips: Option<Vec<ObjectId>>,
}

impl<'a, 'r> AllowedWants<'a, 'r> {
    /// `advertised` has the ids that this connection was shown, or is `None` for a stateless
    /// request. An advertised id stays allowed even if its ref has moved since.
    pub(super) fn new(session: &'a Session<'r>, advertised: Option<Vec<ObjectId>>) -> Result<Self> {
        let policy = session.settings.wants;
        if policy.any {
            return Ok(Self {
                session,
                tips: None,
            });
        }

        let tips = if policy.hidden_tips || policy.reachable {
            let mut tips = advertised.unwrap_or_default();
            tips.extend(session.refs.with_hidden().tips()?);
            tips
        } else if let Some(advertised) = advertised {
            advertised
        } else {
            session.refs.tips()?
        };
        Ok(Self {
            session,
            tips: Some(tips),
        })
    }

    /// Refuses the request, naming the first want that is not allowed, if there is one.
    pub(super) fn check(&self, wants: &ObjectList) -> ServeResult<()> {
        let Some(tips) = &self.tips else {
            return Ok(());
        };
        let non_tips = without_tips(wants, tips);
        if non_tips.is_empty() {
            return Ok(());
        }

        // A stateless client chose its wants from an earlier advertisement, and the refs may have
        // advanced since.
        let allows_reachable =
            self.session.settings.wants.reachable || self.session.mode == Mode::Stateless;
        let refused = if allows_reachable {
            self.unreachable(tips, &non_tips)?
        } else {
            non_tips
        };
        if let Some(&object) = refused.first() {
            let id = self.session.repository.objects()?.id(object);
            return Err(ServeError::not_our_ref(&id));
        }
        Ok(())
    }

    /// Returns those of the client's shallow commits whose parents it may have. Without this check,
    /// a client could get the history below a hidden commit by naming that commit as shallow.
    pub(super) fn unshallowable(&self, shallow: &ObjectList) -> Result<Vec<ObjectNumber>> {
        if shallow.is_empty() {
            return Ok(Vec::new());
        }
        let Some(tips) = &self.tips else {
            return Ok(shallow.numbers.clone());
        };

        let refused: HashSet<_> = self
            .unreachable(tips, &shallow.numbers)?
            .into_iter()
            .collect();
        let commits = shallow.numbers.iter().copied();
        Ok(commits.filter(|commit| !refused.contains(commit)).collect())
    }

    /// Returns those of `objects` that are not reachable from `tips`.
    fn unreachable(
        &self,
        tips: &[ObjectId],
        objects: &[ObjectNumber],
    ) -> Result<Vec<ObjectNumber>> {
        let repository = self.session.repository;
        let store = repository.objects()?;
        let mut commits = Commits::new(store, repository.shallow_commits()?);

        // A tip that cannot be peeled is skipped, so that it does not fail requests for other refs.
        let mut tip_commits = Vec::new();
        for tip in tips {
            if let Ok(Some(object)) = store.find(tip)
                && let Ok((commit, Kind::Commit)) = commits.reader().peel(object)
            {
                tip_commits.push(commit);
            }
        }

        let is_commit =
            |&object: &ObjectNumber| matches!(commits.reader().kind(object), Ok(Kind::Commit));
        if objects.iter().all(is_commit) {
            let refused = history::unreachable_from(&mut commits, &tip_commits, objects)?;
            if !refused.is_empty() {
                // A pack that cannot be opened may hold the history that leads to these commits.
                store.check_packs()?;
            }
            return Ok(refused);
        }

        let reachable = Reachable::new(repository, tips.iter().copied())?;
        let mut refused = Vec::new();
        for &object in objects {
            if !reachable.contains(&store.id(object))? {
                refused.push(object);
            }
        }
        Ok(refused)
    }
}

/// Returns the wants that are not among `tips`, in their order.
fn without_tips(wants: &ObjectList, tips: &[ObjectId]) -> Vec<ObjectNumber> {
    // The set is made of the wants, since there may be far more tips.
    let mut remaining: HashSet<ObjectId> = wants.ids.iter().copied().collect();
    for tip in tips {
        remaining.remove(tip);
    }

    let mut non_tips = Vec::new();
    for (&object, id) in wants.numbers.iter().zip(&wants.ids) {
        if remaining.contains(id) {
            non_tips.push(object);
        }
    }
    non_tips
}
