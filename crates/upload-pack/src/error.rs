//! The errors that end a conversation.
//!
//! git words some refusals in two ways: `git upload-pack: REASON` on the server's standard error,
//! and `upload-pack: REASON` in the `ERR` packet. Clients, scripts and git's tests match these
//! words, so such a refusal keeps its bare reason until it is known who will read it.

use packwire_core::text::Quoted;
use packwire_core::{Error, ObjectId};

pub(crate) type ServeResult<T> = Result<T, ServeError>;

#[derive(Debug)]
pub(crate) enum ServeError {
    /// A refusal whose reason is shown after the program's name.
    Refused(String),
    /// An error that is shown as it is.
    Other(Error),
}

impl ServeError {
    /// Refuses a want. An absent object and a forbidden one get the same words, so that the client
    /// cannot tell them apart.
    pub(crate) fn not_our_ref(id: &ObjectId) -> Self {
        Self::Refused(format!("not our ref {id}"))
    }

    /// The text for the `ERR` packet. Returns `None` if the connection itself has failed.
    pub(crate) fn for_client(&self) -> Option<String> {
        match self {
            Self::Refused(reason) => Some(format!("upload-pack: {reason}")),
            Self::Other(Error::Connection(_)) => None,
            Self::Other(error) => Some(error.for_peer()),
        }
    }
}

impl From<Error> for ServeError {
    fn from(error: Error) -> Self {
        Self::Other(error)
    }
}

impl From<ServeError> for Error {
    fn from(error: ServeError) -> Self {
        match error {
            ServeError::Refused(reason) => Self::Request(format!("git upload-pack: {reason}")),
            ServeError::Other(error) => error,
        }
    }
}

/// The error for a line that does not belong in a command's arguments.
pub(crate) fn unexpected_line(line: &[u8]) -> Error {
    Error::Request(format!("unexpected line: {}", Quoted(line)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_client_and_the_caller_each_get_their_wording() {
        for (error, for_client, for_caller) in [
            (
                ServeError::Refused("no".into()),
                Some("upload-pack: no"),
                "git upload-pack: no",
            ),
            (
                Error::Request("git says no".into()).into(),
                Some("git says no"),
                "git says no",
            ),
            (
                Error::hung_up().into(),
                None,
                "the remote end hung up unexpectedly",
            ),
        ] {
            assert_eq!(error.for_client().as_deref(), for_client);
            assert_eq!(Error::from(error).to_string(), for_caller);
        }
    }
}
