//! What the listener needs to know of the protocol that it serves.

use std::fmt;
use std::fs::File;
use std::net::{IpAddr, TcpStream};

use packwire_core::Error;

use super::table::ConnectionEntry;

/// Why the listener refuses a connection. It is displayed as the message for the client.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum RefusalReason {
    /// The client did not send its first request in time.
    TooSlow,
    /// The request has arrived, but the server has no room for it.
    Busy,
}

impl fmt::Display for RefusalReason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::TooSlow => "timed out waiting for the request",
            Self::Busy => "too many connections; try again later",
        })
    }
}

/// A protocol that a [`Listener`](super::Listener) can serve, such as git:// or HTTP.
///
/// Unless it says otherwise, a method runs in the listening process, where it must not wait for a
/// client or start a thread.
pub trait Protocol {
    /// Called once, when the listener is ready for connections and signals.
    fn ready(&self);

    /// Whether `start`, the bytes that the client has sent so far, is enough of a request for the
    /// connection to get its process. `start` is empty for a new connection.
    fn has_arrived(&self, start: &[u8]) -> bool;

    /// Serves the connection in its own process, and returns whether that succeeded. Nothing has
    /// been read from it yet. `closing` is a pipe that reaches its end when the server shuts down.
    fn serve(&self, connection: TcpStream, closing: File) -> bool;

    /// Called in place of [`serve`](Self::serve) where there is a connection limit. The client can
    /// be evicted only if this gives `entry` to the [`Pace`](packwire_core::wire::Pace) of its
    /// streams.
    fn serve_seated(&self, connection: TcpStream, closing: File, _entry: ConnectionEntry) -> bool {
        self.serve(connection, closing)
    }

    /// The address of the client whose request begins with `start`. That is `peer`, unless the peer
    /// is a trusted proxy.
    fn client_address(&self, peer: IpAddr, _start: &[u8]) -> IpAddr {
        peer
    }

    /// Tells the client why it is refused. `connection` is in non-blocking mode.
    fn turn_away(&self, connection: &TcpStream, reason: RefusalReason);

    /// Logs a refusal, some time after [`turn_away`](Self::turn_away). It runs in a separate
    /// process, so it may block.
    fn log_refusal(&self, _client: IpAddr, _error: &Error) {}

    /// Called when the process of a connection has ended.
    fn ended(&self, _process: u32, _went_well: bool) {}
}
