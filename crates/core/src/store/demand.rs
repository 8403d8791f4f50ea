//! Cancelling the work for a client that has disconnected.
//!
//! All long work for a fetch or an archive reads objects, so only the store has to poll the
//! connection. Once nobody wants the result, every later read of an object fails.

use std::cell::Cell;
use std::io::ErrorKind;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Mutex, OnceLock};

use crate::error::{Error, Result};
use crate::parallel::lock;
use crate::wire::Pace;

/// A thread polls the connection each time it has read this many bytes, which takes a few
/// milliseconds.
const BYTES_PER_POLL: usize = 1 << 20;
/// Finding an object costs about as much as inflating this many bytes.
const BYTES_PER_OBJECT: usize = 256;

thread_local! {
    static BYTES_SINCE_POLL: Cell<usize> = const { Cell::new(0) };
}

/// Tells whether other requests are waiting for the same result.
pub(crate) type OthersWait = Box<dyn Fn() -> bool + Send>;

/// Whether anybody still wants what is being read. Without a client, the answer is always yes.
#[derive(Default)]
pub(crate) struct Demand {
    client: OnceLock<Pace>,
    others_wait: Mutex<Option<OthersWait>>,
    is_cancelled: AtomicBool,
}

impl Demand {
    /// Sets the connection to poll. Only the first call has an effect.
    pub(crate) fn set_client(&self, client: Pace) {
        let _ = self.client.set(client);
    }

    /// Keeps the work going after its own client has gone, for as long as `others_wait` returns
    /// true. `None` ends that arrangement.
    pub(crate) fn share(&self, others_wait: Option<OthersWait>) {
        *lock(&self.others_wait) = others_wait;
    }

    /// Accounts for one object read, for which `bytes` were inflated. Fails if the work has been
    /// cancelled.
    #[inline]
    pub(crate) fn count(&self, bytes: usize) -> Result<()> {
        let Some(client) = self.client.get() else {
            return Ok(());
        };

        let since_poll = BYTES_SINCE_POLL.get() + BYTES_PER_OBJECT + bytes;
        if since_poll < BYTES_PER_POLL {
            BYTES_SINCE_POLL.set(since_poll);
            return self.check();
        }
        BYTES_SINCE_POLL.set(0);
        self.poll_client(client)
    }

    #[cold]
    fn poll_client(&self, client: &Pace) -> Result<()> {
        if client.check_present().is_err() {
            let others_are_waiting = lock(&self.others_wait).as_ref().is_some_and(|wait| wait());
            if !others_are_waiting {
                self.is_cancelled.store(true, Ordering::Relaxed);
            }
        }
        self.check()
    }

    /// Fails if the work has been cancelled. Some walks skip objects that cannot be read, so a
    /// cancelled walk can look complete. Call this before keeping a walk's result for others.
    #[inline]
    pub(crate) fn check(&self) -> Result<()> {
        if self.is_cancelled.load(Ordering::Relaxed) {
            Err(self.reason())
        } else {
            Ok(())
        }
    }

    /// The error for cancelled work: the eviction of a slow client, or else a broken pipe.
    #[cold]
    fn reason(&self) -> Error {
        let eviction = self.client.get().and_then(|client| client.check().err());
        Error::Connection(eviction.unwrap_or_else(|| ErrorKind::BrokenPipe.into()))
    }
}
