//! How much memory and time the deltas of a pack may claim.
//!
//! A few bytes of delta can describe gigabytes, so the allowance grows with what the sender
//! really sent and with what the repository already holds.

use super::examine::Context;
use super::{Entries, refuse};
use crate::error::Result;

/// A delta's offsets have 32 bits, so no real one has a larger base or result.
const MAX_IN_MEMORY: u64 = 4 << 30;
const FOR_ANY_PACK: u64 = 48 << 20;
/// Twice what zlib can make of a byte.
const PER_PACK_BYTE: u64 = 2048;
const PER_BASE_BYTE: u64 = 32;
/// For all results together. Hashing this much takes half a second.
const TOTAL_FOR_ANY_PACK: u64 = 512 << 20;
/// The most that git copies with one instruction, which takes over a byte.
const TOTAL_PER_PACK_BYTE: u64 = 64 << 10;
const REMEDY: &str = "packwire.extraDeltaRoom raises it";

/// The allowance for the deltas that rest on one whole object.
#[derive(Default)]
pub(super) struct Room {
    per_object: u64,
}

impl Room {
    /// `borrowed` is the size of that object if it comes from the repository.
    pub(super) fn new(context: &Context<'_>, entries: &Entries, borrowed: u64) -> Self {
        let usual = FOR_ANY_PACK
            + entries.end.min(MAX_IN_MEMORY) * PER_PACK_BYTE
            + borrowed * PER_BASE_BYTE;
        Self {
            per_object: usual.saturating_add(context.extra_room),
        }
    }

    /// What all results may add up to, bases from the repository aside.
    pub(super) fn total(context: &Context<'_>, pack_bytes: u64) -> u64 {
        pack_bytes
            .saturating_mul(TOTAL_PER_PACK_BYTE)
            .saturating_add(TOTAL_FOR_ANY_PACK)
            .saturating_add(context.extra_room)
    }

    /// It goes by what the deltas declare, so a refusal comes before their work.
    pub(super) fn check_total(context: &Context<'_>, entries: &Entries) -> Result<()> {
        let mut limit = Self::total(context, entries.end);
        let needed = entries.expansion;
        let mut reader = context.existing.reader();
        let mut bases = entries.by_base_id.keys();
        while needed > limit {
            let over = || {
                refuse(format!(
                    "the pack's deltas expand to {needed} bytes, but the limit for so small a pack is {limit} ({REMEDY})"
                ))
            };
            let base = bases.next().ok_or_else(over)?;
            let size = if context.may_use(base)? {
                reader.size_of(base)?
            } else {
                None
            };
            limit = limit.saturating_add(size.unwrap_or(0).min(MAX_IN_MEMORY) * PER_BASE_BYTE);
        }
        Ok(())
    }

    /// For an entry or a base that must be read whole.
    pub(super) fn check_stored(size: u64) -> Result<()> {
        if size > MAX_IN_MEMORY {
            return Err(refuse(format!(
                "an object of {size} bytes can only be sent as a blob that is in no delta"
            )));
        }
        Ok(())
    }

    pub(super) fn check_result(&self, number: u32, size: u64) -> Result<()> {
        Self::check_stored(size)?;
        if size > self.per_object {
            return Err(refuse(format!(
                "entry {} of the pack expands to {size} bytes, but the limit for a delta in so small a pack is {} ({REMEDY})",
                number + 1,
                self.per_object
            )));
        }
        Ok(())
    }

    /// For all the bases that one thread holds at once.
    pub(super) fn check_held(&self, bytes: u64) -> Result<()> {
        match self.per_object.saturating_mul(2) {
            limit if bytes > limit => Err(refuse(format!(
                "the pack's deltas need over {limit} bytes of bases at once ({REMEDY})"
            ))),
            _ => Ok(()),
        }
    }
}
