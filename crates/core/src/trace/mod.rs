//! The logs that git's `GIT_TRACE*` variables turn on.

mod events;
mod facts;
mod packets;
mod syslog;

use std::fs::File;
use std::io::{self, Write};
use std::os::fd::AsFd;
use std::path::Path;

pub use events::EventLog;
pub use facts::Facts;
pub use packets::PacketTrace;
pub use syslog::Syslog;

use crate::environment::Environment;
use crate::text::{self, Quoted};

/// Opens what a trace variable names: standard error, a descriptor, or a file to append to.
fn open_target(environment: &Environment, variable: &str) -> Option<File> {
    let value = environment.get(variable)?;
    let opened = match value.to_ascii_lowercase().as_slice() {
        b"" | b"0" | b"false" => return None,
        b"1" | b"2" | b"true" => io::stderr().as_fd().try_clone_to_owned().map(File::from),
        [digit @ b'3'..=b'9'] => append(Path::new(&format!("/dev/fd/{}", char::from(*digit)))),
        [b'/', ..] => append(text::as_path(value)),
        _ => Err(io::Error::other("use 1, a descriptor or an absolute path")),
    };
    opened
        .inspect_err(|error| {
            warn(format_args!(
                "could not open {} for {variable}: {error}",
                Quoted(value)
            ))
        })
        .ok()
}

fn append(path: &Path) -> io::Result<File> {
    File::options().append(true).create(true).open(path)
}

/// Tells the operator of a fault that the request survives.
pub fn warn(message: impl std::fmt::Display) {
    let _ = writeln!(io::stderr(), "warning: {message}");
}
