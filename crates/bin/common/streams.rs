//! For the servers: standard input and output as the peer.

#[path = "input.rs"]
mod input;

use std::io::{BufRead, ErrorKind};
use std::time::Duration;

use input::Input;
use packwire_core::wire::{self, Sink};
use packwire_core::{Error, Result};

/// Runs `service`. Its reads and writes fail if the peer keeps them waiting for `timeout`.
pub(crate) fn serve(
    timeout: Option<Duration>,
    service: impl FnOnce(&mut dyn BufRead, &mut dyn Sink) -> Result<()>,
) -> Result<u8> {
    let outcome = match timeout {
        Some(timeout) => {
            wire::with_patient_streams(timeout, |input, output| service(input, output))
        }
        None => wire::standard_streams(None)
            .map(|(input, mut output)| service(&mut Input::new(input.into_inner()), &mut output)),
    };
    match outcome.map_err(Error::Connection)? {
        Err(Error::Connection(cause)) if cause.kind() == ErrorKind::TimedOut => {
            Err(Error::Request(cause.to_string()))
        }
        outcome => outcome.map(|()| 0),
    }
}
