//! Why the update of one ref failed.

use crate::error::Error;

/// What to tell a person about a failed update. A program should decide by
/// [`Update::failure_kind`](super::Update::failure_kind), and not by these texts.
#[derive(Clone, Debug)]
pub struct Failure {
    /// A few fixed words, for the `ng` line of a push's report.
    pub reason: &'static str,
    /// A full explanation, which names none of the server's paths.
    pub message: String,
}

/// The [`Failure::reason`] where git has no more specific one.
pub const GENERAL_FAILURE: &str = "failed to update refs";

/// Why the update of a ref failed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum FailureKind {
    /// Another process holds the ref's lock, or has crashed and left the lock file behind. A lock
    /// that the whole transaction needs gives [`Error::Locked`] instead.
    Locked,
    /// The ref points to another object than the expected old value.
    IncorrectOldValue,
    /// The ref was to be created, but it exists.
    AlreadyExists,
    /// The ref was expected to have a value, but it does not exist.
    DoesNotExist,
    /// One name would be both a ref and a directory of refs, as with `refs/heads/a` and
    /// `refs/heads/a/b`. The other ref exists, or is in the same transaction.
    NameConflict,
    /// The name is not well formed, or is not under `refs/`.
    InvalidName,
    /// The ref is corrupt, or is a symbolic ref that cannot be resolved.
    Broken,
    /// The ref's file cannot be read, so its value is unknown.
    Unreadable,
    /// Any other cause, such as a full disk.
    Other,
}

impl FailureKind {
    /// Whether the ref was not in the state that the update expected. The caller has to read the
    /// ref again before it retries.
    pub fn is_stale(self) -> bool {
        matches!(
            self,
            Self::IncorrectOldValue | Self::AlreadyExists | Self::DoesNotExist
        )
    }

    /// The kind for an update that `error` has stopped.
    pub fn of_error(error: &Error) -> Self {
        match error {
            Error::Locked(_) => Self::Locked,
            _ => Self::Other,
        }
    }

    /// The reasons are worded as git words them, because scripts and git's tests match them.
    pub(super) fn reason(self) -> &'static str {
        match self {
            Self::IncorrectOldValue => "incorrect old value provided",
            Self::AlreadyExists => "reference already exists",
            Self::DoesNotExist => "reference does not exist",
            Self::NameConflict => "refname conflict",
            Self::InvalidName => "funny refname",
            Self::Locked | Self::Broken | Self::Unreadable | Self::Other => GENERAL_FAILURE,
        }
    }
}
