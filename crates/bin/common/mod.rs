//! What every `main` shares: git's exit codes, and standard input and output as the peer.

mod start;

use std::ffi::OsString;
use std::fmt::Display;
use std::io::{self, BufRead, Write};
use std::process;
use std::time::Duration;

use clap::error::ErrorKind;
use packwire_core::protocol::Mode;
use packwire_core::wire::{self, Sink, Watchdog};
use packwire_core::{Error, Result};

pub(crate) use start::{main, start};

const FATAL: u8 = 128;
const USAGE: u8 = 129;

/// A program's command line.
pub(crate) trait Flags: clap::Parser {
    /// Recognizes the calls that clients and web servers make. Setting up the full parser
    /// would take a tenth of the time of a ref listing.
    fn of_usual_call(_arguments: &[OsString]) -> Option<Self> {
        None
    }
}

// The flags that choose which part of a conversation a service holds.
#[derive(clap::Args, Default)]
pub(crate) struct Conversation {
    /// Answer one request, without advertising first
    #[arg(long)]
    stateless_rpc: bool,
    /// Advertise refs or capabilities, then stop
    #[arg(long, visible_alias = "http-backend-info-refs")]
    advertise_refs: bool,
    #[arg(long, hide = true, overrides_with = "stateless_rpc")]
    no_stateless_rpc: bool,
    #[arg(long, hide = true, overrides_with = "advertise_refs", alias = "no-http-backend-info-refs")]
    no_advertise_refs: bool,
}

impl Conversation {
    /// For arguments that are nothing but these flags in full, and then a path.
    pub(crate) fn of_usual_call(arguments: &[OsString]) -> Option<(Self, OsString)> {
        let (path, flags) = arguments.split_last().filter(|(path, _)| !path.as_encoded_bytes().starts_with(b"-"))?;
        let mut conversation = Self::default();
        for flag in flags {
            match flag.as_encoded_bytes() {
                b"--stateless-rpc" => conversation.stateless_rpc = true,
                b"--advertise-refs" | b"--http-backend-info-refs" => conversation.advertise_refs = true,
                _ => return None,
            }
        }
        Some((conversation, path.clone()))
    }

    pub(crate) fn mode(&self) -> Mode {
        match (self.advertise_refs, self.stateless_rpc) {
            (true, _) => Mode::Advertise,
            (false, true) => Mode::Stateless,
            (false, false) => Mode::Stateful,
        }
    }
}

/// Parses the flags and runs the program. This is its one error boundary.
fn run<F: Flags>(arguments: &[OsString], program: fn(F) -> Result<()>) -> u8 {
    match F::of_usual_call(arguments.get(1..).unwrap_or_default()).map_or_else(|| F::try_parse_from(arguments), Ok) {
        Ok(flags) => program(flags).map_or_else(fatal, |()| 0),
        Err(message) => {
            let _ = message.print().and_then(|()| io::stdout().flush());
            // git counts `-h` as a usage message.
            let is_short_help =
                message.kind() == ErrorKind::DisplayHelp && arguments.iter().any(|argument| argument == "-h");
            if message.use_stderr() || is_short_help { USAGE } else { 0 }
        }
    }
}

fn fatal(message: impl Display) -> u8 {
    // One write, so that the line is not mixed with the client's on a shared terminal.
    let _ = io::stderr().write_all(format!("fatal: {message}\n").as_bytes());
    FATAL
}

/// Runs `service` on standard input and output. The process ends if the peer keeps it
/// waiting for `timeout_seconds`, unless that is zero.
pub(crate) fn on_standard_streams(
    timeout_seconds: u64,
    service: impl FnOnce(&mut dyn BufRead, &mut dyn Sink) -> Result<()>,
) -> Result<()> {
    let give_up =
        move || process::exit(fatal(format_args!("timed out after {timeout_seconds} s without activity")).into());
    let watchdog = (timeout_seconds > 0).then(|| Watchdog::start(Duration::from_secs(timeout_seconds), give_up));
    let watchdog = watchdog.transpose().map_err(|error| Error::Setup(format!("cannot start the timer: {error}")))?;
    let (mut input, mut output) = wire::standard_streams(watchdog).map_err(Error::Connection)?;
    service(&mut input, &mut output)
}
