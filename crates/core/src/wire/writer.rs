//! Writing pkt-lines.

use super::{Band, MAX_PACKET, Pace, Sink};
use crate::error::{Error, Result};
use crate::mapped::Frozen;
use crate::trace::PacketTrace;

/// The size of a pipe: the reader can work on one buffer while we fill the next.
const BUFFER_SIZE: usize = 64 << 10;
/// Above the answer to the largest request that git's HTTP back end accepts by default.
const MAX_HELD: usize = 16 << 20;

/// Buffers packets until [`send`](Self::send), a flush packet, or a full buffer.
pub struct PacketWriter<'a> {
    sink: &'a mut dyn Sink,
    buffer: Vec<u8>,
    pub(super) trace: Option<PacketTrace>,
    lines_on_data_band: bool,
    holding: bool,
}

impl<'a> PacketWriter<'a> {
    pub fn new(sink: &'a mut dyn Sink, trace: Option<PacketTrace>) -> Self {
        Self {
            sink,
            buffer: Vec::new(),
            trace,
            lines_on_data_band: false,
            holding: false,
        }
    }

    /// Turns `sideband-all` on or off: whether lines of text travel on band 1 too.
    pub fn multiplex_lines(&mut self, on: bool) {
        self.lines_on_data_band = on;
    }

    /// While on, answers are kept back. Some web servers deadlock if a response starts
    /// before the request has been read.
    pub fn hold(&mut self, on: bool) {
        self.holding = on;
    }

    /// Writes `parts` and an LF as one packet.
    #[inline]
    pub fn line(&mut self, parts: &[&[u8]]) -> Result<()> {
        self.text_packet(parts, b"\n")
    }

    /// Writes `parts` as one packet, for the few answers that git sends without an LF.
    pub fn line_without_lf(&mut self, parts: &[&[u8]]) -> Result<()> {
        self.text_packet(parts, b"")
    }

    #[inline]
    fn text_packet(&mut self, parts: &[&[u8]], end: &[u8]) -> Result<()> {
        let band: &[u8] = if self.lines_on_data_band {
            &[Band::Data as u8]
        } else {
            &[]
        };
        let len = band.len() + parts.iter().map(|part| part.len()).sum::<usize>() + end.len();
        let start = self.start_packet(len)?;
        self.buffer.extend_from_slice(band);
        for part in parts {
            self.buffer.extend_from_slice(part);
        }
        self.buffer.extend_from_slice(end);
        if let Some(trace) = &self.trace {
            trace.sent(&self.buffer[start..]);
        }
        Ok(())
    }

    /// Tells the peer why the conversation ends here.
    pub fn error(&mut self, message: &str) -> Result<()> {
        self.holding = false;
        let message = &message.as_bytes()[..message.len().min(MAX_PACKET - 8)];
        if self.lines_on_data_band {
            self.frame(Band::Error, message)?;
        } else {
            self.line_without_lf(&[b"ERR ", message])?;
        }
        self.send()
    }

    pub fn delimiter(&mut self) {
        self.marker(b"0001");
    }

    /// Writes a flush packet, and sends everything.
    pub fn flush_packet(&mut self) -> Result<()> {
        self.marker(b"0000");
        self.send()
    }

    pub fn send(&mut self) -> Result<()> {
        if self.holding && self.buffer.len() < MAX_HELD {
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

    pub(super) fn frame(&mut self, band: Band, payload: &[u8]) -> Result<()> {
        let start = self.start_packet(1 + payload.len())?;
        self.buffer.push(band as u8);
        self.buffer.extend_from_slice(payload);
        if let Some(trace) = self.trace.as_ref().filter(|_| band != Band::Data) {
            trace.sent(&self.buffer[start..]);
        }
        Ok(())
    }

    /// An empty frame. Where lines use band 1, an empty one there would be read as a line.
    pub(super) fn keepalive(&mut self) -> Result<()> {
        self.frame(
            if self.lines_on_data_band {
                Band::Progress
            } else {
                Band::Data
            },
            b"",
        )?;
        self.send()
    }

    /// Gives the stream itself, after what is buffered has gone out.
    pub(super) fn unframed(&mut self) -> Result<&mut dyn Sink> {
        self.send()?;
        Ok(self.sink)
    }

    pub(super) fn frozen(&mut self, parts: &[Frozen<'_>]) -> Result<()> {
        self.unframed()?
            .write_frozen(parts)
            .map_err(Error::Connection)
    }

    fn marker(&mut self, digits: &[u8; 4]) {
        self.buffer.extend_from_slice(digits);
        if let Some(trace) = &self.trace {
            trace.sent(digits);
        }
    }

    /// Writes the length, and returns where the payload starts in the buffer.
    #[inline]
    fn start_packet(&mut self, payload_len: usize) -> Result<usize> {
        let len = payload_len + 4;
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
