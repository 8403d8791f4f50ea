//! How much memory the deltas of a pack may claim.
//!
//! A few bytes of delta can describe gigabytes, so the allowance grows with what the sender
//! really sent and with what the repository already holds.

use super::refuse;
use crate::error::Result;

/// A delta's offsets have 32 bits, so no real one has a larger base or result.
const MAX_IN_MEMORY: u64 = 4 << 30;
const FOR_ANY_PACK: u64 = 48 << 20;
/// Twice what zlib can make of a byte.
const PER_PACK_BYTE: u64 = 2048;
const PER_BASE_BYTE: u64 = 32;

/// The allowance for the deltas that rest on one whole object.
#[derive(Default)]
pub(super) struct Room {
    per_object: u64,
    max_object_size: u64,
}

impl Room {
    /// `borrowed` is the size of that object if it comes from the repository.
    pub(super) fn new(pack_bytes: u64, borrowed: u64, max_object_size: u64) -> Self {
        let per_object = FOR_ANY_PACK + pack_bytes.min(MAX_IN_MEMORY) * PER_PACK_BYTE + borrowed * PER_BASE_BYTE;
        Self { per_object, max_object_size }
    }

    /// For an entry or a base that must be read whole.
    pub(super) fn check_stored(size: u64) -> Result<()> {
        if size > MAX_IN_MEMORY {
            return Err(refuse(format!("an object of {size} bytes can only be sent as a blob that is in no delta")));
        }
        Ok(())
    }

    pub(super) fn check_result(&self, number: u32, size: u64) -> Result<()> {
        Self::check_stored(size)?;
        // A smaller one is built first, so that the refusal can give its id.
        let (limit, name) = if size > self.max_object_size.max(FOR_ANY_PACK) {
            (self.max_object_size, "packwire.maxObjectSize")
        } else if size > self.per_object {
            (self.per_object, "the limit for a delta in so small a pack")
        } else {
            return Ok(());
        };
        Err(refuse(format!("entry {} of the pack expands to {size} bytes, but {name} is {limit}", number + 1)))
    }

    /// For all the bases that one thread holds at once.
    pub(super) fn check_held(&self, bytes: u64) -> Result<()> {
        match 2 * self.per_object {
            limit if bytes > limit => {
                Err(refuse(format!("the pack's deltas need over {limit} bytes of bases at once")))
            }
            _ => Ok(()),
        }
    }
}
