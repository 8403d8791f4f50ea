//! Diagnostics: the traces that git's `GIT_TRACE*` variables turn on, warnings, syslog, and the
//! facts that go into the audit log.
//!
//! A trace or a warning that cannot be written never fails a request.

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

/// Opens the target of a trace variable: standard error, a descriptor, or a file to append to.
/// Returns `None` if the trace is off, or after warning that the target cannot be opened.
fn open_target(environment: &Environment, variable: &str) -> Option<File> {
    let value = environment.get(variable)?;
    let opened = match value.to_ascii_lowercase().as_slice() {
        b"" | b"0" | b"false" => return None,
        b"1" | b"2" | b"true" => io::stderr().as_fd().try_clone_to_owned().map(File::from),
        [digit @ b'3'..=b'9'] => append(Path::new(&format!("/dev/fd/{}", char::from(*digit)))),
        [b'/', ..] => append(text::as_path(value)),
        _ => Err(io::Error::other("use 1, a descriptor or an absolute path")),
    };

    match opened {
        Ok(file) => Some(file),
        Err(error) => {
            warn(format_args!(
                "could not open {} for {variable}: {error}",
                Quoted(value)
            ));
            None
        }
    }
}

fn append(path: &Path) -> io::Result<File> {
    File::options().append(true).create(true).open(path)
}

/// Prints a warning to standard error, for a problem that does not end the request.
pub fn warn(message: impl std::fmt::Display) {
    let _ = writeln!(io::stderr(), "warning: {message}");
}
