//! Waiting in a pool's queue for a job slot.
//!
//! No client identity can keep the queue to itself. A request that finds the queue full asks for
//! an entry. A queued request then leaves if its identity holds at least two more slots and queue
//! entries in this pool than the newcomer's does.

use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use super::area::MAX_SLOTS;
use super::pool::{JobSlot, RELEASING_A_QUEUE_ENTRY, ReleaseFlags, SlotPool, WaiterLocks};
use super::slot_file::ByteLock;
use crate::error::{Error, Result};
use crate::parallel::lock;
use crate::wire::{Holding, Pace, Slowness};

pub(super) const POLL_INTERVAL: Duration = Duration::from_millis(20);
/// How long a request waits to enter a full queue. This is long enough for any request that will
/// release its entry to notice.
const QUEUE_ENTRY_TIMEOUT: Duration = Duration::from_secs(1);
const QUEUE_FULL: &str = "the queue is full";
pub(super) const TIMED_OUT: &str = "none came free in time";
pub(super) const CONNECTION_NEEDED: &str = "another client needs this connection";

/// One request's wait for its job slots.
pub(super) struct SlotWait<'a> {
    pub(super) start: Instant,
    pub(super) timeout: Duration,
    /// The client's pace, if the request must release what it holds when that client is slow.
    pub(super) pace: Option<&'a Pace>,
    /// The client's pace, for any kind of work. Through it the wait can lose its connection.
    pub(super) client: Option<&'a Pace>,
    /// Shows a line to the user.
    pub(super) tell: &'a dyn Fn(&str),
    /// Returns true once the request no longer needs a slot.
    pub(super) is_cancelled: &'a dyn Fn() -> bool,
}

/// An entry in a pool's queue, held until it is dropped.
struct QueueEntry {
    pool: Arc<SlotPool>,
    /// How many slots and queue entries the identity held when this request arrived.
    held_on_arrival: u64,
    _counted_for_identity: Option<ByteLock>,
    _entry: ByteLock,
    flags: Mutex<ReleaseFlags>,
}

impl SlotWait<'_> {
    pub(super) fn has_timed_out(&self) -> bool {
        self.start.elapsed() >= self.timeout
    }

    /// Whether the wait must end because another client needs its connection. Every loop that waits
    /// must ask, as only that tells the listener that the request is queued.
    pub(super) fn must_give_way(&self) -> bool {
        self.client
            .is_some_and(|client| client.must_leave_queue(self.start.elapsed()))
    }

    /// Waits for a slot of `pool`. Returns `None` if the wait is cancelled.
    pub(super) fn acquire(&self, pool: &Arc<SlotPool>) -> Result<Option<JobSlot>> {
        if let Some(slot) = pool.try_acquire_at_once()? {
            return Ok(Some(slot));
        }

        let arrival = Instant::now();
        let held = held_by_identity(pool)?;
        let mut queued = None;
        if let Some(entry) = QueueEntry::try_take(pool, held)? {
            queued = Some(self.announce(entry));
        }

        // Our lock in `queue_waiters`, while we ask for an entry in the full queue.
        let mut entry_request = None;
        let mut locks = WaiterLocks::default();
        while !(self.is_cancelled)() {
            if let Some(slot) = pool.try_acquire_in_turn(&mut locks)? {
                return Ok(Some(slot));
            }

            if let Some(entry) = &queued {
                if entry.must_make_room()? {
                    return Err(pool.busy_error(QUEUE_FULL));
                }
                if self.has_timed_out() {
                    return Err(pool.busy_error(TIMED_OUT));
                }
            } else if entry_request.is_none() {
                if !pool.another_may_release()? {
                    return Err(pool.busy_error(QUEUE_FULL));
                }
                entry_request = Some(pool.file.lock_shared(pool.queue_waiters.byte(held))?);
            } else if arrival.elapsed() >= QUEUE_ENTRY_TIMEOUT {
                return Err(pool.busy_error(QUEUE_FULL));
            } else if let Some(entry) = QueueEntry::try_take(pool, held)? {
                // Announcing writes to the client, which may block. So first drop the locks that
                // other requests would wait on.
                entry_request = None;
                locks = WaiterLocks::default();
                queued = Some(self.announce(entry));
            }

            if let Some(pace) = self.pace {
                pace.check_present().map_err(Error::Connection)?;
            }
            if self.must_give_way() {
                return Err(pool.busy_error(CONNECTION_NEEDED));
            }
            // The request that is next polls more often, so that a free slot is not left idle.
            let pause = if locks.is_next() {
                POLL_INTERVAL / 4
            } else {
                POLL_INTERVAL
            };
            std::thread::sleep(pause);
        }
        Ok(None)
    }

    /// Registers the entry with the client's pace, and tells the user about the wait.
    fn announce(&self, entry: QueueEntry) -> Arc<QueueEntry> {
        let entry = Arc::new(entry);
        if let Some(pace) = self.pace {
            pace.hold(&entry);
        }
        (self.tell)(&entry.pool.waiting_message());
        entry
    }
}

/// Counts the slots and queue entries that other requests of our identity hold.
fn held_by_identity(pool: &SlotPool) -> Result<u64> {
    let slots = pool.slots_of_identity()?;
    let queued = pool.file.count(pool.identity.queue(MAX_SLOTS))?;
    Ok(slots + queued)
}

impl QueueEntry {
    /// Takes a free entry for a request whose identity already holds `held` slots and entries.
    fn try_take(pool: &Arc<SlotPool>, held: u64) -> Result<Option<Self>> {
        // A free entry may have been released for an identity that holds fewer than ours.
        if pool.file.has_lock(pool.queue_waiters.below(held))? {
            return Ok(None);
        }
        let Some(entry) = pool
            .file
            .lock_first_free(pool.area.queue(pool.max_queued))?
        else {
            return Ok(None);
        };

        let mut flags = ReleaseFlags::default();
        if held > 0 {
            pool.offer_to_release(&mut flags)?;
        }
        Ok(Some(Self {
            pool: Arc::clone(pool),
            held_on_arrival: held,
            _counted_for_identity: pool.file.lock_first_free(pool.identity.queue(MAX_SLOTS))?,
            _entry: entry,
            flags: Mutex::new(flags),
        }))
    }

    /// Whether this request must leave the queue for one whose identity holds less.
    fn must_make_room(&self) -> Result<bool> {
        let pool = &self.pool;
        // A new count is expensive, so first try the old one, which rules out most cases.
        if !pool
            .file
            .has_lock(pool.queue_waiters.below(self.held_on_arrival))?
        {
            return Ok(false);
        }
        self.must_release_below(held_by_identity(pool)?)
    }

    /// Whether this is the request that must release its entry to a newcomer whose identity holds
    /// fewer than `threshold` slots and entries.
    fn must_release_below(&self, threshold: u64) -> Result<bool> {
        let pool = &self.pool;
        let Some(releasing) = pool
            .file
            .lock_first_free(pool.flags.only(RELEASING_A_QUEUE_ENTRY))?
        else {
            return Ok(false);
        };

        // The count leaves out this request's own entry.
        let is_full = pool.queue_len()? + 1 >= pool.max_queued;
        if !is_full || !pool.file.has_lock(pool.queue_waiters.below(threshold))? {
            return Ok(false);
        }

        lock(&self.flags).releasing = Some(releasing);
        Ok(true)
    }
}

/// A client that does not read can block its request in the write of the waiting message. Such a
/// request releases its entry to any newcomer.
impl Holding for QueueEntry {
    fn name(&self) -> &'static str {
        "place in the queue"
    }

    fn must_give_way(&self, slowness: Slowness) -> bool {
        if slowness != Slowness::Stalled {
            return false;
        }
        if self.pool.offer_to_release(&mut lock(&self.flags)).is_err() {
            return false;
        }
        self.must_release_below(u64::MAX).unwrap_or(false)
    }
}
