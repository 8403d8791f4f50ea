//! The error type of all packwire crates.
//!
//! The variants say who is at fault: the peer, the operator, the stored data or the system. Callers
//! decide by the variant, and never by the text of a message.

use std::io;
use std::path::{Path, PathBuf};

use crate::hash::ObjectId;

/// A result whose error is an [`Error`](enum@Error), unless another type is given.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why an operation failed.
///
/// The `Display` text may name paths on the server. Use [`for_peer`](Self::for_peer) for text that
/// goes to a client.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The peer broke the protocol, or asked for something it may not have.
    #[error("{0}")]
    Request(String),
    /// Reading from or writing to the peer failed.
    #[error("{}", connection_failure(.0))]
    Connection(io::Error),
    /// The operator's settings, or the repository's layout, cannot be used.
    #[error("{0}")]
    Setup(String),
    /// The server has too much to do. The same request may succeed later.
    #[error("{0}")]
    Busy(String),
    /// Another process holds the lock on a ref, on `packed-refs` or on a reftable stack, or has
    /// crashed and left the lock file behind.
    #[error("{0}")]
    Locked(String),
    /// Stored data does not follow its format.
    #[error("{0}")]
    Corrupt(String),
    /// Objects that the repository should hold are missing.
    #[error("{what} {}", .ids[0])]
    Missing {
        /// The start of the message, such as "unable to read".
        what: &'static str,
        /// The missing objects. There is at least one, and the message names the first.
        ids: Vec<ObjectId>,
    },
    /// An operation on a file or a directory failed.
    #[error("unable to access '{}': {source}", .path.display())]
    File {
        /// The file or directory.
        path: PathBuf,
        /// What the operating system reported.
        source: io::Error,
    },
}

impl Error {
    /// The `what` of an object that a plain read did not find.
    pub(crate) const UNABLE_TO_READ: &str = "unable to read";

    pub(crate) fn corrupt(message: impl Into<String>) -> Self {
        Self::Corrupt(message.into())
    }

    pub(crate) fn file(path: &Path, source: io::Error) -> Self {
        Self::File {
            path: path.to_owned(),
            source,
        }
    }

    pub(crate) fn missing(id: ObjectId) -> Self {
        Self::Missing {
            what: Self::UNABLE_TO_READ,
            ids: vec![id],
        }
    }

    /// The peer closed the connection where the protocol needs more.
    pub fn hung_up() -> Self {
        Self::Connection(io::ErrorKind::UnexpectedEof.into())
    }

    /// The message without the server's paths, for showing to a peer.
    pub fn for_peer(&self) -> String {
        match self {
            Self::File { source, .. } => {
                format!("unable to access a file of the repository: {source}")
            }
            other => other.to_string(),
        }
    }

    /// The audit log's `outcome` field for a request that ends with this error.
    pub fn outcome(&self) -> &'static str {
        match self {
            Self::Busy(_) => "busy",
            Self::Request(_) => "refused",
            Self::Connection(_) => "disconnected",
            _ => "error",
        }
    }

    /// Says where corrupt data was found. Other errors already name their subject.
    pub(crate) fn within(self, place: impl std::fmt::Display) -> Self {
        match self {
            Self::Corrupt(reason) => Self::Corrupt(format!("{place} is corrupt: {reason}")),
            other => other,
        }
    }
}

/// The cause of a failed read or write when a slow client was evicted. The field names what the
/// client had to release, such as its job slot.
#[derive(Debug, thiserror::Error)]
#[error("the server is full, and this client was idle or slow, so it had to give up its {0}")]
pub(crate) struct Evicted(pub(crate) &'static str);

impl From<Evicted> for io::Error {
    fn from(cause: Evicted) -> Self {
        Self::new(io::ErrorKind::TimedOut, cause)
    }
}

fn connection_failure(cause: &io::Error) -> String {
    // This is git's wording, which users search for and scripts match.
    const HUNG_UP: &str = "the remote end hung up unexpectedly";

    let was_evicted = cause.get_ref().is_some_and(|inner| inner.is::<Evicted>());
    if was_evicted {
        return cause.to_string();
    }
    match cause.kind() {
        io::ErrorKind::UnexpectedEof | io::ErrorKind::BrokenPipe => HUNG_UP.into(),
        _ => format!("{HUNG_UP}: {cause}"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_error_has_an_outcome_and_a_text_without_paths() {
        let file = Error::file(Path::new("/srv/secret"), io::Error::other("no space"));
        for (error, outcome, text) in [
            (Error::Request("no".into()), "refused", "no"),
            (Error::Busy("later".into()), "busy", "later"),
            (Error::Locked("held".into()), "error", "held"),
            (
                Error::hung_up(),
                "disconnected",
                "the remote end hung up unexpectedly",
            ),
            (
                file,
                "error",
                "unable to access a file of the repository: no space",
            ),
        ] {
            assert_eq!(error.outcome(), outcome);
            assert_eq!(error.for_peer(), text);
        }
    }
}
