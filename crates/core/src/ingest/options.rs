//! What a caller passes in with a pack: its limits and checks, and where progress is reported.

use crate::fsck::FsckSettings;
use crate::hash::ObjectId;
use crate::packgen::Reachable;

/// How to take in a pack. The default stores it as a pack, with no size limits and no fsck.
#[derive(Default)]
#[non_exhaustive]
pub struct IngestOptions<'a> {
    /// A pack with fewer objects than this is stored as loose objects (`transfer.unpackLimit`).
    pub unpack_limit: u32,
    /// The largest pack that is accepted, in bytes (`receive.maxInputSize`).
    pub max_bytes: Option<u64>,
    /// The settings for checking each object, or `None` if `fsckObjects` is off.
    pub fsck: Option<&'a FsckSettings>,
    /// Shallow commits, which may come without their parents.
    pub shallow: &'a [ObjectId],
    /// Whether the sender is a promisor remote, so that the pack may refer to missing objects.
    pub is_promised: bool,
    /// The largest object that is accepted, in bytes (`packwire.maxObjectSize`).
    pub max_object_size: Option<u64>,
    /// If set, the repository's objects outside this set count as missing. The sender can then
    /// neither build on a hidden object nor learn that it exists.
    pub within: Option<&'a Reachable<'a>>,
}

/// Receives progress and messages while a pack is taken in.
pub trait Observer: Sync {
    /// Reports how many objects have been read, how many the pack has, and the bytes read so far.
    fn advanced(&self, _objects: u32, _of_objects: u32, _bytes: u64) {}
    /// Reports that the pack's last byte has been read. Deltas may still have to be resolved.
    fn arrived(&self);
    /// Passes on a line for the user, with its LF. Any thread may call this.
    fn message(&self, line: &str);
}
