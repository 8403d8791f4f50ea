//! The ref advertisement of protocol versions 0 and 1.
//!
//! The capabilities follow a NUL on the first line. A repository with no refs to show still has to
//! send them, and does so with the placeholder ref `capabilities^{}`.

use super::strict::is_strict;
use super::version::Version;
use super::visible::VisibleRefs;
use crate::error::Result;
use crate::hash::ObjectId;
use crate::packgen::Reachable;
use crate::repository::Repository;
use crate::wire::PacketWriter;

/// A ref advertisement that is being written: start it, add each ref, and finish it.
pub struct Advertisement<'w, 's> {
    writer: &'w mut PacketWriter<'s>,
    /// `None` once the first line has carried them.
    capabilities: Option<Vec<u8>>,
}

impl<'w, 's> Advertisement<'w, 's> {
    /// Starts an advertisement. `capabilities` is a list separated by spaces.
    pub fn start(
        writer: &'w mut PacketWriter<'s>,
        version: Version,
        capabilities: Vec<u8>,
    ) -> Result<Self> {
        if version == Version::V1 {
            writer.line(&[b"version 1"])?;
        }
        Ok(Self {
            writer,
            capabilities: Some(capabilities),
        })
    }

    /// Advertises that the ref `name` points to `id`.
    #[inline]
    pub fn add(&mut self, id: &ObjectId, name: &[u8]) -> Result<()> {
        match self.capabilities.take() {
            Some(capabilities) => {
                self.writer
                    .line(&[id.hex().as_ref(), b" ", name, b"\0", &capabilities])
            }
            None => self.writer.line(&[id.hex().as_ref(), b" ", name]),
        }
    }

    /// Advertises that the tag `name`, which was just added, peels to `id`.
    pub fn add_peeled(&mut self, id: &ObjectId, name: &[u8]) -> Result<()> {
        self.writer.line(&[id.hex().as_ref(), b" ", name, b"^{}"])
    }

    /// Writes a `shallow` line for each shallow commit of the repository, and the flush packet.
    pub fn finish(self, repository: &Repository) -> Result<()> {
        self.finish_with(repository, &repository.shallow_commits()?)
    }

    /// As [`finish`](Self::finish), but under strict wants it names only the shallow commits that
    /// are reachable from `refs`.
    pub fn finish_within(self, repository: &Repository, refs: &VisibleRefs<'_>) -> Result<()> {
        let mut shallow = repository.shallow_commits()?;
        if !shallow.is_empty() && is_strict(repository.config())? {
            shallow = Reachable::new(repository, refs.tips()?)?.shallow_commits()?;
        }
        self.finish_with(repository, &shallow)
    }

    fn finish_with(mut self, repository: &Repository, shallow: &[ObjectId]) -> Result<()> {
        if self.capabilities.is_some() {
            self.add(&ObjectId::zero(repository.hash()), b"capabilities^{}")?;
        }
        for id in shallow {
            self.writer
                .line_without_lf(&[b"shallow ", id.hex().as_ref()])?;
        }
        self.writer.flush_packet()
    }
}
