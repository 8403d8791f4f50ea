//! The bound on the work that the patterns of one request can cause.
//!
//! Each match is cheap, but a peer chooses how many patterns are tried on how many paths. The
//! budget grows only with the names that the repository really stores, or that the peer is really
//! sent.

use crate::error::{Error, Result};

/// The steps that every request gets. They take some tenths of a second.
const INITIAL_STEPS: u64 = 1 << 27;
/// Enough to try one name against all the pathspecs of a request, or against a
/// [`PatternList`](super::PatternList) of typical patterns.
const STEPS_PER_NAME: u64 = 1 << 12;

/// The steps of pattern matching that a request has left. A step is about the work of comparing one
/// byte.
pub struct Budget(u64);

impl Default for Budget {
    fn default() -> Self {
        Self::of(INITIAL_STEPS)
    }
}

impl Budget {
    pub(crate) fn of(steps: u64) -> Self {
        Self(steps)
    }

    /// Adds the steps for one more name. Do not call this again for a name that is seen again, as
    /// in a tree that has many paths, unless the name is sent to the peer again.
    #[inline]
    pub fn earn(&mut self) {
        self.0 = self.0.saturating_add(STEPS_PER_NAME);
    }

    /// Charges the fixed cost of handling `path`, whatever is then matched against it.
    #[inline]
    pub fn visit(&mut self, path: &[u8]) -> Result<()> {
        self.spend(32 + path.len() / 4)
    }

    /// Charges `steps`. Fails with [`Error::Request`] if fewer are left.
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
