//! The bound on the work that a request's patterns can cause.
//!
//! Each match is cheap, but a peer chooses how many patterns meet how many paths. The work that
//! is allowed grows only with what the repository really holds, or the peer is really sent.

use crate::error::{Error, Result};

/// Some tenths of a second.
const FREE_STEPS: u64 = 1 << 27;
/// Enough for all the pathspecs of a request, or for a list of usual patterns, which is indexed.
const STEPS_PER_NAME: u64 = 1 << 12;

/// The steps that are left. A step is about the work of comparing one byte.
pub struct Budget(u64);

impl Default for Budget {
    fn default() -> Self {
        Self::of(FREE_STEPS)
    }
}

impl Budget {
    pub(crate) fn of(steps: u64) -> Self {
        Self(steps)
    }

    /// Allows for one more name. A name that is met again, as a tree is that has many paths, must
    /// not be counted again unless it is sent.
    #[inline]
    pub fn earn(&mut self) {
        self.0 = self.0.saturating_add(STEPS_PER_NAME);
    }

    /// Pays for coming to a path, whatever is then matched against it.
    #[inline]
    pub fn visit(&mut self, path: &[u8]) -> Result<()> {
        self.spend(32 + path.len() / 4)
    }

    #[inline]
    pub fn spend(&mut self, steps: usize) -> Result<()> {
        self.0 = self.0.checked_sub(steps as u64).ok_or_else(exhausted)?;
        Ok(())
    }
}

#[cold]
fn exhausted() -> Error {
    Error::Request("matching these patterns against these paths takes too much work".into())
}
