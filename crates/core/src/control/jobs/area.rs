//! The layout of the slot file: which bytes stand for which slots, queue entries and flags.
//!
//! Processes of several releases may share the file. So the offsets here must not change, and
//! neither must the names that are hashed to find an area.

use std::ops::Range;

use crate::format::u64_at;
use crate::hash::{Checksum, HashKind};

/// The most job slots, and the most queue entries, that an area has room for.
pub(super) const MAX_SLOTS: u64 = 4095;
const AREA_BYTES: u64 = 2 * (MAX_SLOTS + 1);

/// A range of `AREA_BYTES` bytes of the slot file, given by its offset.
///
/// A pool's area holds its turn byte, then a byte for each job slot, and in its second half a byte
/// for each queue entry. Other areas are plain arrays of bytes.
#[derive(Clone, Copy)]
pub(super) struct Area(u64);

impl Area {
    /// The area of the pool that counts every job of the host.
    pub(super) const HOST: Self = Self(0);

    /// The area that `name` hashes to, which is never [`HOST`](Self::HOST).
    pub(super) fn named(name: &[u8]) -> Self {
        let mut hash = Checksum::new(HashKind::Sha256);
        hash.update(name);
        // With 48 bits of the hash, the offset fits in a file offset.
        let number = u64_at(hash.finish().as_bytes(), 0) >> 16;
        Self((number + 1) * AREA_BYTES)
    }

    /// A further area that belongs to this one. Its name holds a NUL, so it is no user's area.
    pub(super) fn derived(self, purpose: &str, subject: &[u8]) -> Self {
        let offset = self.0.to_be_bytes();
        Self::named(&[b"\0", purpose.as_bytes(), b"\0", &offset, subject].concat())
    }

    /// The byte that is locked by the request whose turn is next.
    pub(super) fn turn(self) -> Range<u64> {
        self.only(0)
    }

    /// The bytes of the first `count` job slots.
    pub(super) fn slots(self, count: u64) -> Range<u64> {
        let start = self.0 + 1;
        start..start + count
    }

    /// The bytes of the first `count` queue entries.
    pub(super) fn queue(self, count: u64) -> Range<u64> {
        let start = self.0 + AREA_BYTES / 2;
        start..start + count
    }

    /// The offset of byte `number`, or of the area's last byte if `number` is too large.
    pub(super) fn byte(self, number: u64) -> u64 {
        self.0 + number.min(AREA_BYTES - 1)
    }

    /// [`byte`](Self::byte) as a range.
    pub(super) fn only(self, number: u64) -> Range<u64> {
        self.byte(number)..self.byte(number) + 1
    }

    /// The bytes whose numbers are less than `number`.
    pub(super) fn below(self, number: u64) -> Range<u64> {
        self.0..self.0 + number.min(AREA_BYTES)
    }

    pub(super) fn all(self) -> Range<u64> {
        self.below(AREA_BYTES)
    }
}
