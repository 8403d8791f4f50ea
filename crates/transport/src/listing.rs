//! The lines of a server's listing, which may be very many, or never end.
//!
//! What is beyond any usual listing waits in a file until the end has come, so that an endless one
//! is refused in little memory.

use std::fs::File;
use std::io::{self, BufRead, BufReader, Read};
use std::os::unix::fs::FileExt;

use packwire_core::{Error, Result};

use crate::Response;

/// About what a ref takes in memory, apart from its name.
const BYTES_PER_LINE: u64 = 96;

/// In bytes, with `BYTES_PER_LINE` for each line.
#[derive(Clone, Copy)]
struct Limits {
    at_once: u64,
    total: u64,
}

/// A million refs are taken as they come, and ten million fit.
const LIMITS: Limits = Limits {
    at_once: 160 << 20,
    total: 2 << 30,
};

/// Shows `take` each line up to the flush.
pub(crate) fn for_each_line(
    response: Response<'_>,
    take: impl FnMut(&[u8]) -> Result<()>,
) -> Result<()> {
    within(LIMITS, tempfile::tempfile, response, take)
}

fn within(
    limits: Limits,
    new_file: impl Fn() -> io::Result<File>,
    mut response: Response<'_>,
    mut take: impl FnMut(&[u8]) -> Result<()>,
) -> Result<()> {
    let mut size = 0;
    let mut backlog = None;
    while let Some(line) = response.line_of_listing()? {
        size += line.len() as u64 + BYTES_PER_LINE;
        if size > limits.total {
            return Err(Error::Request("the server lists too many refs".into()));
        } else if size > limits.at_once {
            backlog
                .get_or_insert_with(|| Backlog::new(new_file().ok()))
                .add(line);
        } else {
            take(line)?;
        }
    }
    backlog.map_or(Ok(()), |backlog| backlog.replay(take))
}

/// Lines, each after its length in two bytes. Without a file, or once the disk is full, they stay in memory.
struct Backlog {
    file: Option<File>,
    is_full: bool,
    written: u64,
    unwritten: Vec<u8>,
}

impl Backlog {
    const WRITE_SIZE: usize = 256 << 10;

    fn new(file: Option<File>) -> Self {
        Self {
            file,
            is_full: false,
            written: 0,
            unwritten: Vec::new(),
        }
    }

    fn add(&mut self, line: &[u8]) {
        self.unwritten.extend((line.len() as u16).to_be_bytes());
        self.unwritten.extend_from_slice(line);
        if let Some(file) = self
            .file
            .as_ref()
            .filter(|_| !self.is_full && self.unwritten.len() >= Self::WRITE_SIZE)
        {
            self.is_full = file.write_all_at(&self.unwritten, self.written).is_err();
            if !self.is_full {
                self.written += self.unwritten.len() as u64;
                self.unwritten.clear();
            }
        }
    }

    fn replay(self, mut take: impl FnMut(&[u8]) -> Result<()>) -> Result<()> {
        let lost = |error| Error::Setup(format!("cannot read back the server's listing: {error}"));
        let mut replay = |lines: &mut dyn BufRead| {
            let mut len = [0; 2];
            let mut line = Vec::new();
            while !lines.fill_buf().map_err(lost)?.is_empty() {
                lines.read_exact(&mut len).map_err(lost)?;
                line.resize(u16::from_be_bytes(len).into(), 0);
                lines
                    .read_exact(&mut line)
                    .map_err(lost)
                    .and_then(|()| take(&line))?;
            }
            Ok(())
        };
        if let Some(file) = self.file.filter(|_| self.written > 0) {
            replay(&mut BufReader::new(file.take(self.written)))?;
        }
        replay(&mut &self.unwritten[..])
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SMALL: Limits = Limits {
        at_once: 10_000,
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
        let outcome = within(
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
    fn a_long_listing_arrives_whole_whatever_becomes_of_the_file() {
        let unwritable = || File::open("/dev/null");
        for new_file in [tempfile::tempfile, unwritable, || {
            Err(io::ErrorKind::NotFound.into())
        }] {
            let (sent, taken, outcome) = read(5000, new_file);
            assert!(outcome.is_ok() && taken == sent);
        }
    }

    #[test]
    fn little_is_kept_of_one_that_is_too_long() {
        let (_, taken, outcome) = read(10_000, tempfile::tempfile);
        assert_eq!(
            outcome.unwrap_err().to_string(),
            "the server lists too many refs"
        );
        assert_eq!(taken.len(), 75);
    }
}
