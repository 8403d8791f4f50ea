//! The rule by which an idle or slow client gives way.
//!
//! A connection's streams report how long they wait for the client, and how many bytes move.
//! Whatever the client holds that is scarce is asked, once the client lags, whether somebody
//! else needs it. If so, the read or write that is waiting fails.
//!
//! So our own work never counts against a client, and nobody gives way on a server with room.

use std::io;
use std::os::fd::AsFd;
use std::panic::RefUnwindSafe;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, OnceLock, Weak};
use std::time::Duration;

use nix::libc;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};

use super::credit::{Credit, unread_bytes};
use crate::error::GaveWay;
use crate::parallel::lock;

/// How far a client may fall behind a rate before it lags.
const GRACE: Duration = Duration::from_secs(3);
/// Arrears stop growing here, so that a client that comes back from a long pause soon catches up.
const MAX_ARREARS: Duration = Duration::from_secs(5);
const STALLED_BYTES_PER_SECOND: u32 = 4 << 10;
const SLOW_BYTES_PER_SECOND: u32 = 128 << 10;

/// How badly a client keeps us waiting.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Lag {
    /// It is getting on, as over a poor link, or may still be reading what it has taken.
    Slow,
    /// It is idle, or as good as idle.
    Stalled,
}

impl Lag {
    /// The client gives way to a party that holds fewer places than this. Its own party, which is
    /// a user or an address, holds `held` of all the `places`.
    ///
    /// A slow client gives way only if that makes the shares more even, or if there is just one
    /// place. Clients that share a thin link thus never end each other's transfers.
    pub fn gives_way_below(self, held: usize, places: usize) -> usize {
        match self {
            Self::Stalled => usize::MAX,
            Self::Slow if places == 1 => 1,
            Self::Slow => held.saturating_sub(1),
        }
    }
}

/// Something scarce that a client holds, such as a connection's place or a job slot.
pub trait Holding: Send + Sync {
    /// What it is, for the log.
    fn name(&self) -> &'static str;
    /// Called after each wait while the client lags. True ends the request.
    fn must_give_way(&self, lag: Lag) -> bool;
}

/// How one client keeps up. Its clones are the same.
#[derive(Clone, Default)]
pub struct Pace(Arc<Shared>);

#[derive(Default)]
struct Shared {
    is_watched: AtomicBool,
    state: Mutex<State>,
    /// What we write to the client through.
    connection: OnceLock<Weak<dyn AsFd + Send + Sync + RefUnwindSafe>>,
}

#[derive(Default)]
struct State {
    accounts: Vec<Account>,
    credit: Credit,
    given_up: Option<&'static str>,
}

/// Each holding counts from when it was taken: an earlier pause did not keep it from anyone.
struct Account {
    holding: Weak<dyn Holding>,
    stalled: Arrears,
    slow: Arrears,
}

/// The time that a client has kept us waiting, less the time that its bytes would take at a rate.
struct Arrears {
    bytes_per_second: u32,
    time: Duration,
}

impl Arrears {
    fn at(bytes_per_second: u32) -> Self {
        Self {
            bytes_per_second,
            time: Duration::ZERO,
        }
    }

    fn add(&mut self, waited: Duration) {
        self.time = MAX_ARREARS.min(self.time + waited);
    }

    fn pay(&mut self, bytes: usize) {
        self.time = self
            .time
            .saturating_sub(Duration::from_secs(bytes as u64) / self.bytes_per_second);
    }
}

impl Account {
    fn lag(&self, has_credit: bool) -> Option<Lag> {
        if self.stalled.time >= GRACE && !has_credit {
            Some(Lag::Stalled)
        } else if self.slow.time >= GRACE {
            Some(Lag::Slow)
        } else {
            None
        }
    }
}

impl Pace {
    /// A stream that waits for the client reports at least this often.
    pub const TICK: Duration = Duration::from_millis(200);

    /// Makes the client answer for `holding`, until that is dropped.
    pub fn hold(&self, holding: &Arc<impl Holding + 'static>) {
        let holding = Arc::downgrade(holding);
        self.watch();
        let mut state = lock(&self.0.state);
        state
            .accounts
            .retain(|account| account.holding.strong_count() > 0);
        state.accounts.push(Account {
            holding,
            stalled: Arrears::at(STALLED_BYTES_PER_SECOND),
            slow: Arrears::at(SLOW_BYTES_PER_SECOND),
        });
    }

    /// Makes the streams report from now on. A write that is already blocked cannot, so call
    /// this before several threads write if one of them may come to hold something.
    pub fn watch(&self) {
        self.0.is_watched.store(true, Ordering::Relaxed);
    }

    pub(super) fn is_watched(&self) -> bool {
        self.0.is_watched.load(Ordering::Relaxed)
    }

    /// We have written so many bytes to the client.
    pub fn wrote(&self, bytes: usize) {
        lock(&self.0.state).credit.wrote(bytes);
        self.moved(bytes);
    }

    /// The client has sent so many bytes.
    pub fn moved(&self, bytes: usize) {
        for account in &mut lock(&self.0.state).accounts {
            account.stalled.pay(bytes);
            account.slow.pay(bytes);
        }
    }

    /// We have waited so long for the client. Fails if it has to give way.
    pub fn waited(&self, time: Duration) -> io::Result<()> {
        // Any more is time in which this process was not run, which is not the client's fault.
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
            account.stalled.add(time);
            account.slow.add(time);
            if let Some(lag) = account.lag(has_credit)
                && let Some(holding) = account.holding.upgrade()
                && holding.must_give_way(lag)
            {
                state.given_up = Some(holding.name());
                return Err(GaveWay(holding.name()).into());
            }
        }
        Ok(())
    }

    /// Names the pipe or socket that leads to the client, which shows if it is there and what it has taken.
    pub fn connect(&self, connection: &Arc<impl AsFd + Send + Sync + RefUnwindSafe + 'static>) {
        let connection = Arc::downgrade(connection);
        let _ = self.0.connection.set(connection);
    }

    /// Fails if nothing that we write can reach the client any more. It costs a system call.
    pub fn check_present(&self) -> io::Result<()> {
        self.check()?;
        if self.has_event(PollFlags::empty()) {
            Err(io::ErrorKind::BrokenPipe.into())
        } else {
            Ok(())
        }
    }

    /// Whether the client has closed its side of a socket. Only a write shows if it still reads.
    pub(super) fn has_stopped_sending(&self) -> bool {
        self.has_event(PollFlags::from_bits_retain(libc::POLLRDHUP))
    }

    /// An error or a hang-up always counts as an event.
    fn has_event(&self, events: PollFlags) -> bool {
        let Some(connection) = self.0.connection.get().and_then(Weak::upgrade) else {
            return false;
        };
        poll(
            &mut [PollFd::new(connection.as_fd(), events)],
            PollTimeout::ZERO,
        ) == Ok(1)
    }

    /// Fails if the client has had to give way.
    pub fn check(&self) -> io::Result<()> {
        match lock(&self.0.state).given_up {
            Some(name) => Err(GaveWay(name).into()),
            None => Ok(()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[derive(Default)]
    struct Witness(Mutex<Option<Lag>>);

    impl Holding for Witness {
        fn name(&self) -> &'static str {
            "place"
        }

        fn must_give_way(&self, lag: Lag) -> bool {
            *lock(&self.0) = Some(lag);
            false
        }
    }

    /// The lag after the client has moved so many bytes in each of some seconds.
    fn lag_after(seconds: &[usize]) -> Option<Lag> {
        let pace = Pace::default();
        let witness = Arc::new(Witness::default());
        pace.hold(&witness);
        for bytes in seconds.iter().flat_map(|bytes| [bytes / 5; 5]) {
            *lock(&witness.0) = None;
            pace.moved(bytes);
            pace.waited(Pace::TICK).unwrap();
        }
        *lock(&witness.0)
    }

    #[test]
    fn a_client_lags_by_its_recent_rate() {
        assert_eq!(lag_after(&[0; 2]), None);
        assert_eq!(lag_after(&[0; 3]), Some(Lag::Stalled));
        assert_eq!(lag_after(&[100; 4]), Some(Lag::Stalled));
        assert_eq!(lag_after(&[20_000; 60]), Some(Lag::Slow));
        assert_eq!(lag_after(&[200_000; 60]), None);
        assert_eq!(
            lag_after(&[1 << 30, 0, 0, 0]),
            Some(Lag::Stalled),
            "a fast start buys no idle time"
        );
        assert_eq!(
            lag_after(&[&[0; 600][..], &[1 << 20]].concat()),
            None,
            "a pause is soon forgiven"
        );
    }
}
