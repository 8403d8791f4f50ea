//! `git-upload-pack`: serves a clone or a fetch on standard input and output.

#![no_main]

mod common;
#[path = "common/mode.rs"]
mod mode;
#[path = "common/streams.rs"]
mod streams;

use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;
use std::time::Duration;

use mode::ModeFlags;
use packwire_access::{Request, Service};
use packwire_core::{Environment, PathRule, Result, text};

/// Serve a clone or a fetch of a repository on standard input and output.
#[derive(clap::Parser, Default)]
#[command(name = "git-upload-pack", version = concat!("(packwire) ", env!("CARGO_PKG_VERSION")))]
#[command(args_override_self = true, infer_long_args = true)]
struct Flags {
    /// Use DIRECTORY exactly as given: do not expand `~` or append `.git`
    #[arg(long)]
    strict: bool,
    /// Exit if the client neither sends nor reads for this long
    #[arg(long, value_name = "SECONDS", value_parser = parse_seconds)]
    timeout: Option<u64>,
    #[command(flatten)]
    mode_flags: ModeFlags,

    #[arg(long, hide = true, overrides_with = "strict")]
    no_strict: bool,
    #[arg(long, hide = true, overrides_with = "timeout")]
    no_timeout: bool,

    /// The repository to serve
    directory: OsString,
}

/// Parses a number as git does, with an optional `k`, `m` or `g`. A negative one counts as zero.
fn parse_seconds(value: &str) -> Result<u64, &'static str> {
    text::parse_scaled(value.as_bytes())
        .map(|seconds| seconds.max(0) as u64)
        .ok_or("expected an integer")
}

impl common::Flags for Flags {
    fn parse_fast(arguments: &[OsString]) -> Option<Self> {
        let (mode_flags, directory) = ModeFlags::parse_fast(arguments)?;
        Some(Self {
            mode_flags,
            directory,
            ..Self::default()
        })
    }
}

common::main!(serve);

fn serve(flags: Flags) -> Result<u8> {
    let mut request = Request::new(
        Service::UploadPack,
        flags.directory.as_bytes(),
        Environment::of_process(),
    );
    request.rule = if flags.strict {
        PathRule::Strict
    } else {
        PathRule::Lenient
    };
    let admission = request.admit()?;

    let requested_timeout = match flags.timeout {
        None | Some(0) => None,
        Some(seconds) => Some(Duration::from_secs(seconds)),
    };
    let timeout = admission.timeout(requested_timeout);
    streams::serve(timeout, |input, output| {
        admission.upload_pack(flags.mode_flags.mode(), input, output)
    })
}
