//! The daemon's own log of errors and connections, which is separate from the audit log.

use std::fmt::Display;
use std::io::{self, Write};

use packwire_core::trace::Syslog;

/// Where the daemon's log goes: the value of `--log-destination`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum LogDestination {
    /// Standard error, with the process id before each line.
    StandardError,
    /// Syslog, under the name `git-daemon`.
    Syslog,
    /// Nowhere.
    None,
}

pub(crate) struct DaemonLog {
    destination: LogDestination,
    verbose: bool,
}

impl DaemonLog {
    pub(crate) fn new(destination: LogDestination, verbose: bool) -> Self {
        Self {
            destination,
            verbose,
        }
    }

    /// Logs `line` only under `--verbose`.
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
            LogDestination::StandardError => {
                io::stderr().write_all(format!("[{}] {line}\n", std::process::id()).as_bytes())
            }
            // Connecting anew for each line keeps the log working after syslog has been restarted.
            LogDestination::Syslog => send_to_syslog(is_error, line),
            LogDestination::None => Ok(()),
        };
    }
}

fn send_to_syslog(is_error: bool, line: &str) -> io::Result<()> {
    let syslog = Syslog::connect(None, "git-daemon")?;
    syslog.send(is_error, line)
}
