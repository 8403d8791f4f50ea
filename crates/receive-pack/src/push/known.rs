//! What a client may learn of the repository's objects.
//!
//! Under strict wants a hidden object must get the same answer as an absent one. So an id that the
//! client chose is looked up here, and not in the store, until its history is shown to be complete.

use packwire_core::store::ObjectNumber;
use packwire_core::{ObjectId, Result};

use super::Push;

impl Push<'_, '_> {
    /// Finds an object that the client has sent or may know of.
    pub(super) fn find_known(&self, id: &ObjectId) -> Result<Option<ObjectNumber>> {
        let was_sent = self
            .received
            .as_ref()
            .is_some_and(|received| received.holds(id));
        if !was_sent
            && let Some(reachable) = &self.reachable
            && !reachable.contains(id)?
        {
            return Ok(None);
        }
        self.objects()?.find(id)
    }

    /// The repository's shallow commits that the client may know of.
    pub(super) fn known_shallow_commits(&self) -> Result<Vec<ObjectId>> {
        match &self.reachable {
            Some(reachable) => reachable.shallow_commits(),
            None => self.session.repository.shallow_commits(),
        }
    }
}
