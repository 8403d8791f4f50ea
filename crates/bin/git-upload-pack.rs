//! `git-upload-pack`: serves a clone or a fetch on standard input and output.

#![no_main]

mod common;

use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;

use packwire_core::{Environment, PathRule, Repository, Result, text};
use packwire_upload_pack::Mode;

/// Serve a clone or a fetch of a repository on standard input and output.
#[derive(clap::Parser)]
#[command(name = "git-upload-pack", version = concat!("(packwire) ", env!("CARGO_PKG_VERSION")))]
#[command(args_override_self = true, infer_long_args = true)]
struct Flags {
    /// Use DIRECTORY as it is: no `~`, and no added `.git`
    #[arg(long)]
    strict: bool,
    /// Give up when the client has neither sent nor read for this long
    #[arg(long, value_name = "SECONDS", value_parser = parse_seconds)]
    timeout: Option<u64>,
    /// Answer one request, without advertising first
    #[arg(long)]
    stateless_rpc: bool,
    /// Advertise refs or capabilities, then stop
    #[arg(long, visible_alias = "http-backend-info-refs")]
    advertise_refs: bool,

    #[arg(long, hide = true, overrides_with = "strict")]
    no_strict: bool,
    #[arg(long, hide = true, overrides_with = "timeout")]
    no_timeout: bool,
    #[arg(long, hide = true, overrides_with = "stateless_rpc")]
    no_stateless_rpc: bool,
    #[arg(long, hide = true, overrides_with = "advertise_refs", alias = "no-http-backend-info-refs")]
    no_advertise_refs: bool,

    /// The repository to serve
    directory: OsString,
}

fn parse_seconds(value: &str) -> Result<u64, &'static str> {
    text::parse_scaled(value.as_bytes()).map(|seconds| seconds.max(0) as u64).ok_or("expected an integer")
}

common::main!(serve);

fn serve(flags: Flags) -> Result<()> {
    let rule = if flags.strict { PathRule::Strict } else { PathRule::Lenient };
    let mode = match (flags.advertise_refs, flags.stateless_rpc) {
        (true, _) => Mode::Advertise,
        (false, true) => Mode::Stateless,
        (false, false) => Mode::Stateful,
    };
    let repository = Repository::open(flags.directory.as_bytes(), rule, Environment::of_process())?;
    common::on_standard_streams(flags.timeout.unwrap_or(0), |input, output| {
        packwire_upload_pack::serve(&repository, mode, input, output)
    })
}
