//! Where a service's output goes.

use std::io::{self, Write};

use super::Pace;
use crate::mapped::Frozen;

/// A byte stream that may have a way to send stored packs without copying them.
pub trait Sink: Write + Send {
    /// Writes all of `parts`, in order.
    fn write_frozen(&mut self, parts: &[Frozen<'_>]) -> io::Result<()> {
        parts
            .iter()
            .try_for_each(|part| self.write_all(part.bytes()))
    }

    /// How the client at the other end keeps up, in both directions. Without this it is never
    /// made to give way, so a sink that wraps another passes it on.
    fn pace(&self) -> Option<Pace> {
        None
    }
}

impl Sink for Vec<u8> {}
