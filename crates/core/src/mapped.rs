//! Memory-mapped files.
#![allow(unsafe_code)]

use std::fs::{File, Metadata};
use std::ops::{Deref, Range};
use std::path::Path;

use memmap2::{Mmap, UncheckedAdvice};

use crate::error::{Error, Result};
use crate::file;
use crate::hash::{Checksum, HashKind};

/// A read-only view of a file that git replaces by renaming and never changes in place.
pub(crate) struct Mapped(Mmap);

impl Mapped {
    pub(crate) fn open(path: &Path) -> Result<Option<Self>> {
        file::open(path)?
            .map(|(file, _)| Self::of(&file, path))
            .transpose()
    }

    pub(crate) fn of(file: &File, path: &Path) -> Result<Self> {
        // SAFETY: packs, indexes, loose objects and ref tables are written once under a
        // temporary name. Deleting or replacing one leaves this mapping as it was.
        unsafe { Mmap::map(file) }
            .map(Self)
            .map_err(|error| Error::file(path, error))
    }

    pub(crate) fn frozen(&self, range: Range<usize>) -> Frozen<'_> {
        Frozen(&self.0[range])
    }

    /// Whether it ends with the checksum of all that is before. Reading it leaves little of it resident.
    pub(crate) fn is_sealed(&self, hash: HashKind) -> bool {
        const PIECE: usize = 2 << 20;
        let Some(body_len) = self.len().checked_sub(hash.len()) else {
            return false;
        };
        let mut checksum = Checksum::new(hash);
        for start in (0..body_len).step_by(PIECE) {
            let piece = start..body_len.min(start + PIECE);
            checksum.update(&self[piece.clone()]);
            self.release(piece);
        }
        checksum.finish().as_bytes() == &self[body_len..]
    }

    /// Takes a range that is done with out of this process's resident memory.
    pub(crate) fn release(&self, range: Range<usize>) {
        assert!(range.start <= range.end && range.end <= self.0.len());
        // SAFETY: the range lies in a shared, read-only file mapping, where a later access
        // brings back the same bytes. Failure only leaves the pages resident.
        let _ = unsafe {
            self.0
                .unchecked_advise_range(UncheckedAdvice::DontNeed, range.start, range.len())
        };
    }
}

impl Deref for Mapped {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        &self.0
    }
}

/// A file's bytes: read if it is small, because a mapping costs more to set up and tear down.
pub(crate) enum Contents {
    Read(Vec<u8>),
    Mapped(Mapped),
}

impl Contents {
    pub(crate) fn of(file: &File, metadata: &Metadata, path: &Path) -> Result<Self> {
        const MAP_FROM: u64 = 256 << 10;
        if metadata.len() < MAP_FROM {
            file::read_opened(file, metadata, path).map(Self::Read)
        } else {
            Mapped::of(file, path).map(Self::Mapped)
        }
    }
}

impl Deref for Contents {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        match self {
            Self::Read(bytes) => bytes,
            Self::Mapped(bytes) => bytes,
        }
    }
}

/// Bytes whose memory is never written again, even after the borrow ends. The kernel may
/// hand such pages to a pipe's reader without copying them.
#[derive(Clone, Copy)]
pub struct Frozen<'a>(&'a [u8]);

impl<'a> Frozen<'a> {
    /// `bytes` must be a constant, not leaked heap.
    pub(crate) const fn constant(bytes: &'static [u8]) -> Self {
        Self(bytes)
    }

    pub fn bytes(self) -> &'a [u8] {
        self.0
    }

    pub(crate) fn split_at(self, middle: usize) -> (Self, Self) {
        let (head, tail) = self.0.split_at(middle);
        (Self(head), Self(tail))
    }
}
