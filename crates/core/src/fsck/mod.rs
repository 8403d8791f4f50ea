//! The checks that `fsckObjects` turns on for the objects of an incoming pack.
//!
//! Problems are reported with git's message ids, default severities and wording, because
//! `receive.fsck.<msg-id>` and `fetch.fsck.<msg-id>` name the ids and scripts match the text.
//!
//! [`Fsck::check`] looks at one object at a time, on any thread. The content of `.gitmodules` and
//! `.gitattributes` is checked at the end by [`Fsck::check_special_files`], since only a tree
//! tells which blobs those are.

mod checker;
mod headers;
mod names;
mod problem;
mod settings;
mod special_files;
mod tree;

pub(crate) use checker::Fsck;
use checker::ObjectCheck;
pub use settings::FsckSettings;

use crate::error::Result;
use crate::hash::ObjectId;
use crate::object::Kind;

impl Fsck<'_> {
    /// Checks one object. Fails at the first problem that counts as an error.
    pub(crate) fn check(&self, id: &ObjectId, kind: Kind, data: &[u8]) -> Result<()> {
        let check = ObjectCheck { fsck: self, id };
        match kind {
            Kind::Commit => check.commit(data),
            Kind::Tag => check.tag(data),
            Kind::Tree => check.tree(data),
            Kind::Blob => Ok(()),
        }
    }
}
