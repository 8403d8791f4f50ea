//! What every `main` shares: flags in, and git's exit codes out.

mod start;

use std::ffi::OsString;
use std::fmt::Display;
use std::io::{self, Write};

use clap::error::ErrorKind;
use packwire_core::Result;

pub(crate) use start::{main, start};

const FATAL: u8 = 128;
pub(crate) const USAGE: u8 = 129;

/// A program's command line.
pub(crate) trait Flags: clap::Parser {
    /// Recognizes the calls that clients and web servers make. Setting up the full parser
    /// would take a tenth of the time of a ref listing.
    fn of_usual_call(_arguments: &[OsString]) -> Option<Self> {
        None
    }
}

/// Parses the flags and runs the program, which returns its exit code. This is its one error boundary.
fn run<F: Flags>(arguments: &[OsString], program: fn(F) -> Result<u8>) -> u8 {
    match F::of_usual_call(arguments.get(1..).unwrap_or_default())
        .map_or_else(|| F::try_parse_from(arguments), Ok)
    {
        Ok(flags) => program(flags).unwrap_or_else(fatal),
        Err(message) => {
            let _ = message.print().and_then(|()| io::stdout().flush());
            // git counts `-h` as a usage message.
            let is_short_help = message.kind() == ErrorKind::DisplayHelp
                && arguments.iter().any(|argument| argument == "-h");
            if message.use_stderr() || is_short_help {
                USAGE
            } else {
                0
            }
        }
    }
}

fn fatal(message: impl Display) -> u8 {
    // One write, so that the line is not mixed with the client's on a shared terminal.
    let _ = io::stderr().write_all(format!("fatal: {message}\n").as_bytes());
    FATAL
}
