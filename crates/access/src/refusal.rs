//! Why a request does not get its repository.

use packwire_core::Error;

#[derive(Debug)]
#[non_exhaustive]
pub struct Refusal {
    pub kind: RefusalKind,
    /// For the peer. It tells nothing of repositories that the user may not read.
    pub message: String,
    /// For the operator.
    pub reason: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum RefusalKind {
    /// There is no such repository.
    Absent,
    /// There is none, or the policy does not let the user read it.
    Unseen,
    /// The policy lets the user read it, but not do this.
    Forbidden,
    /// The operator's settings cannot be used.
    Broken,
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
