//! The ref advertisement of protocol versions 0 and 1.

use super::{Version, VisibleRefs, is_strict};
use crate::error::Result;
use crate::hash::ObjectId;
use crate::packgen::Reachable;
use crate::repository::Repository;
use crate::wire::PacketWriter;

pub struct Advertisement<'w, 's> {
    writer: &'w mut PacketWriter<'s>,
    /// They go out with the first line.
    capabilities: Option<Vec<u8>>,
}

impl<'w, 's> Advertisement<'w, 's> {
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

    /// What the tag `name`, which was just added, peels to.
    pub fn add_peeled(&mut self, id: &ObjectId, name: &[u8]) -> Result<()> {
        self.writer.line(&[id.hex().as_ref(), b" ", name, b"^{}"])
    }

    /// Ends with all of the repository's shallow commits.
    pub fn finish(self, repository: &Repository) -> Result<()> {
        self.finish_with(repository, &repository.shallow_commits()?)
    }

    /// As [`finish`](Self::finish), but under strict wants it names only the commits that `refs` reach.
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
