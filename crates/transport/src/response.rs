//! A server's packets, any of which may be an `ERR` line.

use std::io::BufRead;

use packwire_core::text::{Escaped, Quoted};
use packwire_core::trace::PacketTrace;
use packwire_core::wire::{Packet, PacketReader};
use packwire_core::{Error, Result};

use crate::bands::Bands;

pub struct Response<'a> {
    reader: PacketReader<'a>,
    trace: Option<PacketTrace>,
}

impl<'a> Response<'a> {
    pub(crate) fn new(input: &'a mut dyn BufRead, trace: Option<PacketTrace>) -> Self {
        let mut reader = PacketReader::new(input, trace.clone());
        reader.expect_an_end();
        Self { reader, trace }
    }

    /// A listing has a limit of its own.
    pub(crate) fn line_of_listing(&mut self) -> Result<Option<&[u8]>> {
        self.reader.expect_an_end();
        self.line()
    }

    pub(crate) fn at_end(&mut self) -> Result<bool> {
        self.reader.at_end()
    }

    /// Never [`Packet::End`]: a server does not get to stop without a word.
    pub fn packet(&mut self) -> Result<Packet<'_>> {
        match self.reader.read()? {
            Packet::End => Err(Error::hung_up()),
            Packet::Line([b'E', b'R', b'R', b' ', reason @ ..]) => Err(remote_error(reason)),
            packet => Ok(packet),
        }
    }

    /// The next line of a list, or `None` at the flush that ends it.
    pub fn line(&mut self) -> Result<Option<&[u8]>> {
        match self.packet()? {
            Packet::Line(line) => Ok(Some(line)),
            Packet::Flush => Ok(None),
            _ => Err(Error::Request(
                "protocol error: expected a line or a flush".into(),
            )),
        }
    }

    /// Gives `read` the bytes that follow. With a side-band those are band 1, and the server's
    /// messages are shown up to its last.
    pub fn data<T>(
        &mut self,
        has_bands: bool,
        read: impl FnOnce(&mut dyn BufRead) -> Result<T>,
    ) -> Result<T> {
        if !has_bands {
            return read(self.reader.unframed());
        }
        let mut bands = Bands::new(self.reader.unframed());
        let outcome = read(&mut bands);
        bands.finish(outcome)
    }

    /// As [`data`](Self::data), where the bytes are packets again.
    pub fn inner<T>(
        &mut self,
        has_bands: bool,
        read: impl FnOnce(Response<'_>) -> Result<T>,
    ) -> Result<T> {
        let trace = self.trace.clone();
        self.data(has_bands, |input| read(Response::new(input, trace)))
    }

    /// The error for a line that does not belong where it came.
    pub fn unexpected(expected: &str, line: &[u8]) -> Error {
        Error::Request(format!(
            "protocol error: expected {expected}, got {}",
            Quoted(line)
        ))
    }
}

pub(crate) fn remote_error(reason: &[u8]) -> Error {
    Error::Request(format!(
        "remote error: {}",
        Escaped(reason.trim_ascii_end())
    ))
}
