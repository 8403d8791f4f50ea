//! Where a service's output goes.

use std::io::{self, Write};

use crate::mapped::Frozen;

/// A byte stream that may have a way to send stored packs without copying them.
pub trait Sink: Write + Send {
    /// Writes all of `parts`, in order.
    fn write_frozen(&mut self, parts: &[Frozen<'_>]) -> io::Result<()> {
        parts.iter().try_for_each(|part| self.write_all(part.bytes()))
    }
}

impl Sink for Vec<u8> {}
