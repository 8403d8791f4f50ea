//! A client's connection to a git server, shared by `git-fetch-pack` and `git-send-pack`.
//!
//! A [`Route`] says where the server is. [`Connection::open`] reaches it through a local program,
//! ssh, git://, smart HTTP or git's HTTP helper. The client then reads the advertisement, sends
//! requests, and reads each [`Response`], in the same way for every transport.
//!
//! Neither a URL nor a server is trusted. A URL is checked against `protocol.allow` before anything
//! is started or connected to, and a server's text is escaped before it reaches the terminal.

mod address;
mod advertisement;
mod connection;
mod daemon;
mod duplex;
mod http;
mod listing;
mod meter;
mod policy;
mod response;
mod sideband;
mod ssh;
mod stream;
#[cfg(test)]
mod testing;

use std::fmt::Display;
use std::io::Write;

pub use address::{diagnose, without_credentials};
pub use advertisement::{Capabilities, RemoteAdvertisement, RemoteRef};
pub use connection::{Connection, RemoteService, Route};
pub use http::HttpDialect;
pub use meter::Meter;
pub use policy::Context;
pub use response::Response;
pub use stream::{Handshake, Stream};

/// The former name of [`RemoteService`].
// A type alias would break `use Service::*`.
#[deprecated(note = "renamed to `RemoteService`")]
pub use self::RemoteService as Service;

/// The former name of [`RemoteAdvertisement`].
#[deprecated(note = "renamed to `RemoteAdvertisement`")]
pub type Greeting = RemoteAdvertisement;

/// Prints a line for the user on standard error. The line is one write, so that it does not
/// interleave with the output of a local server or of ssh.
pub fn tell(line: impl Display) {
    let _ = std::io::stderr().write_all(format!("{line}\n").as_bytes());
}
