//! Which objects a version 0 client may ask for.

use foldhash::HashSet;
use packwire_core::history::{self, Commits};
use packwire_core::packgen::Reachable;

use packwire_core::store::ObjectNumber;
use packwire_core::{Kind, ObjectId, Result};

use crate::request::ObjectList;
use crate::session::{Session, not_our_ref};
use packwire_core::protocol::Mode;

pub(super) struct Authority<'a, 'r> {
    session: &'a Session<'r>,
    /// The refs that count. `None` where everything is allowed.
    tips: Option<Vec<ObjectId>>,
}

impl<'a, 'r> Authority<'a, 'r> {
    /// `advertised` is what this connection was shown, which holds even if a ref has moved.
    pub(super) fn new(session: &'a Session<'r>, advertised: Option<Vec<ObjectId>>) -> Result<Self> {
        let policy = session.settings.wants;
        let tips = match advertised {
            _ if policy.any => None,
            _ if policy.hidden_tips || policy.reachable => Some(
                [
                    advertised.unwrap_or_default(),
                    session.refs.with_hidden().tips()?,
                ]
                .concat(),
            ),
            Some(advertised) => Some(advertised),
            None => Some(session.refs.tips()?),
        };
        Ok(Self { session, tips })
    }

    pub(super) fn check(&self, wants: &ObjectList) -> Result<()> {
        let Some(tips) = &self.tips else {
            return Ok(());
        };
        let mut others: HashSet<ObjectId> = wants.ids.iter().copied().collect();
        for tip in tips {
            others.remove(tip);
        }
        let others: Vec<_> = wants
            .slots
            .iter()
            .zip(&wants.ids)
            .filter(|(_, id)| others.contains(id))
            .map(|(slot, _)| *slot)
            .collect();
        // A stateless client chose its wants from an earlier advertisement.
        let may_be_behind =
            self.session.settings.wants.reachable || self.session.mode == Mode::Stateless;
        let refused = if may_be_behind && !others.is_empty() {
            self.unreachable(tips, &others)?
        } else {
            others
        };
        refused.first().map_or(Ok(()), |&slot| {
            Err(not_our_ref(&self.session.repository.objects()?.id(slot)))
        })
    }

    /// Naming a commit as shallow must not be a way to get the history below a hidden one.
    pub(super) fn unshallowable(&self, shallow: &ObjectList) -> Result<Vec<ObjectNumber>> {
        let Some(tips) = self.tips.as_ref().filter(|_| !shallow.is_empty()) else {
            return Ok(shallow.slots.clone());
        };
        let refused: HashSet<_> = self
            .unreachable(tips, &shallow.slots)?
            .into_iter()
            .collect();
        Ok(shallow
            .slots
            .iter()
            .copied()
            .filter(|slot| !refused.contains(slot))
            .collect())
    }

    fn unreachable(
        &self,
        tips: &[ObjectId],
        objects: &[ObjectNumber],
    ) -> Result<Vec<ObjectNumber>> {
        let repository = self.session.repository;
        let store = repository.objects()?;
        let shallow = repository.shallow_commits()?;
        let mut commits = Commits::new(store, shallow);
        // A damaged ref vouches for nothing, and must not fail requests for other refs.
        let mut tip_commits = Vec::new();
        for tip in tips {
            if let Ok(Some(slot)) = store.find(tip)
                && let Ok((commit, Kind::Commit)) = commits.reader().peel(slot)
            {
                tip_commits.push(commit);
            }
        }
        if objects.iter().all(|&slot| {
            commits
                .reader()
                .kind(slot)
                .is_ok_and(|kind| kind == Kind::Commit)
        }) {
            let refused = history::unreachable_from(&mut commits, &tip_commits, objects)?;
            if !refused.is_empty() {
                // A pack that cannot be opened may hold the way to them.
                store.check_packs()?;
            }
            return Ok(refused);
        }
        let reachable = Reachable::new(repository, tips.iter().copied())?;
        let refused = |&slot: &ObjectNumber| {
            reachable
                .contains(&store.id(slot))
                .map(|is_in| (!is_in).then_some(slot))
                .transpose()
        };
        objects.iter().filter_map(refused).collect()
    }
}
