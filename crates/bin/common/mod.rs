//! What every program shares: parsing the command line, and turning the result into git's exit
//! codes.

mod start;

use std::ffi::OsString;
use std::fmt::Display;
use std::io::{self, Write};

use clap::error::ErrorKind;
use packwire_core::Result;

pub(crate) use start::{main, start};

/// git's exit code after `fatal:`.
const FATAL: u8 = 128;
/// git's exit code for a bad command line.
pub(crate) const USAGE: u8 = 129;

/// A program's command line.
pub(crate) trait Flags: clap::Parser {
    /// Parses, without clap, the command lines that git clients and web servers use. Setting up
    /// clap would take a tenth of the time of a ref listing. Returns `None` to leave the arguments
    /// to clap.
    fn parse_fast(_arguments: &[OsString]) -> Option<Self> {
        None
    }
}

/// Parses the flags, runs `program`, and returns the exit code. This is the program's one error
/// boundary.
fn run<F: Flags>(arguments: &[OsString], program: fn(F) -> Result<u8>) -> u8 {
    let flags = match F::parse_fast(arguments.get(1..).unwrap_or_default()) {
        Some(flags) => flags,
        None => match F::try_parse_from(arguments) {
            Ok(flags) => flags,
            Err(message) => return print_clap_message(&message, arguments),
        },
    };
    program(flags).unwrap_or_else(fatal)
}

/// Prints a usage error, the help or the version, and returns the exit code.
fn print_clap_message(message: &clap::Error, arguments: &[OsString]) -> u8 {
    let _ = message.print().and_then(|()| io::stdout().flush());

    // git exits with the usage code after `-h`.
    let is_short_help = message.kind() == ErrorKind::DisplayHelp
        && arguments.iter().any(|argument| argument == "-h");
    if message.use_stderr() || is_short_help {
        USAGE
    } else {
        0
    }
}

fn fatal(message: impl Display) -> u8 {
    // One write, so that the line is not mixed with the client's on a shared terminal.
    let _ = io::stderr().write_all(format!("fatal: {message}\n").as_bytes());
    FATAL
}
