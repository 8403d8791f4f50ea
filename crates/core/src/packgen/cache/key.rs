//! The key of a cache entry. Two requests may have the same key only if one pack serves both.

use crate::hash::{Checksum, HashKind, ObjectId};
use crate::packgen::request::PackRequest;
use crate::packgen::settings::PackSettings;

/// The version of the format of an entry. It is part of every key, so that after a change of
/// format no old entry is found.
const FORMAT_VERSION: u32 = 1;

/// The SHA-256 of everything that shapes a pack.
pub(super) struct PackCacheKey(pub(super) ObjectId);

impl PackCacheKey {
    pub(super) fn of(request: &PackRequest, settings: &PackSettings) -> Self {
        let mut request = request.clone();
        for ids in [&mut request.wants, &mut request.haves, &mut request.shallow] {
            ids.sort_unstable();
            ids.dedup();
        }

        // The `Debug` form covers every field, including any that is added later.
        let release = env!("CARGO_PKG_VERSION");
        let description = format!("{FORMAT_VERSION} {release} {request:?} {settings:?}");
        let mut hash = Checksum::new(HashKind::Sha256);
        hash.update(description.as_bytes());
        Self(hash.finish())
    }
}
