//! Reads the pkt-lines of a server's response.
//!
//! A server may send `ERR <reason>` in place of any line. Reading a packet turns that, and an early
//! end of the stream, into an error.

use std::io::BufRead;

use packwire_core::text::{Escaped, Quoted};
use packwire_core::trace::PacketTrace;
use packwire_core::wire::{Packet, PacketReader};
use packwire_core::{Error, Result};

use crate::sideband::SidebandReader;

/// A reader of what the server sends next. It fails if a list goes on for longer than any real one.
pub struct Response<'a> {
    reader: PacketReader<'a>,
    trace: Option<PacketTrace>,
}

impl<'a> Response<'a> {
    pub(crate) fn new(input: &'a mut dyn BufRead, trace: Option<PacketTrace>) -> Self {
        let mut reader = PacketReader::new(input, trace.clone());
        reader.limit_message_size();
        Self { reader, trace }
    }

    /// As [`line`](Self::line), but restarts the count that limits a list's length. A ref listing
    /// may be longer than that, and has its own limit.
    pub(crate) fn line_of_listing(&mut self) -> Result<Option<&[u8]>> {
        self.reader.limit_message_size();
        self.line()
    }

    /// Waits for the server, and returns whether it closed the stream without sending more.
    pub(crate) fn at_end(&mut self) -> Result<bool> {
        self.reader.at_end()
    }

    /// The next packet. It is never [`Packet::End`], since the end of the stream is an error here.
    pub fn packet(&mut self) -> Result<Packet<'_>> {
        match self.reader.read()? {
            Packet::End => Err(Error::hung_up()),
            Packet::Line([b'E', b'R', b'R', b' ', reason @ ..]) => Err(remote_error(reason)),
            packet => Ok(packet),
        }
    }

    /// The next line of a list, or `None` at the flush packet that ends the list.
    pub fn line(&mut self) -> Result<Option<&[u8]>> {
        match self.packet()? {
            Packet::Line(line) => Ok(Some(line)),
            Packet::Flush => Ok(None),
            _ => Err(Error::Request(
                "protocol error: expected a line or a flush".into(),
            )),
        }
    }

    /// Calls `read` with the raw bytes that follow, such as a pack. With a side-band these are the
    /// data of band 1, and the server's messages are printed up to the final flush packet.
    pub fn data<T>(
        &mut self,
        has_sideband: bool,
        read: impl FnOnce(&mut dyn BufRead) -> Result<T>,
    ) -> Result<T> {
        if !has_sideband {
            return read(self.reader.unframed());
        }
        let mut sideband = SidebandReader::new(self.reader.unframed());
        let outcome = read(&mut sideband);
        sideband.finish(outcome)
    }

    /// As [`data`](Self::data), for data that is itself made of pkt-lines, such as a push's status
    /// report.
    pub fn inner<T>(
        &mut self,
        has_sideband: bool,
        read: impl FnOnce(Response<'_>) -> Result<T>,
    ) -> Result<T> {
        let trace = self.trace.clone();
        self.data(has_sideband, |input| read(Response::new(input, trace)))
    }

    /// The protocol error for receiving `line` in place of what `expected` describes.
    pub fn unexpected(expected: &str, line: &[u8]) -> Error {
        Error::Request(format!(
            "protocol error: expected {expected}, got {}",
            Quoted(line)
        ))
    }
}

/// The error for an `ERR` line or a message on band 3.
pub(crate) fn remote_error(reason: &[u8]) -> Error {
    Error::Request(format!(
        "remote error: {}",
        Escaped(reason.trim_ascii_end())
    ))
}
