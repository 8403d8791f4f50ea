//! The switch for strict wants, which every service that reveals objects must obey.

use crate::config::Config;
use crate::error::Result;

/// Whether `packwire.strictWants` is on. A peer may then learn only of objects that are reachable
/// from the refs that it can see.
pub fn is_strict(config: &Config) -> Result<bool> {
    config.is_guard_on("packwire.strictwants", false)
}
