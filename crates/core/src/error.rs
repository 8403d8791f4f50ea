//! The one error type, split by whose fault it is.

use std::io;
use std::path::{Path, PathBuf};

use crate::hash::ObjectId;

pub type Result<T, E = Error> = std::result::Result<T, E>;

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
    /// Stored data does not follow its format.
    #[error("{0}")]
    Corrupt(String),
    /// Objects that the repository should hold are absent. `ids` is never empty.
    #[error("{what} {}", .ids[0])]
    Missing {
        what: &'static str,
        ids: Vec<ObjectId>,
    },
    #[error("unable to access '{}': {source}", .path.display())]
    File { path: PathBuf, source: io::Error },
}

impl Error {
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
            what: "unable to read",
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

    /// The `outcome` in the audit log of a request that ends with it.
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

/// Why a read or write failed, when a client that lagged had to give up what is named.
#[derive(Debug, thiserror::Error)]
#[error("the server is full, and this client was idle or slow, so it had to give up its {0}")]
pub(crate) struct GaveWay(pub(crate) &'static str);

impl From<GaveWay> for io::Error {
    fn from(cause: GaveWay) -> Self {
        Self::new(io::ErrorKind::TimedOut, cause)
    }
}

fn connection_failure(cause: &io::Error) -> String {
    const HUNG_UP: &str = "the remote end hung up unexpectedly";
    match cause.kind() {
        _ if cause.get_ref().is_some_and(|inner| inner.is::<GaveWay>()) => cause.to_string(),
        io::ErrorKind::UnexpectedEof | io::ErrorKind::BrokenPipe => HUNG_UP.into(),
        _ => format!("{HUNG_UP}: {cause}"),
    }
}
