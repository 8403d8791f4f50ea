//! Checking an entry of a stored pack before it is reused.
//!
//! A reused entry is not inflated, so the CRC in the pack's index is what keeps corruption on disk
//! from being passed on to the receiver.

use std::ops::Range;

use super::pages::PageReleaser;
use super::stream::CHUNK_LEN;
use crate::error::Result;
use crate::format::pack::{Pack, PackEntry};
use crate::store::{ObjectNumber, ObjectStore, PackedObject};

/// An entry of a stored pack that has passed [`checked_extent`].
pub(super) struct StoredEntry<'s> {
    pub(super) object: ObjectNumber,
    pub(super) packed: PackedObject<'s>,
    /// The entry's bytes in its pack, with the header.
    pub(super) extent: Range<usize>,
    pub(super) entry: PackEntry<'s>,
}

impl<'s> StoredEntry<'s> {
    /// Returns `None` for an object that is in no known pack.
    #[inline]
    pub(super) fn of(store: &'s ObjectStore, object: ObjectNumber) -> Result<Option<Self>> {
        let Some(packed) = store.packed(object) else {
            return Ok(None);
        };
        let extent = checked_extent(store, object, packed)?;
        let entry = packed
            .pack
            .entry(extent.start as u64)
            .map_err(|error| store.name_in_error(object, error))?;
        Ok(Some(Self {
            object,
            packed,
            extent,
            entry,
        }))
    }
}

/// Returns the range of an entry's bytes in its pack, after checking their CRC if the index has
/// one.
#[inline]
pub(super) fn checked_extent(
    store: &ObjectStore,
    object: ObjectNumber,
    packed: PackedObject<'_>,
) -> Result<Range<usize>> {
    let PackedObject { pack, position, .. } = packed;
    pack.prefetch(position);
    let extent = pack
        .extent(position)
        .map_err(|error| store.name_in_error(object, error))?;

    if let Some(expected) = pack.index.crc(pack.index_position(position))
        && expected != crc_of(pack, extent.clone())
    {
        // It may be the index that is corrupt. If the object itself verifies, the entry is fine.
        store.reader().verify(object)?;
    }
    Ok(extent)
}

#[inline]
fn crc_of(pack: &Pack, extent: Range<usize>) -> u32 {
    let mut crc = crc32fast::Hasher::new();
    let mut pages = PageReleaser::starting_at(pack, extent.start);
    for start in extent.clone().step_by(CHUNK_LEN) {
        crc.update(&pack.data[start..extent.end.min(start + CHUNK_LEN)]);
        pages.advance(pack, start);
    }
    crc.finalize()
}
