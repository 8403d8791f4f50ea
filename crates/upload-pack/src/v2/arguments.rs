//! The arguments of a version 2 command: the lines between the delimiter and the flush packet.

use packwire_core::Result;
use packwire_core::wire::PacketReader;

pub(super) struct CommandArguments<'c, 'i> {
    /// `None` if the request ended without a delimiter, and so has no arguments.
    reader: Option<&'c mut PacketReader<'i>>,
    /// What errors call these lines.
    description: String,
}

impl<'c, 'i> CommandArguments<'c, 'i> {
    pub(super) fn new(command: &str, reader: Option<&'c mut PacketReader<'i>>) -> Self {
        Self {
            reader,
            description: format!("{command} arguments"),
        }
    }

    /// Returns the next argument, or `None` at the flush packet.
    pub(super) fn next(&mut self) -> Result<Option<&[u8]>> {
        match &mut self.reader {
            Some(reader) => reader.line_before_flush(&self.description),
            None => Ok(None),
        }
    }
}
