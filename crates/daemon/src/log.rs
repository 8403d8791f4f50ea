//! The daemon's own log.

use std::fmt::Display;
use std::io::{self, Write};

use packwire_core::trace::Syslog;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Destination {
    StandardError,
    Syslog,
    None,
}

pub(crate) struct Log {
    destination: Destination,
    verbose: bool,
}

impl Log {
    pub(crate) fn new(destination: Destination, verbose: bool) -> Self {
        Self {
            destination,
            verbose,
        }
    }

    pub(crate) fn info(&self, line: impl Display) {
        if self.verbose {
            self.write(false, &line.to_string());
        }
    }

    pub(crate) fn error(&self, line: impl Display) {
        self.write(true, &line.to_string());
    }

    fn write(&self, is_error: bool, line: &str) {
        // A log that cannot be written must not fail the transfer.
        let _ = match self.destination {
            Destination::StandardError => {
                io::stderr().write_all(format!("[{}] {line}\n", std::process::id()).as_bytes())
            }
            // Connecting each time outlives a restart of the logger.
            Destination::Syslog => {
                Syslog::connect(None, "git-daemon").and_then(|syslog| syslog.send(is_error, line))
            }
            Destination::None => Ok(()),
        };
    }
}
