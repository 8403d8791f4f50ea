//! The set of objects that a pack will hold, and what was learned about them on the way.
//!
//! `select` and `contents` fill a selection, and `send` writes it. The pack's header gives the
//! number of objects, so the set must not change once writing has begun.

use super::filter::FilterLimits;
use super::request::PackRequest;
use super::settings::PackSettings;
use crate::error::{Error, Result};
use crate::hash::ObjectId;
use crate::history::{Bitmaps, ObjectAtPath};
use crate::object::Kind;
use crate::store::{ObjectNumber, ObjectSet, ObjectStore};

/// The objects that a pack will hold.
pub struct Selection<'s> {
    pub(super) store: &'s ObjectStore,
    pub(super) request: &'s PackRequest,
    pub(super) settings: PackSettings,
    pub(super) limits: FilterLimits,
    pub(super) bitmaps: Option<Bitmaps<'s>>,
    /// The objects that go in the pack.
    pub(super) send: ObjectSet,
    /// Objects that the receiver is known to have. It usually has many more.
    pub(super) uninteresting: ObjectSet,
    /// The trees that the tree walk found, with their paths. Not all of them are sent.
    pub(super) trees: Vec<ObjectAtPath>,
    /// The same for blobs.
    pub(super) blobs: Vec<ObjectAtPath>,
    /// For a thin pack: the receiver's versions of the paths that have changed.
    pub(super) preferred_bases: Vec<ObjectAtPath>,
}

impl Selection<'_> {
    /// The number of objects that the pack will hold.
    pub fn object_count(&self) -> usize {
        self.send.len()
    }

    /// The ids of the objects that the pack will hold.
    pub(crate) fn ids(&self) -> impl Iterator<Item = ObjectId> {
        self.send.iter().map(|object| self.store.id(object))
    }

    /// Whether the pack will hold this object.
    pub fn contains(&self, id: &ObjectId) -> bool {
        self.send.contains(self.store.number_of(id))
    }

    /// Checks that each selected object that a tree lists as a blob really is one. Serving a fetch
    /// skips this check, but a connectivity check needs it.
    pub(crate) fn check_blob_types(&self) -> Result<()> {
        let mut reader = self.store.reader();
        for found in &self.blobs {
            let blob = found.object;
            if self.send.contains(blob) {
                self.store
                    .expect_kind(blob, reader.kind(blob)?, Kind::Blob)?;
            }
        }
        Ok(())
    }

    /// Removes an object that the receiver will get by other means. Returns whether it was
    /// selected.
    pub fn leave_out(&mut self, id: &ObjectId) -> bool {
        let was_selected = self.contains(id);
        self.send.remove(self.store.number_of(id));
        was_selected
    }

    /// The trees and blobs that the tree walk found.
    pub(super) fn walked_objects(&self) -> impl Iterator<Item = &ObjectAtPath> {
        self.trees.iter().chain(&self.blobs)
    }

    /// Removes missing objects from the selection if the request allows that. Otherwise it fails
    /// with a message that starts with `what`.
    pub(super) fn omit_missing(
        &mut self,
        missing: &[ObjectNumber],
        what: &'static str,
    ) -> Result<()> {
        if !missing.is_empty() && !self.request.omit_missing {
            let ids = missing
                .iter()
                .map(|&object| self.store.id(object))
                .collect();
            return Err(Error::Missing { what, ids });
        }
        for &object in missing {
            self.send.remove(object);
        }
        Ok(())
    }
}
