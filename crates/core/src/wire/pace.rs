//! Detecting idle and slow clients, and evicting them when the server is full.
//!
//! A connection's streams report how long they wait for the client, and how many bytes move. Once
//! the client is slow, each scarce resource that it holds is asked whether another client needs it.
//! If so, the read or write that is waiting fails.
//!
//! Only waits are measured, so our own work never counts against a client. On a server that has
//! room, no client is evicted.
//!
//! A request that is queued for a job slot makes no use of its connection, so it may have to give
//! that up too, although its client is not at fault.

use std::io;
use std::os::fd::AsFd;
use std::panic::RefUnwindSafe;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, OnceLock, Weak};
use std::time::Duration;

use nix::libc;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};

use super::credit::{BufferCredit, unread_bytes};
use crate::error::Evicted;
use crate::parallel::lock;

/// How far a client may fall behind one of the rates below before it counts as stalled or slow.
const TOLERATED_DELAY: Duration = Duration::from_secs(3);
/// A delay stops growing here, so that a client that resumes after a long pause soon catches up.
const MAX_DELAY: Duration = Duration::from_secs(5);
const STALLED_BYTES_PER_SECOND: u32 = 4 << 10;
const SLOW_BYTES_PER_SECOND: u32 = 128 << 10;

/// How slow a client is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Slowness {
    /// The client makes some progress, as over a poor link, or may still be reading buffered data.
    Slow,
    /// The client is idle, or nearly so.
    Stalled,
}

impl Slowness {
    /// The threshold for evicting this client: it is evicted for a client identity that holds fewer
    /// units of a resource than the result. A client identity is a user name, or else an address.
    /// This client's identity holds `held` of the `capacity` units.
    ///
    /// A stalled client is evicted for anyone. A slow client is evicted only if that makes the
    /// shares more even, or if there is just one unit. So clients that share a slow link never end
    /// each other's transfers.
    pub fn eviction_threshold(self, held: usize, capacity: usize) -> usize {
        match self {
            Self::Stalled => usize::MAX,
            Self::Slow if capacity == 1 => 1,
            Self::Slow => held.saturating_sub(1),
        }
    }

    /// The former name of [`eviction_threshold`](Self::eviction_threshold).
    #[deprecated(note = "renamed to `eviction_threshold`")]
    pub fn gives_way_below(self, held: usize, capacity: usize) -> usize {
        self.eviction_threshold(held, capacity)
    }
}

/// A scarce resource that a client holds, such as a connection entry or a job slot.
pub trait Holding: Send + Sync {
    /// The name of the resource, for the error message and the log.
    fn name(&self) -> &'static str;
    /// Whether the client must be evicted to release this resource, which ends its request. It is
    /// called after each wait while the client is slow or stalled.
    fn must_give_way(&self, slowness: Slowness) -> bool;
    /// Whether a request that is queued for a job slot must end as busy, to release this resource.
    /// It is called many times a second once the wait has lasted a few seconds.
    fn must_give_way_while_queued(&self) -> bool {
        false
    }
}

/// Tracks how well one client keeps up. Its clones share their state.
#[derive(Clone, Default)]
pub struct Pace(Arc<SharedPace>);

#[derive(Default)]
struct SharedPace {
    is_watched: AtomicBool,
    state: Mutex<PaceState>,
    /// The pipe or socket through which we write to the client.
    connection: OnceLock<Weak<dyn AsFd + Send + Sync + RefUnwindSafe>>,
}

#[derive(Default)]
struct PaceState {
    accounts: Vec<HoldingAccount>,
    credit: BufferCredit,
    /// The name of the resource that the client was evicted to release.
    evicted_from: Option<&'static str>,
}

/// The client's delays since it took one resource. An earlier pause does not count, because it did
/// not keep that resource from anyone.
struct HoldingAccount {
    holding: Weak<dyn Holding>,
    stalled: Delay,
    slow: Delay,
}

/// How far a client has fallen behind a rate: the time that we have waited for it, minus the time
/// that its bytes would take at that rate. It is never negative, so a fast start earns nothing.
struct Delay {
    bytes_per_second: u32,
    time: Duration,
}

impl Delay {
    fn at(bytes_per_second: u32) -> Self {
        Self {
            bytes_per_second,
            time: Duration::ZERO,
        }
    }

    fn add_wait(&mut self, waited: Duration) {
        self.time = MAX_DELAY.min(self.time + waited);
    }

    fn subtract_transfer(&mut self, bytes: usize) {
        let time_at_rate = Duration::from_secs(bytes as u64) / self.bytes_per_second;
        self.time = self.time.saturating_sub(time_at_rate);
    }
}

impl HoldingAccount {
    fn slowness(&self, has_credit: bool) -> Option<Slowness> {
        if self.stalled.time >= TOLERATED_DELAY && !has_credit {
            Some(Slowness::Stalled)
        } else if self.slow.time >= TOLERATED_DELAY {
            Some(Slowness::Slow)
        } else {
            None
        }
    }
}

impl Pace {
    /// A stream that is waiting for the client must call [`waited`](Self::waited) at least this
    /// often.
    pub const TICK: Duration = Duration::from_millis(200);

    /// Registers a resource that the client holds, and calls [`watch`](Self::watch). The client can
    /// be evicted to release `holding` until that is dropped.
    pub fn hold(&self, holding: &Arc<impl Holding + 'static>) {
        let holding = Arc::downgrade(holding);
        self.watch();

        let mut state = lock(&self.0.state);
        state
            .accounts
            .retain(|account| account.holding.strong_count() > 0);
        state.accounts.push(HoldingAccount {
            holding,
            stalled: Delay::at(STALLED_BYTES_PER_SECOND),
            slow: Delay::at(SLOW_BYTES_PER_SECOND),
        });
    }

    /// Makes the streams report their waits from now on. A write that is already blocked cannot
    /// report, so call this before several threads start to write if one of them may later call
    /// [`hold`](Self::hold).
    pub fn watch(&self) {
        self.0.is_watched.store(true, Ordering::Relaxed);
    }

    pub(super) fn is_watched(&self) -> bool {
        self.0.is_watched.load(Ordering::Relaxed)
    }

    /// Reports that `bytes` bytes were written to the client.
    pub fn wrote(&self, bytes: usize) {
        lock(&self.0.state).credit.wrote(bytes);
        self.moved(bytes);
    }

    /// Reports that `bytes` bytes were received from the client.
    pub fn moved(&self, bytes: usize) {
        for account in &mut lock(&self.0.state).accounts {
            account.stalled.subtract_transfer(bytes);
            account.slow.subtract_transfer(bytes);
        }
    }

    /// Reports a wait for the client that took `time`. Fails if the client is evicted, now or
    /// earlier.
    pub fn waited(&self, time: Duration) -> io::Result<()> {
        // A longer wait means that this process was not scheduled, which is not the client's fault.
        let time = time.min(2 * Self::TICK);
        self.check()?;

        let mut state = lock(&self.0.state);
        if state.accounts.is_empty() {
            return Ok(());
        }

        let connection = self.0.connection.get().and_then(Weak::upgrade);
        let unread = connection.map_or(0, |connection| unread_bytes(connection.as_fd()));
        let has_credit = state.credit.covers(time, unread, STALLED_BYTES_PER_SECOND);

        for account in &mut state.accounts {
            account.stalled.add_wait(time);
            account.slow.add_wait(time);
            if let Some(slowness) = account.slowness(has_credit)
                && let Some(holding) = account.holding.upgrade()
                && holding.must_give_way(slowness)
            {
                state.evicted_from = Some(holding.name());
                return Err(Evicted(holding.name()).into());
            }
        }
        Ok(())
    }

    /// Reports that the request has been queued for a job slot for `time` in all. Returns whether it
    /// must leave the queue. The streams go on working, so that the client can be told.
    pub(crate) fn must_leave_queue(&self, time: Duration) -> bool {
        if time < TOLERATED_DELAY {
            return false;
        }
        lock(&self.0.state)
            .accounts
            .iter()
            .filter_map(|account| account.holding.upgrade())
            .any(|holding| holding.must_give_way_while_queued())
    }

    /// Registers the pipe or socket that leads to the client. It shows whether the client is still
    /// there, and how much of our output is unread. Only the first call has an effect.
    pub fn connect(&self, connection: &Arc<impl AsFd + Send + Sync + RefUnwindSafe + 'static>) {
        let connection = Arc::downgrade(connection);
        let _ = self.0.connection.set(connection);
    }

    /// Fails if the client was evicted, or if our output can no longer reach it. This costs a
    /// system call.
    pub fn check_present(&self) -> io::Result<()> {
        self.check()?;
        if self.has_event(PollFlags::empty()) {
            Err(io::ErrorKind::BrokenPipe.into())
        } else {
            Ok(())
        }
    }

    /// Whether the client has shut down its sending side of a socket. Only a write can show whether
    /// it still reads.
    pub(super) fn has_stopped_sending(&self) -> bool {
        self.has_event(PollFlags::from_bits_retain(libc::POLLRDHUP))
    }

    /// Polls the connection for `events` without waiting. An error or a hang-up always counts as an
    /// event.
    fn has_event(&self, events: PollFlags) -> bool {
        let Some(connection) = self.0.connection.get().and_then(Weak::upgrade) else {
            return false;
        };
        let mut descriptors = [PollFd::new(connection.as_fd(), events)];
        poll(&mut descriptors, PollTimeout::ZERO) == Ok(1)
    }

    /// Fails if the client has been evicted.
    pub fn check(&self) -> io::Result<()> {
        match lock(&self.0.state).evicted_from {
            Some(name) => Err(Evicted(name).into()),
            None => Ok(()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[derive(Default)]
    struct RecordingHolding(Mutex<Option<Slowness>>);

    impl Holding for RecordingHolding {
        fn name(&self) -> &'static str {
            "connection"
        }

        fn must_give_way(&self, slowness: Slowness) -> bool {
            *lock(&self.0) = Some(slowness);
            false
        }
    }

    /// How the client is judged after a run of seconds, given the bytes that it moved in each.
    fn lag_after(seconds: &[usize]) -> Option<Slowness> {
        let pace = Pace::default();
        let holding = Arc::new(RecordingHolding::default());
        pace.hold(&holding);
        for bytes in seconds.iter().flat_map(|bytes| [bytes / 5; 5]) {
            *lock(&holding.0) = None;
            pace.moved(bytes);
            pace.waited(Pace::TICK).unwrap();
        }
        *lock(&holding.0)
    }

    #[test]
    fn a_client_is_judged_by_its_recent_rate() {
        assert_eq!(lag_after(&[0; 2]), None);
        assert_eq!(lag_after(&[0; 3]), Some(Slowness::Stalled));
        assert_eq!(lag_after(&[100; 4]), Some(Slowness::Stalled));
        assert_eq!(lag_after(&[20_000; 60]), Some(Slowness::Slow));
        assert_eq!(lag_after(&[200_000; 60]), None);
        assert_eq!(
            lag_after(&[1 << 30, 0, 0, 0]),
            Some(Slowness::Stalled),
            "a fast start buys no idle time"
        );
        assert_eq!(
            lag_after(&[&[0; 600][..], &[1 << 20]].concat()),
            None,
            "a pause is soon forgiven"
        );
    }
}
