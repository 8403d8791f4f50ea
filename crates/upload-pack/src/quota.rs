//! Limits on the parts of a request that cost the server far more than an object id does.

use packwire_core::{Error, Result};

/// The limit for capabilities, server options and `deepen-not` lines. Real clients send few.
pub(crate) const MAX_OPTIONS: u32 = 1 << 14;
/// The limit for rounds of negotiation. git's client sends at least 16 haves in each.
pub(crate) const MAX_ROUNDS: u32 = 1 << 18;
/// Each `sparse:oid` filter can take a walk of history to find, and takes a tree walk to apply.
pub(crate) const MAX_SPARSE_FILTERS: u32 = 8;
/// The limit for all sparse patterns together. They are held in memory, and are part of the pack
/// cache's key.
pub(crate) const MAX_SPARSE_BYTES: usize = 2 << 20;

/// Counts things of one kind in a request, which may have at most `MAX` of them.
#[derive(Default)]
pub(crate) struct Quota<const MAX: u32>(u32);

impl<const MAX: u32> Quota<MAX> {
    /// Counts one more. `things` names the kind, in the plural, for the error.
    pub(crate) fn spend(&mut self, things: &str) -> Result<()> {
        self.0 += 1;
        if self.0 > MAX {
            return Err(Error::Request(format!(
                "a request may have at most {MAX} {things}"
            )));
        }
        Ok(())
    }
}
