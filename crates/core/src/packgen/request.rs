//! What a pack is asked to hold.
//!
//! The `Debug` form of a request is part of the pack cache's key, so it must show every field.

use super::filter::Filter;
use crate::hash::ObjectId;

/// What to put in a pack, and which features its receiver supports.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct PackRequest {
    /// The receiver wants these objects, and all that is reachable from them.
    pub wants: Vec<ObjectId>,
    /// The receiver has these objects, and all that is reachable from them.
    pub haves: Vec<ObjectId>,
    /// The shallow commits of both sides. Walks treat them as having no parents.
    pub shallow: Vec<ObjectId>,
    /// For `include-tag`: annotated tags, each with the object that it peels to. A tag is sent if
    /// that object is.
    pub tags: Vec<(ObjectId, ObjectId)>,
    /// The filter of a partial clone.
    pub filter: Option<Filter>,
    /// The contents of the blobs that the filter's `sparse:oid` parts name.
    pub sparse_patterns: Vec<Vec<u8>>,
    /// Allows a thin pack, in which a delta base may be an object that only the receiver has.
    pub thin: bool,
    /// Allows OFS deltas. Otherwise every delta is a REF delta.
    pub offset_deltas: bool,
    /// Leaves out missing trees and blobs instead of failing, since the receiver can get them from
    /// a promisor remote.
    pub omit_missing: bool,
}
