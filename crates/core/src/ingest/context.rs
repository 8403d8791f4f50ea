//! The settings and stores that all threads share while one pack is taken in.

use foldhash::HashSet;

use super::loose_writer::LooseWriter;
use super::size_limit::SizeLimit;
use crate::error::Result;
use crate::fsck::Fsck;
use crate::hash::ObjectId;
use crate::packgen::Reachable;
use crate::store::ObjectStore;

pub(super) struct IngestContext<'a> {
    /// The repository's objects, without those of the pack.
    pub(super) existing: &'a ObjectStore,
    pub(super) fsck: Option<&'a Fsck<'a>>,
    /// The commits that may come without their parents.
    pub(super) shallow: HashSet<&'a ObjectId>,
    /// Set if the pack is unpacked into loose objects.
    pub(super) loose: Option<&'a LooseWriter<'a>>,
    pub(super) size_limit: SizeLimit,
    /// `packwire.extraDeltaRoom`: the bytes that the operator adds to the limits on deltas.
    pub(super) extra_delta_room: u64,
    /// If set, the only objects of the repository that the sender may build on.
    pub(super) within: Option<&'a Reachable<'a>>,
}

impl IngestContext<'_> {
    /// Whether the sender may build on this object, and so learn if the repository has it.
    pub(super) fn may_use(&self, id: &ObjectId) -> Result<bool> {
        match self.within {
            Some(reachable) => reachable.contains(id),
            None => Ok(true),
        }
    }
}
