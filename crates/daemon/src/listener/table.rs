//! Memory that the listener shares with the processes of its connections.
//!
//! Only a connection's process knows whether it is waiting for its client, and only the listener
//! knows who else needs the place. So the one shows its client's lag here, and the other may ask
//! it to give way. The process looks only while it waits, so its own work is never cut short.

use std::io;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::{Duration, Instant};

use nix::libc;
use packwire_core::wire::{Holding, Lag};

/// Connections beyond so many are served, but never asked to give way.
const MAX_SEATS: usize = 1 << 16;
/// A process shows its lag several times a second for as long as there is any.
const LAG_LASTS: Duration = Duration::from_secs(1);

/// All zeros is a valid value.
struct Cell {
    /// Milliseconds from the epoch to when the lag that was last shown stops counting.
    lags_until: AtomicU64,
    is_stalled: AtomicBool,
    is_asked: AtomicBool,
}

/// The seats that no connection has.
pub(super) struct Seats {
    unused: std::slice::Iter<'static, Cell>,
    returned: Vec<Seat>,
    epoch: Instant,
}

/// A connection's place among those that are served at once.
#[derive(Clone)]
pub struct Seat {
    cell: &'static Cell,
    epoch: Instant,
}

impl Seats {
    pub(super) fn new(count: usize) -> io::Result<Self> {
        let count = count.min(MAX_SEATS);
        let len = count.max(1) * size_of::<Cell>();
        let access = libc::PROT_READ | libc::PROT_WRITE;
        // SAFETY: a new mapping, at an address of the kernel's choice, touches no other memory.
        let start = unsafe {
            libc::mmap(
                std::ptr::null_mut(),
                len,
                access,
                libc::MAP_SHARED | libc::MAP_ANONYMOUS,
                -1,
                0,
            )
        };
        if start == libc::MAP_FAILED {
            return Err(io::Error::last_os_error());
        }
        // SAFETY: the mapping is aligned, zeroed, long enough and never removed. Every process
        // uses it through these atomics alone.
        let cells: &'static [Cell] = unsafe { std::slice::from_raw_parts(start.cast(), count) };
        Ok(Self {
            unused: cells.iter(),
            returned: Vec::new(),
            epoch: Instant::now(),
        })
    }

    pub(super) fn take(&mut self) -> Option<Seat> {
        self.returned.pop().or_else(|| {
            Some(Seat {
                cell: self.unused.next()?,
                epoch: self.epoch,
            })
        })
    }

    /// Its process must have ended.
    pub(super) fn give_back(&mut self, seat: Seat) {
        seat.cell.lags_until.store(0, Ordering::Relaxed);
        seat.ask(false);
        self.returned.push(seat);
    }
}

impl Seat {
    pub(super) fn lag(&self) -> Option<Lag> {
        if self.epoch.elapsed().as_millis() as u64 >= self.cell.lags_until.load(Ordering::Relaxed) {
            return None;
        }
        Some(if self.cell.is_stalled.load(Ordering::Relaxed) {
            Lag::Stalled
        } else {
            Lag::Slow
        })
    }

    pub(super) fn is_asked(&self) -> bool {
        self.cell.is_asked.load(Ordering::Relaxed)
    }

    pub(super) fn ask(&self, is_needed: bool) {
        self.cell.is_asked.store(is_needed, Ordering::Relaxed);
    }
}

impl Holding for Seat {
    fn name(&self) -> &'static str {
        "connection"
    }

    fn must_give_way(&self, lag: Lag) -> bool {
        self.cell
            .is_stalled
            .store(lag == Lag::Stalled, Ordering::Relaxed);
        self.cell.lags_until.store(
            (self.epoch.elapsed() + LAG_LASTS).as_millis() as u64,
            Ordering::Relaxed,
        );
        self.is_asked()
    }
}
