//! Inflating and deflating zlib streams, with state that is reused from one object to the next.
//!
//! A declared size may come from a peer. So memory is allocated only as the data really appears,
//! and the real size must turn out to be the declared one.

mod short;

use zlib_rs::{Deflate, DeflateFlush, Inflate, InflateFlush, Status};

use crate::error::{Error, Result};

const WINDOW_BITS: u8 = 15;
/// The spare room to leave after the expected output, because the fast inflate loop stops this far
/// from the end of its buffer.
pub(crate) const SLACK: u64 = 320;
/// Above this size, `zlib-rs` is as fast as [`short`].
const MAX_SHORT: u64 = 32 << 10;

pub(crate) struct Inflater {
    state: Inflate,
    finished: bool,
    short: short::ShortInflater,
}

impl Inflater {
    pub(crate) fn new() -> Self {
        Self {
            state: Inflate::new(true, WINDOW_BITS),
            finished: false,
            short: short::ShortInflater::default(),
        }
    }

    /// Prepares for a new stream.
    pub(crate) fn restart(&mut self) {
        self.state.reset(true);
        self.finished = false;
    }

    /// Whether the end of the current stream has been reached.
    pub(crate) fn is_finished(&self) -> bool {
        self.finished
    }

    /// The number of input bytes that the current stream has consumed.
    pub(crate) fn used(&self) -> u64 {
        self.state.total_in()
    }

    /// Inflates as much of `input` as fits in `out`, advances `input`, and returns the number of
    /// bytes written. Fails if it can make no progress.
    pub(crate) fn step(&mut self, input: &mut &[u8], out: &mut [u8]) -> Result<usize> {
        // The library counts each call in 32 bits.
        const MAX_PER_CALL: usize = 1 << 30;
        let in_before = self.state.total_in();
        let out_before = self.state.total_out();
        let room = out.len().min(MAX_PER_CALL);
        let status = self
            .state
            .decompress(
                &input[..input.len().min(MAX_PER_CALL)],
                &mut out[..room],
                InflateFlush::Finish,
            )
            .map_err(|error| Error::corrupt(format!("inflate: {}", error.as_str())))?;

        let used = self.state.total_in() - in_before;
        let produced = self.state.total_out() - out_before;
        *input = &input[used as usize..];
        self.finished = status == Status::StreamEnd;
        if !self.finished && used == 0 && produced == 0 {
            return Err(Error::corrupt("inflate: the data is cut short"));
        }
        Ok(produced as usize)
    }

    /// Fills `out` from `input`, and returns how much it wrote. That is less than the whole
    /// only at the end of the stream.
    pub(crate) fn fill(&mut self, input: &mut &[u8], out: &mut [u8]) -> Result<usize> {
        let mut written = 0;
        while !self.finished && written < out.len() {
            written += self.step(input, &mut out[written..])?;
        }
        Ok(written)
    }

    /// Tries to inflate a whole short stream from the start of `input`, and returns the number of
    /// bytes written. `None` does not mean that the stream is corrupt: it must then be read in
    /// steps.
    pub(crate) fn at_once(&mut self, input: &mut &[u8], out: &mut [u8]) -> Option<usize> {
        if out.len() as u64 > MAX_SHORT + SLACK {
            return None;
        }
        self.short.decode(input, out)
    }

    /// Inflates one whole stream, which must hold `size` bytes, into `out`.
    pub(crate) fn inflate(&mut self, input: &[u8], size: u64, out: &mut Vec<u8>) -> Result<()> {
        if size <= MAX_SHORT {
            out.resize((size + SLACK) as usize, 0);
            let mut unread = input;
            if let Some(produced) = self.at_once(&mut unread, out) {
                out.truncate(produced);
                return check_size(produced as u64, size);
            }
        }

        self.restart();
        out.clear();
        self.finish(input, size, out)
    }

    /// Appends the rest of the stream to `out`, which must then hold `size` bytes.
    pub(crate) fn finish(&mut self, mut input: &[u8], size: u64, out: &mut Vec<u8>) -> Result<()> {
        // The declared size may be false. So the buffer grows by at most this much, or by as much
        // as has been inflated so far.
        const FIRST_STEP: u64 = 1 << 20;
        while !self.finished && out.len() as u64 <= size {
            let start = out.len();
            let remaining = size - start as u64;
            let max_step = FIRST_STEP.max(start as u64);
            let step = (remaining.min(max_step) + SLACK) as usize;
            out.try_reserve_exact(step)
                .map_err(|_| Error::corrupt("the object does not fit in memory"))?;
            out.resize(start + step, 0);
            let produced = self.fill(&mut input, &mut out[start..])?;
            out.truncate(start + produced);
        }
        check_size(out.len() as u64, size)
    }

    /// Passes the rest of the stream, which must be `size` bytes, to `consume` in pieces.
    pub(crate) fn stream(
        &mut self,
        mut input: &[u8],
        size: u64,
        consume: &mut dyn FnMut(&[u8]) -> Result<()>,
    ) -> Result<()> {
        const MAX_PIECE: u64 = 128 << 10;
        // The extra byte shows whether the stream is longer than declared.
        let mut piece = vec![0; size.saturating_add(1).min(MAX_PIECE) as usize];
        let mut total = 0;
        while !self.finished && total <= size {
            let produced = self.fill(&mut input, &mut piece)?;
            total += produced as u64;
            consume(&piece[..produced])?;
        }
        check_size(total, size)
    }
}

pub(crate) fn check_size(actual: u64, declared: u64) -> Result<()> {
    if actual == declared {
        Ok(())
    } else {
        Err(Error::corrupt("its size is not the declared one"))
    }
}

pub(crate) struct Deflater(Deflate);

impl Deflater {
    /// `level` is 0 to 9, or -1 for the default.
    pub(crate) fn new(level: i32) -> Self {
        Self(Deflate::new(level, true, WINDOW_BITS))
    }

    /// Appends `data` to `out` as one whole stream.
    pub(crate) fn deflate(&mut self, data: &[u8], out: &mut Vec<u8>) {
        self.restart();
        self.feed(data, true, out);
    }

    pub(crate) fn restart(&mut self) {
        self.0.reset();
    }

    /// Adds `data` to the stream, and ends it if this is the `last` piece.
    pub(crate) fn feed(&mut self, mut data: &[u8], last: bool, out: &mut Vec<u8>) {
        const MAX_PER_CALL: usize = 1 << 20;
        while last || !data.is_empty() {
            let piece = &data[..data.len().min(MAX_PER_CALL)];
            let flush = if last && piece.len() == data.len() {
                DeflateFlush::Finish
            } else {
                DeflateFlush::NoFlush
            };
            let start = out.len();
            let in_before = self.0.total_in();
            let out_before = self.0.total_out();
            out.resize(start + piece.len() / 2 + 4096, 0);
            let status = self
                .0
                .compress(piece, &mut out[start..], flush)
                .expect("deflate accepts any input");

            data = &data[(self.0.total_in() - in_before) as usize..];
            out.truncate(start + (self.0.total_out() - out_before) as usize);
            if status == Status::StreamEnd {
                break;
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_declared_size_must_be_the_real_one() {
        let data: Vec<u8> = (0..3_000_000u32)
            .map(|number| (number % 253) as u8)
            .collect();
        let mut packed = Vec::new();
        let mut out = Vec::new();
        Deflater::new(1).deflate(&data, &mut packed);
        let mut inflater = Inflater::new();
        for wrong in [0, 2_999_999, 3_000_001, u64::MAX] {
            assert!(inflater.inflate(&packed, wrong, &mut out).is_err());
            assert!(out.capacity() < 3 * data.len());
        }
        assert!(
            inflater
                .inflate(&packed[..packed.len() - 1], 3_000_000, &mut out)
                .is_err()
        );
        inflater.inflate(&packed, 3_000_000, &mut out).unwrap();
        assert!(out == data);
    }
}
