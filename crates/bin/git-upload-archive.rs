//! `git-upload-archive`: serves `git archive --remote` on standard input and output.

#![no_main]

mod common;
#[path = "common/streams.rs"]
mod streams;

use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;

use packwire_access::{Request, Service};
use packwire_core::{Environment, Result};

/// Send a tree of a repository as tar, tar.gz or zip, on standard input and output.
#[derive(clap::Parser)]
#[command(name = "git-upload-archive", version = concat!("(packwire) ", env!("CARGO_PKG_VERSION")))]
struct Flags {
    /// The repository to serve
    repository: OsString,
}

impl common::Flags for Flags {}

common::main!(serve);

fn serve(flags: Flags) -> Result<u8> {
    let admission = Request::new(
        Service::UploadArchive,
        flags.repository.as_bytes(),
        Environment::of_process(),
    )
    .admit()?;
    streams::serve(admission.timeout(None), |input, output| {
        admission.upload_archive(input, output)
    })
}
