//! Counts the bytes that a service reads and writes, for the audit log.

use std::io::{self, BufRead, Read, Write};

use packwire_core::wire::{Frozen, Pace, Sink};

/// A stream that passes everything on to `stream`, and adds it up in `bytes`.
pub(super) struct Counted<S> {
    stream: S,
    pub(super) bytes: u64,
}

impl<S> Counted<S> {
    pub(super) fn new(stream: S) -> Self {
        Self { stream, bytes: 0 }
    }
}

impl<S: Read> Read for Counted<S> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.stream.read(buffer)?;
        self.bytes += count as u64;
        Ok(count)
    }
}

impl<S: BufRead> BufRead for Counted<S> {
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        self.stream.fill_buf()
    }

    fn consume(&mut self, count: usize) {
        self.bytes += count as u64;
        self.stream.consume(count);
    }
}

impl<S: Write> Write for Counted<S> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let count = self.stream.write(bytes)?;
        self.bytes += count as u64;
        Ok(count)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.stream.flush()
    }
}

impl Sink for Counted<&mut dyn Sink> {
    fn write_frozen(&mut self, parts: &[Frozen<'_>]) -> io::Result<()> {
        self.stream.write_frozen(parts)?;
        for part in parts {
            self.bytes += part.bytes().len() as u64;
        }
        Ok(())
    }

    fn pace(&self) -> Option<Pace> {
        self.stream.pace()
    }
}
