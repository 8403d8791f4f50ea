//! Skipping missing and corrupt objects, in walks that only look for proof that an object is
//! reachable.
//!
//! An unreadable object proves nothing, but it must not fail a request that does not need it.

use crate::error::{Error, Result};

/// What a walk does at a damaged commit below its tips. Each walk says which errors it counts as
/// damage.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum OnDamage {
    /// The walk fails with the commit's error.
    Fail,
    /// The walk goes on without the commit, and so does not follow its parents.
    Skip,
}

/// Turns the error for a missing, corrupt or unreadable object into `None`. The error that the
/// client has disconnected stays an error.
pub(crate) fn unless_damaged<T>(outcome: Result<T>) -> Result<Option<T>> {
    match outcome {
        Ok(value) => Ok(Some(value)),
        Err(error @ Error::Connection(_)) => Err(error),
        Err(_) => Ok(None),
    }
}
