//! The statistics of a pack that has been sent.

use std::fmt;

/// How a pack was made. It is displayed as the `Total ...` line of `git pack-objects`, which users
/// see and scripts match.
#[derive(Clone, Copy, Debug, Default)]
pub struct PackSummary {
    pub(super) objects: u32,
    pub(super) deltas: u32,
    /// Entries that were copied one by one from a stored pack, or that came from the pack cache.
    pub(super) reused: u32,
    pub(super) reused_deltas: u32,
    /// Objects that were sent as part of one whole stored pack.
    pub(super) pack_reused: u32,
}

impl PackSummary {
    /// The number of objects in the pack.
    pub fn objects(&self) -> u32 {
        self.objects
    }
}

impl fmt::Display for PackSummary {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self {
            objects,
            deltas,
            reused,
            reused_deltas,
            pack_reused,
        } = self;
        let packs = if *pack_reused > 0 { 1 } else { 0 };
        write!(
            f,
            "Total {objects} (delta {deltas}), reused {reused} (delta {reused_deltas}), pack-reused {pack_reused} (from {packs})"
        )
    }
}
