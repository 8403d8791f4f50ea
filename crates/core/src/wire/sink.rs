//! The trait for the stream that a service writes its output to.

use std::io::{self, Write};

use super::Pace;
use crate::mapped::Frozen;

/// A byte stream to a peer, which may be able to send stored packs without copying them.
pub trait Sink: Write + Send {
    /// Writes all of `parts`, in order.
    fn write_frozen(&mut self, parts: &[Frozen<'_>]) -> io::Result<()> {
        for part in parts {
            self.write_all(part.bytes())?;
        }
        Ok(())
    }

    /// The pace of the client at the other end, in both directions. A client without one is never
    /// evicted, so a sink that wraps another sink must forward this call.
    fn pace(&self) -> Option<Pace> {
        None
    }
}

impl Sink for Vec<u8> {}
