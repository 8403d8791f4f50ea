//! The error for a pack or an object that is refused through the sender's fault.

use crate::error::Error;

/// The sender is shown `reason`, so it must not name a path or a hidden object.
pub(super) fn refuse(reason: impl Into<String>) -> Error {
    Error::Request(reason.into())
}
