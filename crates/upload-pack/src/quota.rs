//! Limits on the parts of a request that cost far more than an object id does.

use packwire_core::{Error, Result};

/// Capabilities, server options and `deepen-not` lines are written by hand, or are few.
pub(crate) const FEW: u32 = 1 << 14;
/// git's client sends at least 16 `have` lines in each.
pub(crate) const ROUNDS: u32 = 1 << 18;
/// Each `sparse:oid` filter can take a walk of history to find, and takes a walk of the trees to apply.
pub(crate) const SPARSE_BLOBS: u32 = 8;
/// For all of them together. They are held in memory, and are part of the pack cache's key.
pub(crate) const MAX_SPARSE_BYTES: usize = 2 << 20;

#[derive(Default)]
pub(crate) struct Quota<const MAX: u32>(u32);

impl<const MAX: u32> Quota<MAX> {
    pub(crate) fn spend(&mut self, things: &str) -> Result<()> {
        self.0 += 1;
        (self.0 <= MAX)
            .then_some(())
            .ok_or_else(|| Error::Request(format!("a request may have at most {MAX} {things}")))
    }
}
