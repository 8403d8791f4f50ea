//! Reading pkt-lines.

use std::io::{BufRead, ErrorKind};

use super::MAX_PACKET;
use crate::error::{Error, Result};
use crate::text::Escaped;
use crate::trace::PacketTrace;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Packet<'a> {
    /// A line of text, without its optional LF.
    Line(&'a [u8]),
    Flush,
    Delimiter,
    ResponseEnd,
    /// The peer closed the stream between two packets.
    End,
}

pub struct PacketReader<'a> {
    input: &'a mut dyn BufRead,
    payload: Vec<u8>,
    trace: Option<PacketTrace>,
}

impl<'a> PacketReader<'a> {
    pub fn new(input: &'a mut dyn BufRead, trace: Option<PacketTrace>) -> Self {
        Self { input, payload: Vec::new(), trace }
    }

    /// Waits for the peer to send something or to close the stream.
    pub fn at_end(&mut self) -> Result<bool> {
        loop {
            match self.input.fill_buf() {
                Ok(available) => return Ok(available.is_empty()),
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) => return Err(Error::Connection(error)),
            }
        }
    }

    pub fn read(&mut self) -> Result<Packet<'_>> {
        if self.at_end()? {
            return Ok(Packet::End);
        }
        let mut digits = [0; 4];
        self.input.read_exact(&mut digits).map_err(Error::Connection)?;
        let packet = match parse_length(digits)? {
            0 => Packet::Flush,
            1 => Packet::Delimiter,
            2 => Packet::ResponseEnd,
            length @ 4..=MAX_PACKET => {
                self.payload.resize(length - 4, 0);
                self.input.read_exact(&mut self.payload).map_err(Error::Connection)?;
                Packet::Line(self.payload.strip_suffix(b"\n").unwrap_or(&self.payload))
            }
            length => return Err(Error::Request(format!("protocol error: bad line length {length}"))),
        };
        if let Some(trace) = &self.trace {
            trace.received(if let Packet::Line(line) = packet { line } else { &digits });
        }
        Ok(packet)
    }

    /// The last line exactly as it came, with its LF if it had one.
    pub fn last_payload(&self) -> &[u8] {
        &self.payload
    }

    /// The stream itself, for a pack that follows the packets.
    pub fn unframed(&mut self) -> &mut dyn BufRead {
        self.input
    }

    /// The next line of a list that a flush must end, or `None` at that flush.
    pub fn line_before_flush(&mut self, list: &str) -> Result<Option<&[u8]>> {
        match self.read()? {
            Packet::Line(line) => Ok(Some(line)),
            Packet::Flush => Ok(None),
            Packet::End => Err(Error::hung_up()),
            _ => Err(Error::Request(format!("expected flush after {list}"))),
        }
    }
}

fn parse_length(digits: [u8; 4]) -> Result<usize> {
    digits
        .iter()
        .try_fold(0, |length, &digit| Some(length * 16 + char::from(digit).to_digit(16)? as usize))
        .ok_or_else(|| Error::Request(format!("protocol error: bad line length character: {}", Escaped(&digits))))
}
