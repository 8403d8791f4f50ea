//! Which bytes of the slot file mean what.
//!
//! Processes of several releases may share the file, so the place of an area must not change.

use std::ops::Range;

use crate::format::u64_at;
use crate::hash::{Checksum, HashKind};

pub(super) const MAX_PLACES: u64 = 4095;
const AREA_BYTES: u64 = 2 * (MAX_PLACES + 1);

/// A range of bytes. That of a gate holds its turn, then its places, then its queue.
#[derive(Clone, Copy)]
pub(super) struct Area(u64);

impl Area {
    /// The gate that every job of the host passes.
    pub(super) const HOST: Self = Self(0);

    /// Never the host's.
    pub(super) fn named(name: &[u8]) -> Self {
        let mut hash = Checksum::new(HashKind::Sha256);
        hash.update(name);
        Self(((u64_at(hash.finish().as_bytes(), 0) >> 16) + 1) * AREA_BYTES)
    }

    /// Another area, which belongs to this one. No user has its name, as that holds a NUL.
    pub(super) fn annex(self, purpose: &str, subject: &[u8]) -> Self {
        Self::named(
            &[
                b"\0",
                purpose.as_bytes(),
                b"\0",
                &self.0.to_be_bytes(),
                subject,
            ]
            .concat(),
        )
    }

    pub(super) fn turn(self) -> Range<u64> {
        self.only(0)
    }

    pub(super) fn places(self, count: u64) -> Range<u64> {
        self.0 + 1..self.0 + 1 + count
    }

    pub(super) fn queue(self, count: u64) -> Range<u64> {
        let start = self.0 + AREA_BYTES / 2;
        start..start + count
    }

    pub(super) fn byte(self, number: u64) -> u64 {
        self.0 + number.min(AREA_BYTES - 1)
    }

    pub(super) fn only(self, number: u64) -> Range<u64> {
        self.byte(number)..self.byte(number) + 1
    }

    pub(super) fn below(self, number: u64) -> Range<u64> {
        self.0..self.0 + number.min(AREA_BYTES)
    }

    pub(super) fn all(self) -> Range<u64> {
        self.below(AREA_BYTES)
    }
}
