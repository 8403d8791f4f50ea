//! A read buffer that starts small, and grows once a read has filled it.
//!
//! Zeroing a full-size buffer at the start would take a twentieth of the time of a ref listing.

use std::io::{self, BufRead, Read};

const FIRST_SIZE: usize = 2 << 10;
/// The default capacity of a pipe.
const FULL_SIZE: usize = 64 << 10;

/// A buffered reader whose unread bytes are `buffer[start..end]`.
// `start.ld` finds this type's code by the word `Input` in its name.
pub(super) struct GrowingInput<R> {
    source: R,
    buffer: Vec<u8>,
    start: usize,
    end: usize,
}

impl<R> GrowingInput<R> {
    pub(super) fn new(source: R) -> Self {
        Self {
            source,
            buffer: vec![0; FIRST_SIZE],
            start: 0,
            end: 0,
        }
    }
}

impl<R: Read> BufRead for GrowingInput<R> {
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        if self.start == self.end {
            if self.end == self.buffer.len() {
                self.buffer.resize(FULL_SIZE, 0);
            }
            // The positions change only after the read has succeeded. Otherwise a retry after an
            // error would deliver the old bytes again.
            let count = self.source.read(&mut self.buffer)?;
            self.start = 0;
            self.end = count;
        }
        Ok(&self.buffer[self.start..self.end])
    }

    fn consume(&mut self, count: usize) {
        self.start += count;
    }
}

impl<R: Read> Read for GrowingInput<R> {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        let count = self.fill_buf()?.read(out)?;
        self.consume(count);
        Ok(count)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Fails on the first read, and is empty after that.
    struct InterruptedOnce(bool);

    impl Read for InterruptedOnce {
        fn read(&mut self, _: &mut [u8]) -> io::Result<usize> {
            if self.0 {
                return Ok(0);
            }
            self.0 = true;
            Err(io::ErrorKind::Interrupted.into())
        }
    }

    #[test]
    fn a_failed_read_does_not_repeat_earlier_bytes() {
        let source = b"one ".chain(InterruptedOnce(false)).chain(&b"two"[..]);
        let mut text = String::new();
        GrowingInput::new(source).read_to_string(&mut text).unwrap();
        assert_eq!(text, "one two");
    }
}
