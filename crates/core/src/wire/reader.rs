//! Reading pkt-lines.

use std::io::{self, BufRead, ErrorKind};

use super::MAX_PACKET;
use crate::error::{Error, Result};
use crate::text::Escaped;
use crate::trace::PacketTrace;

/// A `want` and a `shallow` for each of a million refs, and a `have` for each of two million commits.
const MAX_LIST_PACKETS: u64 = 1 << 22;
/// Enough for those lines under SHA-256.
const MAX_LIST_BYTES: u64 = 320 << 20;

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
    packets: u64,
    bytes: u64,
    is_limited: bool,
}

impl<'a> PacketReader<'a> {
    pub fn new(input: &'a mut dyn BufRead, trace: Option<PacketTrace>) -> Self {
        Self {
            input,
            payload: Vec::new(),
            trace,
            packets: 0,
            bytes: 0,
            is_limited: false,
        }
    }

    /// Starts to count anew, and fails once the peer has sent more than any real list holds.
    pub fn expect_an_end(&mut self) {
        self.packets = 0;
        self.bytes = 0;
        self.is_limited = true;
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
        let digits = self.read_digits().map_err(Error::Connection)?;
        let length = parse_length(digits)?;
        self.packets = self.packets + 1;
        self.bytes = self.bytes + length as u64;
        if self.is_limited && (self.packets > MAX_LIST_PACKETS || self.bytes > MAX_LIST_BYTES) {
            let mib = MAX_LIST_BYTES >> 20;
            return Err(Error::Request(format!(
                "a message may have at most {MAX_LIST_PACKETS} lines, in {mib} MiB"
            )));
        }
        let packet = match length {
            0 => Packet::Flush,
            1 => Packet::Delimiter,
            2 => Packet::ResponseEnd,
            length @ 4..=MAX_PACKET => {
                self.payload.resize(length - 4, 0);
                self.input
                    .read_exact(&mut self.payload)
                    .map_err(Error::Connection)?;
                Packet::Line(self.payload.strip_suffix(b"\n").unwrap_or(&self.payload))
            }
            length => {
                return Err(Error::Request(format!(
                    "protocol error: bad line length {length}"
                )));
            }
        };
        if let Some(trace) = &self.trace {
            trace.received(if let Packet::Line(line) = packet {
                line
            } else {
                &digits
            });
        }
        Ok(packet)
    }

    fn read_digits(&mut self) -> io::Result<[u8; 4]> {
        // They are nearly always in the buffer, and a call to copy them costs more than the copy.
        if let Some(&digits) = self.input.fill_buf()?.first_chunk() {
            self.input.consume(digits.len());
            return Ok(digits);
        }
        let mut digits = [0; 4];
        self.input.read_exact(&mut digits).map(|()| digits)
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
        .try_fold(0, |length, &digit| {
            Some(length * 16 + char::from(digit).to_digit(16)? as usize)
        })
        .ok_or_else(|| {
            Error::Request(format!(
                "protocol error: bad line length character: {}",
                Escaped(&digits)
            ))
        })
}
