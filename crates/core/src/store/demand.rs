//! Stopping work for a client that has gone.
//!
//! All long work for a fetch or an archive reads objects, so this is the one place that has to ask.
//! Once nobody wants the result, every read of an object fails.

use std::cell::Cell;
use std::io::ErrorKind;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Mutex, OnceLock};

use crate::error::{Error, Result};
use crate::parallel::lock;
use crate::wire::Pace;

/// A thread looks at the connection after it has read this many bytes, which takes a few milliseconds.
const BYTES_PER_LOOK: usize = 1 << 20;
/// Finding an object costs about as much as inflating this many bytes.
const BYTES_PER_OBJECT: usize = 256;

thread_local! {
    static BYTES_SINCE_LOOK: Cell<usize> = const { Cell::new(0) };
}

/// Tells whether other requests are waiting for the same result.
pub(crate) type OthersWait = Box<dyn Fn() -> bool + Send>;

/// Whether anybody still wants what is being read. Without a client, the answer is always yes.
#[derive(Default)]
pub(crate) struct Demand {
    client: OnceLock<Pace>,
    others_wait: Mutex<Option<OthersWait>>,
    has_ended: AtomicBool,
}

impl Demand {
    pub(crate) fn set_client(&self, client: Pace) {
        let _ = self.client.set(client);
    }

    /// While `others_wait` says yes, the work goes on without its own client.
    pub(crate) fn share(&self, others_wait: Option<OthersWait>) {
        *lock(&self.others_wait) = others_wait;
    }

    /// Counts the reading of one object, of which `bytes` were inflated.
    #[inline]
    pub(crate) fn count(&self, bytes: usize) -> Result<()> {
        let Some(client) = self.client.get() else {
            return Ok(());
        };
        let since_look = BYTES_SINCE_LOOK.get() + BYTES_PER_OBJECT + bytes;
        if since_look < BYTES_PER_LOOK {
            BYTES_SINCE_LOOK.set(since_look);
            return self.check();
        }
        BYTES_SINCE_LOOK.set(0);
        self.look(client)
    }

    #[cold]
    fn look(&self, client: &Pace) -> Result<()> {
        if client.check_present().is_err()
            && !lock(&self.others_wait).as_ref().is_some_and(|wait| wait())
        {
            self.has_ended.store(true, Ordering::Relaxed);
        }
        self.check()
    }

    /// Fails if any read has failed for lack of demand. Some walks pass over an object that cannot be
    /// read, so their result must not be kept for others without asking this.
    #[inline]
    pub(crate) fn check(&self) -> Result<()> {
        if self.has_ended.load(Ordering::Relaxed) {
            Err(self.reason())
        } else {
            Ok(())
        }
    }

    #[cold]
    fn reason(&self) -> Error {
        let gave_way = self.client.get().and_then(|client| client.check().err());
        Error::Connection(gave_way.unwrap_or_else(|| ErrorKind::BrokenPipe.into()))
    }
}
