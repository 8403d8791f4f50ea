//! Detecting a peer that neither sends nor reads, on streams that block.

use std::io;
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::{Duration, Instant};

use crate::parallel::lock;

/// A thread that times each blocking read and write. Our own work between them does not count.
///
/// packwire's programs use [`with_timeout_streams`](super::with_timeout_streams) instead, which
/// needs no thread.
#[derive(Clone)]
pub struct Watchdog {
    waiting_since: Arc<Mutex<Option<Instant>>>,
}

impl Watchdog {
    /// Starts the thread, which calls `expired` once a single wait has lasted for `limit`. The
    /// thread ends after the watchdog and all its clones are dropped.
    pub fn start(limit: Duration, expired: impl FnOnce() + Send + 'static) -> io::Result<Self> {
        let watchdog = Self {
            waiting_since: Arc::default(),
        };
        let watched = Arc::downgrade(&watchdog.waiting_since);

        thread::Builder::new().spawn(move || {
            while let Some(since) = watched.upgrade().map(|since| *lock(&since)) {
                let waited = since.map_or(Duration::ZERO, |since| since.elapsed());
                if waited >= limit {
                    return expired();
                }
                thread::sleep(limit - waited);
            }
        })?;
        Ok(watchdog)
    }
}

/// Runs `wait`, and has the watchdog time it if there is one.
pub(super) fn timed<T>(watchdog: Option<&Watchdog>, wait: impl FnOnce() -> T) -> T {
    let Some(watchdog) = watchdog else {
        return wait();
    };
    *lock(&watchdog.waiting_since) = Some(Instant::now());
    let outcome = wait();
    *lock(&watchdog.waiting_since) = None;
    outcome
}
