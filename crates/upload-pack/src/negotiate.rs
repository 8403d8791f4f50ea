//! Finding out which objects the client already has.

use packwire_core::history::{Commits, CommonGround};
use packwire_core::store::{ObjectNumber, ObjectSet};
use packwire_core::{Kind, ObjectId, Result};

use crate::request::ObjectList;
use crate::session::Session;

pub(crate) struct Negotiation<'r> {
    commits: Commits<'r>,
    ground: CommonGround,
    /// Every `have` that we have too.
    pub(crate) common: ObjectList,
    /// Those of them that said something new: not the parents of earlier ones.
    pub(crate) news: Vec<ObjectId>,
    implied: ObjectSet,
}

impl<'r> Negotiation<'r> {
    pub(crate) fn new(session: &Session<'r>, wants: &[ObjectNumber]) -> Result<Self> {
        session.repository.facts().phase("negotiate");
        let store = session.repository.objects()?;
        let commits = Commits::new(store, session.repository.shallow_commits()?);
        let ground = CommonGround::new(&commits, wants.to_vec());
        Ok(Self {
            commits,
            ground,
            common: ObjectList::default(),
            news: Vec::new(),
            implied: ObjectSet::new(store),
        })
    }

    /// Takes a `have`, and returns whether we have that object too.
    pub(crate) fn offer(&mut self, session: &Session<'_>, id: ObjectId) -> Result<bool> {
        let Some(slot) = session.find_have(&id)? else {
            return Ok(false);
        };
        if !self.common.add(slot, id) {
            return Ok(true);
        }
        if self.implied.insert(slot) {
            self.news.push(id);
        }
        if self.commits.reader().kind(slot)? == Kind::Commit {
            self.implied
                .extend(self.commits.parents(slot)?.iter().copied());
            self.ground.add(&mut self.commits, slot)?;
        }
        Ok(true)
    }

    /// Whether more `have` lines are unlikely to make the pack much smaller.
    pub(crate) fn is_ready(&mut self) -> Result<bool> {
        Ok(!self.news.is_empty() && self.ground.is_enough(&mut self.commits)?)
    }
}
