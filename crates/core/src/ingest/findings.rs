//! What a thread learns from the objects that it examines.
//!
//! Each thread collects its own findings, without a lock, and they are merged when it ends.

use super::tree_depth::TreeNesting;
use crate::hash::ObjectId;
use crate::object::Kind;

/// A reference from one object to another: the target's id, and the type that it is said to have.
pub(super) type ObjectLink = (ObjectId, Kind);

/// Duplicate links are removed only from a list of at least this length.
const MIN_LINKS_TO_DEDUP: usize = 256 << 10;

#[derive(Default)]
pub(super) struct Findings {
    /// The number, id and type of each entry that has been resolved.
    pub(super) resolved: Vec<(u32, ObjectId, Kind)>,
    /// The links of the examined objects. There may be duplicates.
    pub(super) links: Vec<ObjectLink>,
    /// The length of `links` when duplicates were last removed.
    distinct_links: usize,
    pub(super) nesting: TreeNesting,
    /// Whether `links` is incomplete, because an object was malformed or was a shallow commit.
    pub(super) some_links_unknown: bool,
}

impl Findings {
    #[inline]
    pub(super) fn add_link(&mut self, link: ObjectLink) {
        // Most links are new, so a set would cost more than sorting the list each time it doubles.
        self.links.push(link);
        if self.links.len() >= MIN_LINKS_TO_DEDUP.max(2 * self.distinct_links) {
            self.links.sort_unstable();
            self.links.dedup();
            self.distinct_links = self.links.len();
        }
    }

    pub(super) fn merge(&mut self, other: Self) {
        self.resolved.extend(other.resolved);
        self.links.extend(other.links);
        self.nesting.merge(other.nesting);
        self.some_links_unknown |= other.some_links_unknown;
    }
}
