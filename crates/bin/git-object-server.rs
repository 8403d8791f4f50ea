//! `git-object-server`: serves the object protocol on standard input and output.

#![no_main]

mod common;
#[path = "common/streams.rs"]
mod streams;

use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;

use packwire_access::Request;
use packwire_core::config::Config;
use packwire_core::{Environment, Result};

/// Serve refs and single objects, and accept updates, on standard input and output.
#[derive(clap::Parser)]
#[command(name = "git-object-server", version = concat!("(packwire) ", env!("CARGO_PKG_VERSION")))]
struct Flags {
    /// The repository to serve
    repository: OsString,
}

impl common::Flags for Flags {}

common::main!(serve);

fn serve(flags: Flags) -> Result<u8> {
    let environment = Environment::of_process();
    let request = |service| {
        Ok(Request::new(
            service,
            flags.repository.as_bytes(),
            environment.clone(),
        ))
    };
    let timeout = packwire_access::idle_timeout(&Config::of_operator(&environment)?)?;
    streams::serve(timeout, |input, output| {
        packwire_proposals::objects::serve(&request, input, output)
    })
}
