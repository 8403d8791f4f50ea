//! Accepts TCP connections, and serves each in a process of its own.
//!
//! A crash, a sandbox or a truncated mapped pack thus affects one client only. A connection gets
//! its process once its first request has arrived, so until then a slow client costs only a
//! descriptor. When the connection limit is reached and a request is waiting, a slow or idle client
//! is evicted.
//!
//! The listening process forks without `exec`, so it must have only one thread. It must also never
//! block on a client, or on logging a refusal.

mod children;
mod event_loop;
mod fairness;
mod protocol;
mod refusals;
mod sockets;
mod table;
mod waiting;

use std::io;
use std::net::TcpListener;
use std::time::Duration;

use event_loop::EventLoop;
use packwire_core::{Error, Result};
pub use protocol::{Protocol, RefusalReason};
pub use sockets::{linger, plain_address};
pub use table::ConnectionEntry;

/// The former name of [`RefusalReason`].
// A type alias would break `use Excuse::*`.
#[deprecated(note = "renamed to `RefusalReason`")]
pub use self::RefusalReason as Excuse;

/// The former name of [`ConnectionEntry`].
#[deprecated(note = "renamed to `ConnectionEntry`")]
pub type Seat = ConnectionEntry;

/// How many connections a listener serves, how long it waits for them, and how it shuts down.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Limits {
    /// How many connections are served at once. Zero means no limit.
    pub connections: usize,
    /// How long a client may take to send its first request.
    pub init_timeout: Option<Duration>,
    /// Exit at the first SIGTERM or SIGINT, and leave the transfers in flight to finish by
    /// themselves. A service manager can then start the next server at once.
    pub hands_over: bool,
}

impl Limits {
    /// The given connection limit, with 30 seconds for a first request.
    pub fn new(connections: usize) -> Self {
        Self {
            connections,
            init_timeout: Some(Duration::from_secs(30)),
            hands_over: false,
        }
    }
}

/// The listening sockets of a server.
pub struct Listener(Vec<TcpListener>);

impl Listener {
    /// Serves until SIGTERM or SIGINT, waits for the transfers in flight, and then ends the process
    /// by that signal. A second signal ends the transfers too. With [`Limits::hands_over`], the
    /// process does not wait.
    ///
    /// Fails if the process has more than one thread.
    pub fn run(self, limits: Limits, protocol: &dyn Protocol) -> Result<()> {
        require_one_thread()?;
        let failed =
            |error: io::Error| Error::Setup(format!("cannot wait for connections: {error}"));
        let mut event_loop = EventLoop::new(self.0, limits, protocol).map_err(failed)?;
        protocol.ready();

        let signal = event_loop.run().map_err(failed)?;
        event_loop.start_logger();
        event_loop::exit_by_signal(signal).map_err(failed)
    }
}

/// After a fork, the locks that other threads held would stay locked for ever in the child.
pub(crate) fn require_one_thread() -> Result<()> {
    if let Ok(threads) = std::fs::read_dir("/proc/self/task")
        && threads.count() > 1
    {
        return Err(Error::Setup(
            "a process with several threads cannot fork safely".into(),
        ));
    }
    Ok(())
}
