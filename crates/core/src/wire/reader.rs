//! Reading pkt-lines.
//!
//! The reader consumes exactly one packet at a time, so a pack that follows the packets can be read
//! from the same stream.

use std::io::{self, BufRead, ErrorKind};

use super::{LENGTH_DIGITS, MAX_PACKET};
use crate::error::{Error, Result};
use crate::text::Escaped;
use crate::trace::PacketTrace;

/// Enough for a `want` and a `shallow` for each of a million refs, and a `have` for each of two
/// million commits.
const MAX_LIST_PACKETS: u64 = 1 << 22;
/// Enough for that many lines with SHA-256 ids.
const MAX_LIST_BYTES: u64 = 320 << 20;

/// One pkt-line, or the end of the stream.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Packet<'a> {
    /// A line of text, without its optional LF.
    Line(&'a [u8]),
    /// A flush packet (`0000`), which ends a message.
    Flush,
    /// A delimiter packet (`0001`), which separates the sections of a message in protocol version
    /// 2.
    Delimiter,
    /// A response-end packet (`0002`), which ends a response of stateless RPC in protocol version
    /// 2.
    ResponseEnd,
    /// The peer closed the stream between two packets.
    End,
}

/// Reads pkt-lines from a buffered stream.
pub struct PacketReader<'a> {
    input: &'a mut dyn BufRead,
    payload: Vec<u8>,
    trace: Option<PacketTrace>,
    /// The packets and bytes read since the last call of `limit_message_size`.
    packets: u64,
    bytes: u64,
    is_limited: bool,
}

impl<'a> PacketReader<'a> {
    /// Makes a reader that logs each packet to `trace`, if there is one.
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

    /// Limits the number and the total size of the packets from here on, so that a peer cannot send
    /// an endless list. The limits are above what any real list needs. Each call restarts the
    /// count.
    pub fn limit_message_size(&mut self) {
        self.packets = 0;
        self.bytes = 0;
        self.is_limited = true;
    }

    /// The former name of [`limit_message_size`](Self::limit_message_size).
    #[deprecated(note = "renamed to `limit_message_size`")]
    pub fn expect_an_end(&mut self) {
        self.limit_message_size()
    }

    /// Waits until the peer sends something or closes the stream, and returns whether it closed it.
    pub fn at_end(&mut self) -> Result<bool> {
        loop {
            match self.input.fill_buf() {
                Ok(available) => return Ok(available.is_empty()),
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) => return Err(Error::Connection(error)),
            }
        }
    }

    /// Reads the next packet. A bad length is an [`Error::Request`], and a stream that ends inside
    /// a packet is an [`Error::Connection`].
    pub fn read(&mut self) -> Result<Packet<'_>> {
        if self.at_end()? {
            return Ok(Packet::End);
        }
        let digits = self.read_digits().map_err(Error::Connection)?;
        let length = parse_length(digits)?;

        self.packets += 1;
        self.bytes += length as u64;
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
            LENGTH_DIGITS..=MAX_PACKET => {
                self.payload.resize(length - LENGTH_DIGITS, 0);
                self.input
                    .read_exact(&mut self.payload)
                    .map_err(Error::Connection)?;
                Packet::Line(self.payload.strip_suffix(b"\n").unwrap_or(&self.payload))
            }
            _ => {
                return Err(Error::Request(format!(
                    "protocol error: bad line length {length}"
                )));
            }
        };

        if let Some(trace) = &self.trace {
            match packet {
                Packet::Line(line) => trace.received(line),
                _ => trace.received(&digits),
            }
        }
        Ok(packet)
    }

    fn read_digits(&mut self) -> io::Result<[u8; 4]> {
        // The digits are nearly always in the buffer, where calling `read_exact` would cost more
        // than the copy itself.
        if let Some(&digits) = self.input.fill_buf()?.first_chunk() {
            self.input.consume(digits.len());
            return Ok(digits);
        }

        let mut digits = [0; 4];
        self.input.read_exact(&mut digits)?;
        Ok(digits)
    }

    /// The payload of the last line exactly as it arrived, with its LF if it had one.
    pub fn last_payload(&self) -> &[u8] {
        &self.payload
    }

    /// The underlying stream, for reading a pack that follows the packets.
    pub fn unframed(&mut self) -> &mut dyn BufRead {
        self.input
    }

    /// Reads the next line of a list that must end with a flush packet. Returns `None` at that
    /// flush. `list` names the list in the error for any other special packet.
    pub fn line_before_flush(&mut self, list: &str) -> Result<Option<&[u8]>> {
        match self.read()? {
            Packet::Line(line) => Ok(Some(line)),
            Packet::Flush => Ok(None),
            Packet::End => Err(Error::hung_up()),
            _ => Err(Error::Request(format!("expected flush after {list}"))),
        }
    }
}

fn parse_length(digits: [u8; LENGTH_DIGITS]) -> Result<usize> {
    let mut length = 0;
    for digit in digits {
        let Some(value) = char::from(digit).to_digit(16) else {
            return Err(Error::Request(format!(
                "protocol error: bad line length character: {}",
                Escaped(&digits)
            )));
        };
        length = length * 16 + value as usize;
    }
    Ok(length)
}
