//! Writing pkt-lines.
//!
//! Dropping a writer does not send what it has buffered, so every message must end with a flush
//! packet or a call of [`PacketWriter::send`].

use super::{Band, LENGTH_DIGITS, MAX_PACKET, Pace, Sink};
use crate::error::{Error, Result};
use crate::mapped::Frozen;
use crate::trace::PacketTrace;

/// The default size of a pipe, so that the peer can work on one buffer while we fill the next.
const BUFFER_SIZE: usize = 64 << 10;
/// The most that [`PacketWriter::hold`] keeps back. It is more than the response to the largest
/// request that git's HTTP back end accepts by default.
const MAX_HELD: usize = 16 << 20;

/// Writes pkt-lines. They are buffered until [`send`](Self::send), a flush packet, or a full
/// buffer.
pub struct PacketWriter<'a> {
    sink: &'a mut dyn Sink,
    buffer: Vec<u8>,
    pub(super) trace: Option<PacketTrace>,
    lines_on_data_band: bool,
    is_holding: bool,
}

impl<'a> PacketWriter<'a> {
    /// Makes a writer that logs each packet to `trace`, if there is one.
    pub fn new(sink: &'a mut dyn Sink, trace: Option<PacketTrace>) -> Self {
        Self {
            sink,
            buffer: Vec::new(),
            trace,
            lines_on_data_band: false,
            is_holding: false,
        }
    }

    /// Turns `sideband-all` on or off. While it is on, lines of text are sent on the data band.
    pub fn multiplex_lines(&mut self, on: bool) {
        self.lines_on_data_band = on;
    }

    /// While this is on, up to 16 MiB of output is kept back, even at a flush packet. Some web
    /// servers deadlock if a response starts before the request has been read.
    pub fn hold(&mut self, on: bool) {
        self.is_holding = on;
    }

    /// Writes `parts` and an LF as one packet. Fails if they are too long for a packet.
    #[inline(always)]
    pub fn line(&mut self, parts: &[&[u8]]) -> Result<()> {
        self.text_packet(parts, b"\n")
    }

    /// Writes `parts` as one packet, for the few lines that git sends without an LF.
    pub fn line_without_lf(&mut self, parts: &[&[u8]]) -> Result<()> {
        self.text_packet(parts, b"")
    }

    // A listing writes a line for each ref. Inlined, the loops over `parts` are unrolled for it.
    #[inline(always)]
    fn text_packet(&mut self, parts: &[&[u8]], end: &[u8]) -> Result<()> {
        let band_len = usize::from(self.lines_on_data_band);
        let len = band_len + parts.iter().map(|part| part.len()).sum::<usize>() + end.len();

        let start = self.start_packet(len)?;
        if self.lines_on_data_band {
            self.buffer.push(Band::Data as u8);
        }
        for part in parts {
            self.buffer.extend_from_slice(part);
        }
        self.buffer.extend_from_slice(end);
        if let Some(trace) = &self.trace {
            trace.sent(&self.buffer[start..]);
        }
        Ok(())
    }

    /// Sends a fatal error to the peer at once, as an `ERR` line or, with `sideband-all`, on the
    /// error band. A message that is too long for one packet is truncated.
    pub fn error(&mut self, message: &str) -> Result<()> {
        const PREFIX: &[u8] = b"ERR ";
        const MAX_MESSAGE_LEN: usize = MAX_PACKET - LENGTH_DIGITS - PREFIX.len();

        self.is_holding = false;
        let message = &message.as_bytes()[..message.len().min(MAX_MESSAGE_LEN)];
        if self.lines_on_data_band {
            self.frame(Band::Error, message)?;
        } else {
            self.line_without_lf(&[PREFIX, message])?;
        }
        self.send()
    }

    /// Writes a delimiter packet, which separates the sections of a message in protocol version 2.
    pub fn delimiter(&mut self) {
        self.special_packet(b"0001");
    }

    /// Writes a flush packet, and then calls [`send`](Self::send).
    pub fn flush_packet(&mut self) -> Result<()> {
        self.special_packet(b"0000");
        self.send()
    }

    /// Writes the buffered packets to the sink and flushes it, unless they are [held](Self::hold).
    pub fn send(&mut self) -> Result<()> {
        if self.is_holding && self.buffer.len() < MAX_HELD {
            return Ok(());
        }

        let written = self
            .sink
            .write_all(&self.buffer)
            .and_then(|()| self.sink.flush());
        self.buffer.clear();
        written.map_err(Error::Connection)
    }

    pub(super) fn pace(&self) -> Option<Pace> {
        self.sink.pace()
    }

    /// Writes one side-band packet. Pack data is left out of the trace.
    pub(super) fn frame(&mut self, band: Band, payload: &[u8]) -> Result<()> {
        let start = self.start_packet(1 + payload.len())?;
        self.buffer.push(band as u8);
        self.buffer.extend_from_slice(payload);
        if band != Band::Data
            && let Some(trace) = &self.trace
        {
            trace.sent(&self.buffer[start..]);
        }
        Ok(())
    }

    /// Sends an empty side-band packet.
    pub(super) fn keepalive(&mut self) -> Result<()> {
        // With `sideband-all`, an empty packet on the data band would be read as an empty line.
        let band = if self.lines_on_data_band {
            Band::Progress
        } else {
            Band::Data
        };
        self.frame(band, b"")?;
        self.send()
    }

    /// Sends the buffered packets, and returns the underlying stream.
    pub(super) fn unframed(&mut self) -> Result<&mut dyn Sink> {
        self.send()?;
        Ok(self.sink)
    }

    pub(super) fn frozen(&mut self, parts: &[Frozen<'_>]) -> Result<()> {
        self.unframed()?
            .write_frozen(parts)
            .map_err(Error::Connection)
    }

    fn special_packet(&mut self, digits: &[u8; 4]) {
        self.buffer.extend_from_slice(digits);
        if let Some(trace) = &self.trace {
            trace.sent(digits);
        }
    }

    /// Writes the length digits, and returns where the payload starts in the buffer.
    #[inline(always)]
    fn start_packet(&mut self, payload_len: usize) -> Result<usize> {
        let len = LENGTH_DIGITS + payload_len;
        if len > MAX_PACKET {
            return Err(Error::Setup("protocol error: impossibly long line".into()));
        }
        if self.buffer.len() + len > BUFFER_SIZE {
            self.send()?;
        }

        let digits = [12, 8, 4, 0].map(|shift| b"0123456789abcdef"[len >> shift & 15]);
        self.buffer.extend_from_slice(&digits);
        Ok(self.buffer.len())
    }
}
