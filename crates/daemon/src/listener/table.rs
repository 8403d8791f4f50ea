//! The connection table: memory that the listener shares with the processes of its connections.
//!
//! Only a connection's process knows whether it is waiting for its client, and only the listener
//! knows whether another request needs the room. So the process reports a slow client in its entry,
//! and the listener marks the entry for eviction. The process looks at that mark only while it
//! waits for the client or for a job slot, so the server's own work is never interrupted. A request
//! that is queued for a job slot is reported as a slow client.
#![allow(unsafe_code)]

use std::io;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::{Duration, Instant};

use nix::libc;
use packwire_core::wire::{Holding, Slowness};

/// Connections beyond this many are served, but never evicted.
const MAX_ENTRIES: usize = 1 << 16;
/// How long a report of a slow client counts. A process repeats it several times a second.
const REPORT_LIFETIME: Duration = Duration::from_secs(1);
/// How long the last report of a queued request that gives way counts. It covers the time that the
/// client gets to [read its answer](super::linger), so that no second one is evicted meanwhile.
const LAST_REPORT_LIFETIME: Duration = Duration::from_secs(3);

/// One entry in the shared memory. All zeros is a valid value.
struct SharedEntry {
    /// When the last report of a slow client expires, in milliseconds after the table's `epoch`.
    slow_until: AtomicU64,
    /// Whether that report said stalled rather than merely slow.
    is_stalled: AtomicBool,
    /// Whether that report came from a wait for a job slot.
    is_queued: AtomicBool,
    is_marked_for_eviction: AtomicBool,
}

/// Hands out the entries that no connection is using.
pub(super) struct ConnectionTable {
    unused: std::slice::Iter<'static, SharedEntry>,
    released: Vec<ConnectionEntry>,
    epoch: Instant,
}

/// A connection's entry in the listener's connection table, through which its client can be
/// evicted.
///
/// Pass it to [`Pace::hold`](packwire_core::wire::Pace::hold) for the connection's streams.
#[derive(Clone)]
pub struct ConnectionEntry {
    shared: &'static SharedEntry,
    epoch: Instant,
}

impl ConnectionTable {
    pub(super) fn new(count: usize) -> io::Result<Self> {
        let count = count.min(MAX_ENTRIES);
        let len = count.max(1) * size_of::<SharedEntry>();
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
        let entries: &'static [SharedEntry] =
            unsafe { std::slice::from_raw_parts(start.cast(), count) };
        Ok(Self {
            unused: entries.iter(),
            released: Vec::new(),
            epoch: Instant::now(),
        })
    }

    /// Returns `None` if every entry is in use. The table is empty if there is no connection limit.
    pub(super) fn take(&mut self) -> Option<ConnectionEntry> {
        if let Some(entry) = self.released.pop() {
            return Some(entry);
        }
        let shared = self.unused.next()?;
        Some(ConnectionEntry {
            shared,
            epoch: self.epoch,
        })
    }

    /// Makes `entry` available again. The process that used it must have ended.
    pub(super) fn release(&mut self, entry: ConnectionEntry) {
        entry.shared.slow_until.store(0, Ordering::Relaxed);
        entry.mark_for_eviction(false);
        self.released.push(entry);
    }
}

impl ConnectionEntry {
    /// How far behind the client is, if its process has reported that recently.
    pub(super) fn slowness(&self) -> Option<Slowness> {
        let now = self.epoch.elapsed().as_millis() as u64;
        if now >= self.shared.slow_until.load(Ordering::Relaxed) {
            None
        } else if self.shared.is_stalled.load(Ordering::Relaxed) {
            Some(Slowness::Stalled)
        } else {
            Some(Slowness::Slow)
        }
    }

    pub(super) fn is_queued(&self) -> bool {
        self.shared.is_queued.load(Ordering::Relaxed)
    }

    fn report(&self, slowness: Slowness, is_queued: bool, lifetime: Duration) {
        self.shared
            .is_stalled
            .store(slowness == Slowness::Stalled, Ordering::Relaxed);
        self.shared.is_queued.store(is_queued, Ordering::Relaxed);
        let expiry = (self.epoch.elapsed() + lifetime).as_millis() as u64;
        self.shared.slow_until.store(expiry, Ordering::Relaxed);
    }

    pub(super) fn is_marked_for_eviction(&self) -> bool {
        self.shared.is_marked_for_eviction.load(Ordering::Relaxed)
    }

    pub(super) fn mark_for_eviction(&self, is_marked: bool) {
        self.shared
            .is_marked_for_eviction
            .store(is_marked, Ordering::Relaxed);
    }
}

impl Holding for ConnectionEntry {
    fn name(&self) -> &'static str {
        "connection"
    }

    fn must_give_way(&self, slowness: Slowness) -> bool {
        self.report(slowness, false, REPORT_LIFETIME);
        self.is_marked_for_eviction()
    }

    fn must_give_way_while_queued(&self) -> bool {
        let is_marked = self.is_marked_for_eviction();
        let lifetime = if is_marked {
            LAST_REPORT_LIFETIME
        } else {
            REPORT_LIFETIME
        };
        self.report(Slowness::Slow, true, lifetime);
        is_marked
    }
}
