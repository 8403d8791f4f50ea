//! Negotiation: finding out from the client's haves which objects it already has.
//!
//! An object that the client may not see is treated as one that the repository lacks, so that an
//! acknowledgment reveals nothing about it.

use packwire_core::history::{Commits, CommonCommits};
use packwire_core::store::{ObjectNumber, ObjectSet};
use packwire_core::{Kind, ObjectId, Result};

use crate::request::ObjectList;
use crate::session::Session;

/// What the code that answers haves needs to know of the repository. Tests stand in for it.
pub(crate) trait HaveTracker {
    /// Records a have, and returns whether the object is common to both sides.
    fn add_have(&mut self, id: ObjectId) -> Result<bool>;

    /// The common objects, without any that was already known as the parent of an earlier one.
    fn new_common(&self) -> &[ObjectId];

    /// Whether more haves are unlikely to make the pack much smaller.
    fn is_ready(&mut self) -> Result<bool>;
}

pub(crate) struct Negotiation<'s, 'r> {
    session: &'s Session<'r>,
    commits: Commits<'r>,
    /// Works out whether every want reaches a common commit.
    common_commits: CommonCommits,
    /// Every have that the repository has too.
    pub(crate) common: ObjectList,
    new_common: Vec<ObjectId>,
    /// The common objects and their parents.
    client_has: ObjectSet,
}

impl<'s, 'r> Negotiation<'s, 'r> {
    pub(crate) fn new(session: &'s Session<'r>, wants: &[ObjectNumber]) -> Result<Self> {
        session.repository.facts().phase("negotiate");
        let store = session.repository.objects()?;
        let commits = Commits::new(store, session.repository.shallow_commits()?);
        let common_commits = CommonCommits::new(&commits, wants.to_vec());
        Ok(Self {
            session,
            commits,
            common_commits,
            common: ObjectList::default(),
            new_common: Vec::new(),
            client_has: ObjectSet::new(store),
        })
    }
}

impl HaveTracker for Negotiation<'_, '_> {
    fn add_have(&mut self, id: ObjectId) -> Result<bool> {
        let Some(object) = self.session.find_have(&id)? else {
            return Ok(false);
        };
        let is_repeat = !self.common.add(object, id);
        if is_repeat {
            return Ok(true);
        }

        if self.client_has.insert(object) {
            self.new_common.push(id);
        }
        if self.commits.reader().kind(object)? == Kind::Commit {
            let parents = self.commits.parents(object)?;
            self.client_has.extend(parents.iter().copied());
            self.common_commits.add(&mut self.commits, object)?;
        }
        Ok(true)
    }

    fn new_common(&self) -> &[ObjectId] {
        &self.new_common
    }

    fn is_ready(&mut self) -> Result<bool> {
        if self.new_common.is_empty() {
            return Ok(false);
        }
        self.common_commits.is_enough(&mut self.commits)
    }
}
