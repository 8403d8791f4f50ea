//! Computing checksums and ids.

use sha1::Digest;

use super::{HashKind, ObjectId};
use crate::error::{Error, Result};

/// A hash that finds damage. It does not detect SHA-1 collisions, so it must not name
/// objects that a peer sent.
#[derive(Clone)]
pub(crate) enum Checksum {
    Sha1(sha1::Sha1),
    Sha256(sha2::Sha256),
}

impl Checksum {
    pub(crate) fn new(kind: HashKind) -> Self {
        match kind {
            HashKind::Sha1 => Self::Sha1(sha1::Sha1::new()),
            HashKind::Sha256 => Self::Sha256(sha2::Sha256::new()),
        }
    }

    pub(crate) fn update(&mut self, bytes: &[u8]) {
        match self {
            Self::Sha1(state) => state.update(bytes),
            Self::Sha256(state) => state.update(bytes),
        }
    }

    pub(crate) fn finish(self) -> ObjectId {
        match self {
            Self::Sha1(state) => ObjectId::from_bytes(&state.finalize()),
            Self::Sha256(state) => ObjectId::from_bytes(&state.finalize()),
        }
    }
}

/// The hash that names an object from a peer. It detects the known attacks on SHA-1.
pub(crate) enum IdHasher {
    Sha1(Box<sha1dc::Hasher>),
    Sha256(sha2::Sha256),
}

impl IdHasher {
    pub(crate) fn new(kind: HashKind) -> Self {
        match kind {
            HashKind::Sha1 => Self::Sha1(Box::default()),
            HashKind::Sha256 => Self::Sha256(sha2::Sha256::new()),
        }
    }

    pub(crate) fn update(&mut self, bytes: &[u8]) {
        match self {
            Self::Sha1(state) => state.update(bytes),
            Self::Sha256(state) => state.update(bytes),
        }
    }

    /// Returns the id, and starts afresh.
    pub(crate) fn finish(&mut self) -> Result<ObjectId> {
        match self {
            Self::Sha1(state) => state
                .finalize_reset()
                .map(|id| ObjectId::from_bytes(id.as_bytes()))
                .map_err(|attack| {
                    Error::Request(format!(
                        "SHA-1 appears to be part of a collision attack: {}",
                        attack.digest()
                    ))
                }),
            Self::Sha256(state) => Ok(ObjectId::from_bytes(&state.finalize_reset())),
        }
    }
}
