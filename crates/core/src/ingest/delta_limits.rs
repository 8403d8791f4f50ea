//! Limits on the memory and time that the deltas of a pack may cost.
//!
//! A few bytes of delta can describe gigabytes. So each limit grows with what the sender really
//! sent, and with the size of the delta bases that the repository already has.

use super::context::IngestContext;
use super::entries::PackEntries;
use super::refusal::refuse;
use crate::error::Result;

/// A delta's offsets have 32 bits, so no real delta has a larger base or result.
const MAX_IN_MEMORY: u64 = 4 << 30;

/// The size that one delta's result may have, however small the pack is.
const RESULT_FOR_ANY_PACK: u64 = 48 << 20;
/// What each byte of the pack adds to that. It is twice zlib's highest compression ratio.
const RESULT_PER_PACK_BYTE: u64 = 2048;

/// The size that all results together may have, however small the pack is. Hashing this much takes
/// half a second.
const TOTAL_FOR_ANY_PACK: u64 = 512 << 20;
/// What each byte of the pack adds to that. It is the most that git copies with one delta
/// instruction, and an instruction takes at least a byte.
const TOTAL_PER_PACK_BYTE: u64 = 64 << 10;

/// What each byte of a thin pack's base adds to either limit.
const PER_BASE_BYTE: u64 = 32;

const REMEDY: &str = "packwire.extraDeltaRoom raises it";

/// The limit on the sum of all delta results in a pack of `pack_bytes`, before thin bases add to
/// it.
pub(super) fn max_total(context: &IngestContext<'_>, pack_bytes: u64) -> u64 {
    pack_bytes
        .saturating_mul(TOTAL_PER_PACK_BYTE)
        .saturating_add(TOTAL_FOR_ANY_PACK)
        .saturating_add(context.extra_delta_room)
}

/// Checks the sum of the sizes that the deltas declare, so a refusal comes before the work.
pub(super) fn check_total(context: &IngestContext<'_>, entries: &PackEntries) -> Result<()> {
    let mut limit = max_total(context, entries.end);
    let needed = entries.total_result_size;
    let mut reader = context.existing.reader();
    // Bases are looked up in the repository only for as long as the limit is too low.
    let mut bases = entries.ref_deltas.keys();
    while needed > limit {
        let Some(base) = bases.next() else {
            return Err(refuse(format!(
                "the pack's deltas expand to {needed} bytes, but the limit for so small a pack is {limit} ({REMEDY})"
            )));
        };
        if context.may_use(base)?
            && let Some(size) = reader.size_of(base)?
        {
            limit = limit.saturating_add(size.min(MAX_IN_MEMORY) * PER_BASE_BYTE);
        }
    }
    Ok(())
}

/// Checks the size of an entry or an object that must be in memory all at once.
pub(super) fn check_fits_in_memory(size: u64) -> Result<()> {
    if size > MAX_IN_MEMORY {
        return Err(refuse(format!(
            "an object of {size} bytes can only be sent as a blob that is in no delta"
        )));
    }
    Ok(())
}

/// The limits for the delta chains that start at one object.
#[derive(Default)]
pub(super) struct ChainLimits {
    max_result: u64,
}

impl ChainLimits {
    /// `thin_base_size` is the size of that object if it comes from the repository, or else zero.
    pub(super) fn new(
        context: &IngestContext<'_>,
        entries: &PackEntries,
        thin_base_size: u64,
    ) -> Self {
        let by_default = RESULT_FOR_ANY_PACK
            + entries.end.min(MAX_IN_MEMORY) * RESULT_PER_PACK_BYTE
            + thin_base_size * PER_BASE_BYTE;
        Self {
            max_result: by_default.saturating_add(context.extra_delta_room),
        }
    }

    /// Checks the result size that the delta in entry `number` declares.
    pub(super) fn check_result(&self, number: u32, size: u64) -> Result<()> {
        check_fits_in_memory(size)?;
        if size > self.max_result {
            return Err(refuse(format!(
                "entry {} of the pack expands to {size} bytes, but the limit for a delta in so small a pack is {} ({REMEDY})",
                number + 1,
                self.max_result
            )));
        }
        Ok(())
    }

    /// Checks the total size of the bases that one thread has in memory at once.
    pub(super) fn check_bases_in_memory(&self, bytes: u64) -> Result<()> {
        let limit = self.max_result.saturating_mul(2);
        if bytes > limit {
            return Err(refuse(format!(
                "the pack's deltas need over {limit} bytes of bases at once ({REMEDY})"
            )));
        }
        Ok(())
    }
}
