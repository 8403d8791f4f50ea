//! The work that is done on each object while it is in memory: computing its id, running fsck,
//! and collecting its links.

use super::context::IngestContext;
use super::findings::Findings;
use crate::error::Result;
use crate::hash::{IdHasher, ObjectId};
use crate::object::{self, CommitLinks, Kind, ObjectHeader};

/// Examines objects for one thread.
pub(super) struct Examiner<'a> {
    context: &'a IngestContext<'a>,
    pub(super) hasher: IdHasher,
    pub(super) findings: Findings,
}

impl<'a> Examiner<'a> {
    pub(super) fn new(context: &'a IngestContext<'a>) -> Self {
        Self {
            context,
            hasher: IdHasher::new(context.existing.hash()),
            findings: Findings::default(),
        }
    }

    /// Starts on the id of an object. The caller then feeds its content to `hasher`.
    pub(super) fn start_hash(&mut self, header: ObjectHeader) {
        self.hasher.update(header.text().as_bytes());
    }

    /// Finishes the id, and records it for entry `number`.
    pub(super) fn finish_hash(&mut self, number: u32, kind: Kind) -> Result<ObjectId> {
        let id = self.hasher.finish()?;
        self.findings.resolved.push((number, id, kind));
        Ok(id)
    }

    /// Examines the object of entry `number`, and returns its id.
    ///
    /// The caller collects the links of a tree, since it can skip those shared with the delta base.
    pub(super) fn examine(
        &mut self,
        number: u32,
        kind: Kind,
        data: &[u8],
        from_delta: bool,
    ) -> Result<ObjectId> {
        let size = data.len() as u64;
        self.start_hash(ObjectHeader { kind, size });
        self.hasher.update(data);
        let id = self.finish_hash(number, kind)?;

        if let Some(fsck) = self.context.fsck {
            fsck.check(&id, kind, data)?;
        }
        // Entries that are not deltas are written later, straight from their compressed bytes.
        if from_delta && let Some(loose) = self.context.loose {
            loose.write(&id, kind, data)?;
        }
        match kind {
            Kind::Commit => self.add_commit_links(&id, data),
            Kind::Tag => self.add_tag_link(&id, data),
            Kind::Tree | Kind::Blob => {}
        }
        Ok(id)
    }

    fn add_commit_links(&mut self, id: &ObjectId, data: &[u8]) {
        let Ok(commit) = CommitLinks::parse(id.kind(), data) else {
            self.findings.some_links_unknown = true;
            return;
        };
        self.findings.add_link((commit.tree, Kind::Tree));
        if self.context.shallow.contains(id) {
            self.findings.some_links_unknown = true;
            return;
        }
        for parent in commit.parents {
            self.findings.add_link((parent, Kind::Commit));
        }
    }

    fn add_tag_link(&mut self, id: &ObjectId, data: &[u8]) {
        match object::tag_link(id.kind(), data) {
            Some(link) => self.findings.add_link(link),
            None => self.findings.some_links_unknown = true,
        }
    }
}
