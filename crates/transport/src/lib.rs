//! A client's connection to a git server, and what both clients read from it.

mod address;
mod bands;
mod connection;
mod daemon;
mod duplex;
mod greeting;
mod http;
mod listing;
mod meter;
mod policy;
mod response;
mod ssh;
mod stream;

use std::fmt::Display;
use std::io::Write;

pub use address::{diagnose, without_credentials};
pub use connection::{Connection, Route, Service};
pub use greeting::{Capabilities, Greeting, RemoteRef};
pub use http::HttpDialect;
pub use meter::Meter;
pub use policy::Context;
pub use response::Response;
pub use stream::{Handshake, Stream};

/// Writes a line for the user, in one piece so that it is not mixed with the server's.
pub fn tell(line: impl Display) {
    let _ = std::io::stderr().write_all(format!("{line}\n").as_bytes());
}
