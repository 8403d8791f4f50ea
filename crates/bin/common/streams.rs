//! Runs a service whose client is on standard input and output.

#[path = "input.rs"]
mod input;

use std::io::{BufRead, ErrorKind};
use std::time::Duration;

use input::GrowingInput;
use packwire_core::wire::{self, Sink};
use packwire_core::{Error, Result};

/// Runs `service`, and returns the exit code. Its reads and writes fail if the client keeps one
/// waiting for `timeout`.
pub(crate) fn serve(
    timeout: Option<Duration>,
    service: impl FnOnce(&mut dyn BufRead, &mut dyn Sink) -> Result<()>,
) -> Result<u8> {
    let outcome = match timeout {
        Some(timeout) => {
            wire::with_timeout_streams(timeout, |input, output| service(input, output))
                .map_err(Error::Connection)?
        }
        None => {
            let (input, mut output) = wire::standard_streams(None).map_err(Error::Connection)?;
            service(&mut GrowingInput::new(input.into_inner()), &mut output)
        }
    };

    match outcome {
        Ok(()) => Ok(0),
        // A timeout is reported in its own words, not as a broken connection.
        Err(Error::Connection(cause)) if cause.kind() == ErrorKind::TimedOut => {
            Err(Error::Request(cause.to_string()))
        }
        Err(error) => Err(error),
    }
}
