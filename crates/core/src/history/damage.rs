//! Passing over damage, in walks that only look for something to vouch for an object.
//!
//! What cannot be read vouches for nothing, and must not fail a request that does not need it.

use crate::error::{Error, Result};

/// `None` if something was lost, corrupt or out of reach. That the client has gone is still an error.
pub(crate) fn unless_damaged<T>(outcome: Result<T>) -> Result<Option<T>> {
    match outcome {
        Ok(value) => Ok(Some(value)),
        Err(error @ Error::Connection(_)) => Err(error),
        Err(_) => Ok(None),
    }
}
