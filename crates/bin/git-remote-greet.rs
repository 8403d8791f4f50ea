//! `git-remote-greet`: lets stock git use `git+greet://` URLs.

#![no_main]

mod common;
#[path = "common/context.rs"]
mod context;

use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;

use packwire_core::Result;

/// The remote helper for git+greet:// URLs. git runs it.
#[derive(clap::Parser)]
#[command(name = "git-remote-greet", version = concat!("(packwire) ", env!("CARGO_PKG_VERSION")))]
struct Flags {
    /// The remote's name
    remote: OsString,
    /// Its git+greet:// URL
    url: OsString,
}

impl common::Flags for Flags {}

common::main!(relay);

fn relay(flags: Flags) -> Result<u8> {
    context::with_context(|context, _| {
        packwire_proposals::greeting::relay_for_git(context, flags.url.as_bytes())
    })?;
    Ok(0)
}
