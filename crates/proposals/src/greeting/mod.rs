//! The greeting protocol: an exchange of options, commands and reply codes in front of the pack
//! protocol.
//!
//! The server speaks first, with its version and a list of options. The client sends commands, and
//! each gets a reply with a dotted code such as `2.0` or `5.3.1`. Once a `fetch-pack` or
//! `send-pack` command has been accepted, the connection carries the ordinary pack protocol.

mod client;
mod framing;
mod helper;
mod server;

pub use helper::relay_for_git;

/// The server's side of the protocol, for `git-daemon`.
pub const OPENING: &dyn packwire_daemon::Opening = &server::GreetingServer;

/// The client's side of the protocol, for `git+greet://` URLs.
pub const HANDSHAKE: &dyn packwire_transport::Handshake = &client::GreetingClient;
