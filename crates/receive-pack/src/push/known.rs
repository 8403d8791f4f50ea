//! Looking up objects without revealing hidden ones.
//!
//! Under strict wants a hidden object must get the same answer as a missing one. So an id that the
//! client has chosen is looked up here, and not in the store, until it has passed the connectivity check.

use packwire_core::store::ObjectNumber;
use packwire_core::{ObjectId, Result};

use super::ReceivedPush;

impl ReceivedPush<'_, '_> {
    /// Finds an object. Under strict wants it must be in the client's pack, or reachable from a visible ref.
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
