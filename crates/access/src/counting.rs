//! Counting the bytes of a conversation.

use std::io::{self, BufRead, Read, Write};

use packwire_core::wire::{Frozen, Pace, Sink};

pub(crate) struct Counted<S> {
    stream: S,
    pub(crate) bytes: u64,
}

impl<S> Counted<S> {
    pub(crate) fn new(stream: S) -> Self {
        Self { stream, bytes: 0 }
    }
}

impl<S: Read> Read for Counted<S> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.stream
            .read(buffer)
            .inspect(|&count| self.bytes += count as u64)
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
        self.stream
            .write(bytes)
            .inspect(|&count| self.bytes += count as u64)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.stream.flush()
    }
}

impl Sink for Counted<&mut dyn Sink> {
    fn write_frozen(&mut self, parts: &[Frozen<'_>]) -> io::Result<()> {
        self.stream.write_frozen(parts)?;
        self.bytes += parts
            .iter()
            .map(|part| part.bytes().len() as u64)
            .sum::<u64>();
        Ok(())
    }

    fn pace(&self) -> Option<Pace> {
        self.stream.pace()
    }
}
