//! Computing checksums and object ids.
//!
//! There are two hashers because detecting SHA-1 collisions is slow. Only [`IdHasher`] may compute
//! the id of an object that a peer sent.

use std::fmt;

use sha1::Digest;

use super::{HashKind, ObjectId};

/// A hash that detects corruption. It does not detect SHA-1 collisions, so it must not compute the
/// id of an object that a peer sent.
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

/// Computes the id of an object from a peer. Like git, it detects the known collision attacks on
/// SHA-1, with the counter-cryptanalysis of Stevens and Shumow (SHA-1DC).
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

    /// Returns the id, and resets the hasher for the next object.
    pub(crate) fn try_finish(&mut self) -> Result<ObjectId, CollisionAttack> {
        match self {
            Self::Sha1(state) => match state.finalize_reset() {
                Ok(digest) => Ok(ObjectId::from_bytes(digest.as_bytes())),
                Err(attack) => Err(CollisionAttack(ObjectId::from_bytes(
                    attack.digest().as_bytes(),
                ))),
            },
            Self::Sha256(state) => Ok(ObjectId::from_bytes(&state.finalize_reset())),
        }
    }
}

/// The hashed data shows the signs of a SHA-1 collision attack. The field is its digest.
pub(crate) struct CollisionAttack(ObjectId);

impl fmt::Display for CollisionAttack {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "SHA-1 appears to be part of a collision attack: {}",
            self.0
        )
    }
}
