//! Appends lines to the audit log's file, so that each starts on a line of its own.
//!
//! A full disk or a crash can leave half a line at the end, and a reader would lose a record that
//! was joined to it. So a line gets a newline before it if the file is seen to end without one.
//! It never gets one on a guess, since readers of the log do not expect empty lines.

use std::fs::{File, TryLockError};
use std::io::{self, Write};
use std::os::fd::{AsRawFd, RawFd};
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::path::Path;
use std::time::{Duration, Instant};

/// Whoever can read the log can lock it, and must not be able to stop the server that way.
const MAX_LOCK_WAIT: Duration = Duration::from_millis(100);
const LOCK_POLL_INTERVAL: Duration = Duration::from_micros(200);

/// The open file of `packwire.logFile`.
pub(super) struct LogFile {
    writer: File,
    /// `None` if this account may not read the file, or if it is not a regular one.
    reader: Option<File>,
}

impl LogFile {
    /// Opens the file for reading too, because the sandbox forbids that later.
    pub(super) fn open(path: &Path) -> io::Result<Self> {
        const OWNER_AND_GROUP: u32 = 0o660;
        let writer = File::options()
            .append(true)
            .create(true)
            .mode(OWNER_AND_GROUP)
            .open(path)?;
        let written = writer.metadata()?;

        // The path names another file if the log was rotated just now.
        let mut reader = None;
        if written.is_file()
            && let Ok(file) = File::open(path)
            && let Ok(read) = file.metadata()
            && (read.dev(), read.ino()) == (written.dev(), written.ino())
        {
            reader = Some(file);
        }
        Ok(Self { writer, reader })
    }

    pub(super) fn writer(&self) -> &File {
        &self.writer
    }

    pub(super) fn descriptors(&self) -> impl Iterator<Item = RawFd> {
        std::iter::once(&self.writer)
            .chain(&self.reader)
            .map(AsRawFd::as_raw_fd)
    }

    /// Appends `line` and a newline.
    pub(super) fn append(&self, line: &str) -> io::Result<()> {
        // The lock keeps other requests from changing the end between the look and the write.
        let is_locked = self.reader.is_some() && self.lock();
        let start = if self.ends_in_half_a_line() { "\n" } else { "" };
        // One write to a file that is open for appending, so that lines never mix.
        let outcome = (&self.writer).write_all(format!("{start}{line}\n").as_bytes());
        if is_locked {
            let _ = self.writer.unlock();
        }
        outcome
    }

    /// Returns false if the lock cannot be had soon.
    fn lock(&self) -> bool {
        let start = Instant::now();
        loop {
            match self.writer.try_lock() {
                Ok(()) => return true,
                Err(TryLockError::WouldBlock) if start.elapsed() < MAX_LOCK_WAIT => {
                    std::thread::sleep(LOCK_POLL_INTERVAL);
                }
                Err(_) => return false,
            }
        }
    }

    /// False also if the end of the file cannot be read.
    fn ends_in_half_a_line(&self) -> bool {
        let Some(reader) = &self.reader else {
            return false;
        };
        let Ok(metadata) = reader.metadata() else {
            return false;
        };
        let Some(last_offset) = metadata.len().checked_sub(1) else {
            return false;
        };
        let mut last = [0];
        reader.read_exact_at(&mut last, last_offset).is_ok() && last != *b"\n"
    }
}
