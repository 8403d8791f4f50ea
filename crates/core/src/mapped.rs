//! Read-only memory maps of files.
//!
//! Mapping is sound only for files that are never changed in place. git writes packs, indexes,
//! loose objects and ref tables under a temporary name and then renames them, so these qualify.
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
    /// Maps the file at `path`. Returns `None` if it is absent.
    pub(crate) fn open(path: &Path) -> Result<Option<Self>> {
        let Some((file, _)) = file::open(path)? else {
            return Ok(None);
        };
        Self::of(&file, path).map(Some)
    }

    /// Maps an open file. `path` is used only in the error.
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

    /// Whether the file ends with the checksum of everything before that checksum.
    pub(crate) fn trailer_matches(&self, hash: HashKind) -> bool {
        self.check_trailer(hash, |_| {})
    }

    /// Like [`trailer_matches`](Self::trailer_matches), but releases the pages as it goes, so that
    /// checking a large file leaves little of it resident.
    pub(crate) fn trailer_matches_releasing(&self, hash: HashKind) -> bool {
        self.check_trailer(hash, |piece| self.release(piece))
    }

    /// Hashes the file piece by piece, and calls `after_hashing` with the range of each piece.
    fn check_trailer(&self, hash: HashKind, after_hashing: impl Fn(Range<usize>)) -> bool {
        const PIECE_LEN: usize = 2 << 20;
        let Some(body_len) = self.len().checked_sub(hash.len()) else {
            return false;
        };

        let mut checksum = Checksum::new(hash);
        for start in (0..body_len).step_by(PIECE_LEN) {
            let piece = start..body_len.min(start + PIECE_LEN);
            checksum.update(&self[piece.clone()]);
            after_hashing(piece);
        }
        checksum.finish().as_bytes() == &self[body_len..]
    }

    /// Drops the pages of `range` from this process's resident memory. They can still be read.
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

/// The bytes of a file. A large file is mapped. A small one is read, because that costs less than
/// setting up and tearing down a mapping.
pub(crate) enum Contents {
    Read(Vec<u8>),
    Mapped(Mapped),
}

impl Contents {
    pub(crate) fn of(file: &File, metadata: &Metadata, path: &Path) -> Result<Self> {
        const MIN_MAPPED_LEN: u64 = 256 << 10;
        if metadata.len() < MIN_MAPPED_LEN {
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
    /// Wraps a constant. `bytes` must be in read-only memory, so it must not be a leaked
    /// allocation.
    pub(crate) const fn constant(bytes: &'static [u8]) -> Self {
        Self(bytes)
    }

    /// The bytes as a plain slice.
    pub fn bytes(self) -> &'a [u8] {
        self.0
    }

    pub(crate) fn split_at(self, middle: usize) -> (Self, Self) {
        let (head, tail) = self.0.split_at(middle);
        (Self(head), Self(tail))
    }
}
