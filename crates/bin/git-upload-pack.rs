//! `git-upload-pack`: serves a clone or a fetch on standard input and output.

#![no_main]

mod common;
#[path = "common/conversation.rs"]
mod conversation;
#[path = "common/streams.rs"]
mod streams;

use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;
use std::time::Duration;

use conversation::Conversation;
use packwire_access::{Request, Service};
use packwire_core::{Environment, PathRule, Result, text};

/// Serve a clone or a fetch of a repository on standard input and output.
#[derive(clap::Parser, Default)]
#[command(name = "git-upload-pack", version = concat!("(packwire) ", env!("CARGO_PKG_VERSION")))]
#[command(args_override_self = true, infer_long_args = true)]
struct Flags {
    /// Use DIRECTORY as it is: no `~`, and no added `.git`
    #[arg(long)]
    strict: bool,
    /// Give up when the client has neither sent nor read for this long
    #[arg(long, value_name = "SECONDS", value_parser = parse_seconds)]
    timeout: Option<u64>,
    #[command(flatten)]
    conversation: Conversation,

    #[arg(long, hide = true, overrides_with = "strict")]
    no_strict: bool,
    #[arg(long, hide = true, overrides_with = "timeout")]
    no_timeout: bool,

    /// The repository to serve
    directory: OsString,
}

fn parse_seconds(value: &str) -> Result<u64, &'static str> {
    text::parse_scaled(value.as_bytes())
        .map(|seconds| seconds.max(0) as u64)
        .ok_or("expected an integer")
}

impl common::Flags for Flags {
    fn of_usual_call(arguments: &[OsString]) -> Option<Self> {
        let (conversation, directory) = Conversation::of_usual_call(arguments)?;
        Some(Self {
            conversation,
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
    let timeout = admission.timeout(
        flags
            .timeout
            .filter(|&seconds| seconds > 0)
            .map(Duration::from_secs),
    );
    streams::serve(timeout, |input, output| {
        admission.upload_pack(flags.conversation.mode(), input, output)
    })
}
