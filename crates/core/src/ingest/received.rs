//! The result of taking in a pack, with what the connectivity check needs to know about it.

use super::findings::ObjectLink;
use crate::hash::ObjectId;
use crate::store::ObjectStore;

/// A pack that has been taken into quarantine.
pub struct Received {
    /// The repository's objects together with those in quarantine.
    pub objects: ObjectStore,
    /// The checksum in the pack's file name, or `None` if it was unpacked into loose objects.
    pub pack_name: Option<ObjectId>,
    /// How many objects were sent.
    pub count: u32,
    /// How many of the objects were sent as deltas.
    pub deltas: usize,
    /// How many delta bases were added to complete a thin pack.
    pub added_bases: usize,
    /// The ids of the objects that were sent, sorted.
    pub(super) ids: Vec<ObjectId>,
    /// Objects outside the pack that together reach everything outside it that the pack links to.
    /// `None` if some of the pack's links are unknown.
    pub(super) outside: Option<Vec<ObjectLink>>,
    /// The commits outside the pack that it is known to link to, sorted.
    pub(super) outside_commits: Vec<ObjectId>,
    /// The pack's trees are nested no deeper than this.
    pub(super) tree_depth_bound: u64,
}

impl Received {
    /// Whether the pack's objects are known to link only to each other.
    pub fn is_self_contained(&self) -> bool {
        self.outside.as_ref().is_some_and(Vec::is_empty)
    }

    /// Whether the object came in the pack.
    pub fn holds(&self, id: &ObjectId) -> bool {
        self.ids.binary_search(id).is_ok()
    }
}
