//! Reads a ref listing, which may be huge or, from a hostile server, endless.
//!
//! The lines of a listing of usual size are handed over as they arrive. Lines beyond that are
//! spooled to a temporary file until the flush packet comes. An endless listing is thus rejected
//! before it has used much memory.

use std::fs::File;
use std::io::{self, BufRead, BufReader, Read};
use std::os::unix::fs::FileExt;

use packwire_core::{Error, Result};

use crate::Response;

/// About what a ref takes in memory, apart from its name.
const BYTES_PER_LINE: u64 = 96;

/// Sizes in bytes, where each line counts as its length plus [`BYTES_PER_LINE`].
#[derive(Clone, Copy)]
struct ListingLimits {
    /// Up to this size, lines are handed over as they arrive.
    immediate: u64,
    /// A larger listing is rejected.
    total: u64,
}

/// About a million refs are handled without the spool, and ten million are accepted.
const LIMITS: ListingLimits = ListingLimits {
    immediate: 160 << 20,
    total: 2 << 30,
};

/// Calls `take` with each line up to the flush packet, in order.
pub(crate) fn for_each_line(
    response: Response<'_>,
    take: impl FnMut(&[u8]) -> Result<()>,
) -> Result<()> {
    for_each_line_within(LIMITS, tempfile::tempfile, response, take)
}

fn for_each_line_within(
    limits: ListingLimits,
    new_file: impl Fn() -> io::Result<File>,
    mut response: Response<'_>,
    mut take: impl FnMut(&[u8]) -> Result<()>,
) -> Result<()> {
    let mut size = 0;
    let mut spool = None;
    while let Some(line) = response.line_of_listing()? {
        size += line.len() as u64 + BYTES_PER_LINE;
        if size > limits.total {
            return Err(Error::Request("the server lists too many refs".into()));
        } else if size > limits.immediate {
            spool
                .get_or_insert_with(|| LineSpool::new(new_file().ok()))
                .add(line);
        } else {
            take(line)?;
        }
    }

    match spool {
        Some(spool) => spool.replay(take),
        None => Ok(()),
    }
}

/// Lines kept for later, each after its length in two bytes. If there is no temporary file, or a
/// write to it fails, the remaining lines stay in memory.
struct LineSpool {
    file: Option<File>,
    write_failed: bool,
    /// The number of bytes in the file. They always end at the end of a line.
    written: u64,
    unwritten: Vec<u8>,
}

impl LineSpool {
    const WRITE_SIZE: usize = 256 << 10;

    fn new(file: Option<File>) -> Self {
        Self {
            file,
            write_failed: false,
            written: 0,
            unwritten: Vec::new(),
        }
    }

    fn add(&mut self, line: &[u8]) {
        self.unwritten.extend((line.len() as u16).to_be_bytes());
        self.unwritten.extend_from_slice(line);
        if let Some(file) = &self.file
            && !self.write_failed
            && self.unwritten.len() >= Self::WRITE_SIZE
        {
            self.write_failed = file.write_all_at(&self.unwritten, self.written).is_err();
            if !self.write_failed {
                self.written += self.unwritten.len() as u64;
                self.unwritten.clear();
            }
        }
    }

    /// Calls `take` with each line, in the order added.
    fn replay(self, mut take: impl FnMut(&[u8]) -> Result<()>) -> Result<()> {
        if let Some(file) = self.file
            && self.written > 0
        {
            // The writes were positional, so the file's offset is still zero.
            Self::replay_from(&mut BufReader::new(file.take(self.written)), &mut take)?;
        }
        Self::replay_from(&mut &self.unwritten[..], &mut take)
    }

    fn replay_from(
        lines: &mut dyn BufRead,
        take: &mut impl FnMut(&[u8]) -> Result<()>,
    ) -> Result<()> {
        let unreadable =
            |error| Error::Setup(format!("cannot read back the server's listing: {error}"));
        let mut len = [0; 2];
        let mut line = Vec::new();
        while !lines.fill_buf().map_err(unreadable)?.is_empty() {
            lines.read_exact(&mut len).map_err(unreadable)?;
            line.resize(u16::from_be_bytes(len).into(), 0);
            lines.read_exact(&mut line).map_err(unreadable)?;
            take(&line)?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SMALL: ListingLimits = ListingLimits {
        immediate: 10_000,
        total: 4 << 20,
    };

    fn read(
        count: usize,
        new_file: fn() -> io::Result<File>,
    ) -> (Vec<String>, Vec<String>, Result<()>) {
        let sent = Vec::from_iter(
            (0..count).map(|number| format!("{number:0width$}", width = number % 900)),
        );
        let packets: String = sent
            .iter()
            .map(|line| format!("{:04x}{line}\n", line.len() + 5))
            .collect();
        let input = packets + "0000";
        let mut taken = Vec::new();
        let outcome = for_each_line_within(
            SMALL,
            new_file,
            Response::new(&mut input.as_bytes(), None),
            |line| {
                taken.push(String::from_utf8_lossy(line).into_owned());
                Ok(())
            },
        );
        (sent, taken, outcome)
    }

    #[test]
    fn a_long_listing_is_complete_even_without_a_usable_file() {
        let unwritable = || File::open("/dev/null");
        for new_file in [tempfile::tempfile, unwritable, || {
            Err(io::ErrorKind::NotFound.into())
        }] {
            let (sent, taken, outcome) = read(5000, new_file);
            assert!(outcome.is_ok() && taken == sent);
        }
    }

    #[test]
    fn an_oversized_listing_is_rejected_with_few_lines_in_memory() {
        let (_, taken, outcome) = read(10_000, tempfile::tempfile);
        assert_eq!(
            outcome.unwrap_err().to_string(),
            "the server lists too many refs"
        );
        assert_eq!(taken.len(), 75);
    }
}
