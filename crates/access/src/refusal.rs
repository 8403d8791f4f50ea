//! Why a request is not admitted to its repository.
//!
//! A refusal has one text for the client and another for the operator, because the client must not
//! learn whether a repository that it may not read exists.

use packwire_core::Error;

/// The answer to a request that is not admitted.
#[derive(Debug)]
#[non_exhaustive]
pub struct Refusal {
    /// The class of the refusal, from which a front end chooses its reply or HTTP status.
    pub kind: RefusalKind,
    /// The text for the client. It reveals nothing about repositories that the user may not read.
    pub message: String,
    /// The text for the operator's logs. It may name the server's paths and the policy's rules.
    pub reason: String,
}

/// The classes of [`Refusal`] that a front end tells apart.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum RefusalKind {
    /// No policy is in force, and there is no such repository.
    Absent,
    /// A policy is in force, and either there is no such repository or the user may not read it.
    Unseen,
    /// The user may not do this, for example push to a repository that they may only read.
    Forbidden,
    /// The operator's settings cannot be used.
    Broken,
}

impl Refusal {
    /// The refusal for an `error` in loading the operator's settings. Such an error names the
    /// server's files, so only the reason has it.
    pub fn unreadable_settings(error: &Error) -> Self {
        Self {
            kind: RefusalKind::Broken,
            message: "the server's settings cannot be read; packwire-policy tells its operator why"
                .into(),
            reason: error.to_string(),
        }
    }

    /// A refusal whose reason the client may be told.
    pub(crate) fn forbidden(reason: String) -> Self {
        Self {
            kind: RefusalKind::Forbidden,
            message: reason.clone(),
            reason,
        }
    }
}

impl From<Refusal> for Error {
    fn from(refusal: Refusal) -> Self {
        Self::Setup(refusal.message)
    }
}

impl From<Error> for Refusal {
    fn from(error: Error) -> Self {
        Self {
            kind: RefusalKind::Broken,
            message: error.for_peer(),
            reason: error.to_string(),
        }
    }
}
