//! Limits on the parts of a request that cost far more than an object id does.

use packwire_core::{Error, Result};

/// Capabilities, server options and `deepen-not` lines are written by hand, or are few.
pub(crate) const FEW: u32 = 1 << 14;
/// git's client sends at least 16 `have` lines in each.
pub(crate) const ROUNDS: u32 = 1 << 18;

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
