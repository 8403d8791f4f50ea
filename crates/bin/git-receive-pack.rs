//! `git-receive-pack`: accepts a push on standard input and output.

#![no_main]

mod common;
#[path = "common/mode.rs"]
mod mode;
#[path = "common/streams.rs"]
mod streams;

use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;

use mode::ModeFlags;
use packwire_access::{Request, Service};
use packwire_core::{Environment, Result};
use packwire_receive_pack::Options;

/// Accept a push into a repository on standard input and output.
#[derive(clap::Parser, Default)]
#[command(name = "git-receive-pack", version = concat!("(packwire) ", env!("CARGO_PKG_VERSION")))]
#[command(args_override_self = true, infer_long_args = true)]
struct Flags {
    /// Report no progress
    #[arg(short, long)]
    quiet: bool,
    /// Skip the connectivity check of the pushed objects
    #[arg(long)]
    skip_connectivity_check: bool,
    #[command(flatten)]
    mode_flags: ModeFlags,

    #[arg(long, hide = true)]
    reject_thin_pack_for_testing: bool,
    #[arg(long, hide = true, overrides_with = "quiet")]
    no_quiet: bool,
    #[arg(long, hide = true, overrides_with = "skip_connectivity_check")]
    no_skip_connectivity_check: bool,

    /// The repository to push into
    directory: OsString,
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
    let mut options = Options::new(flags.mode_flags.mode(), flags.directory.as_bytes());
    options.quiet = flags.quiet;
    options.skip_connectivity_check = flags.skip_connectivity_check;
    options.reject_thin_pack = flags.reject_thin_pack_for_testing;
    let admission = Request::new(
        Service::ReceivePack,
        &options.path,
        Environment::of_process(),
    )
    .admit()?;
    streams::serve(admission.timeout(None), |input, output| {
        admission.receive_pack(options, input, output)
    })
}
