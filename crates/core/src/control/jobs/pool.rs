//! One limit's pool of job slots, and the choice of which request gets the next free slot.
//!
//! A free slot goes to the waiting client identity that holds the fewest. A request whose client
//! is slow releases its slot if another request is waiting for it.

use std::sync::{Arc, Mutex};

use super::area::{Area, MAX_SLOTS};
use super::slot_file::{ByteLock, SlotFile};
use crate::error::{Error, Result};
use crate::parallel::lock;
use crate::wire::{Holding, Slowness};

/// A byte of [`SlotPool::flags`]. Its holders might release a slot or a queue entry, so a
/// request that finds the queue full need not fail at once.
const MAY_RELEASE: u64 = 0;
/// A byte of [`SlotPool::flags`], locked by the one request that is releasing its slot. It keeps
/// a single waiting request from evicting several holders.
const RELEASING_A_SLOT: u64 = 1;
/// As [`RELEASING_A_SLOT`], for the one request that is releasing its queue entry.
pub(super) const RELEASING_A_QUEUE_ENTRY: u64 = 2;

/// The job slots and the queue of one limit, as one request sees them.
pub(super) struct SlotPool {
    pub(super) file: Arc<SlotFile>,
    pub(super) max_slots: u64,
    pub(super) max_queued: u64,
    /// Whose slots these are, as messages word it: "your" or "the server's".
    owner: &'static str,
    /// The turn, the slots and the queue.
    pub(super) area: Area,
    /// Counts what our client identity holds. It is laid out like `area`, and each request of the
    /// identity locks a byte here along with its slot or its queue entry.
    pub(super) identity: Area,
    /// An identity that waits for a slot, and already holds N slots, locks byte N.
    slot_waiters: Area,
    /// A request that waits to enter the full queue locks byte N, where N is the number of slots
    /// and queue entries that its identity holds.
    pub(super) queue_waiters: Area,
    pub(super) flags: Area,
}

/// One of a pool's job slots, held until it is dropped.
pub(super) struct JobSlot {
    pool: Arc<SlotPool>,
    _counted_for_identity: Option<ByteLock>,
    _slot: ByteLock,
    /// This field must be dropped after the slot, so that the next holder to consider releasing
    /// its own slot finds this one free.
    flags: Mutex<ReleaseFlags>,
}

/// The locks that a request holds in [`SlotPool::flags`].
#[derive(Default)]
pub(super) struct ReleaseFlags {
    may_release: Option<ByteLock>,
    pub(super) releasing: Option<ByteLock>,
}

/// The locks that a waiting request collects, in this order, to become the next to get a slot.
#[derive(Default)]
pub(super) struct WaiterLocks {
    /// Only one request of each identity competes at a time. An identity with a backlog thus has
    /// no better chance than others, and its backlog makes few system calls.
    identity_turn: Option<ByteLock>,
    /// The identity's byte in [`SlotPool::slot_waiters`].
    waiting: Option<ByteLock>,
    pool_turn: Option<ByteLock>,
}

impl WaiterLocks {
    pub(super) fn is_next(&self) -> bool {
        self.pool_turn.is_some()
    }
}

impl SlotPool {
    pub(super) fn new(
        file: &Arc<SlotFile>,
        area: Area,
        owner: &'static str,
        identity: &[u8],
        max_slots: u64,
        max_queued: u64,
    ) -> Arc<Self> {
        // The strings are part of the slot file's layout, which other releases share.
        Arc::new(Self {
            file: Arc::clone(file),
            max_slots: max_slots.min(MAX_SLOTS),
            max_queued: max_queued.min(MAX_SLOTS),
            owner,
            area,
            identity: area.derived("party", identity),
            slot_waiters: area.derived("wants", b""),
            queue_waiters: area.derived("knocks", b""),
            flags: area.derived("signs", b""),
        })
    }

    pub(super) fn busy_error(&self, reason: &str) -> Error {
        Error::Busy(format!(
            "busy: {} {} job slots are in use and {reason}; try again later",
            self.owner, self.max_slots
        ))
    }

    pub(super) fn waiting_message(&self) -> String {
        format!(
            "Waiting for one of {} {} job slots...\n",
            self.owner, self.max_slots
        )
    }

    /// Counts the slots that other requests hold.
    pub(super) fn slots_in_use(&self) -> Result<u64> {
        self.file.count(self.area.slots(self.max_slots))
    }

    /// Counts the queue entries that other requests hold.
    pub(super) fn queue_len(&self) -> Result<u64> {
        self.file.count(self.area.queue(self.max_queued))
    }

    /// Counts the slots that other requests of our identity hold.
    pub(super) fn slots_of_identity(&self) -> Result<u64> {
        self.file.count(self.identity.slots(MAX_SLOTS))
    }

    /// Whether a request that came now would get a slot, or at least be allowed to wait.
    pub(super) fn has_room(&self) -> Result<bool> {
        Ok(self.slots_in_use()? < self.max_slots
            || self.queue_len()? < self.max_queued
            || self.another_may_release()?)
    }

    /// Whether another request might release its slot or its queue entry if we waited for it.
    pub(super) fn another_may_release(&self) -> Result<bool> {
        self.file.has_lock(self.flags.only(MAY_RELEASE))
    }

    /// Shows other requests that this one might release what it holds.
    pub(super) fn offer_to_release(&self, flags: &mut ReleaseFlags) -> Result<()> {
        if flags.may_release.is_none() {
            flags.may_release = Some(self.file.lock_shared(self.flags.byte(MAY_RELEASE))?);
        }
        Ok(())
    }

    /// Takes a free slot for a request that has just arrived, unless another request is waiting.
    pub(super) fn try_acquire_at_once(self: &Arc<Self>) -> Result<Option<JobSlot>> {
        if self.file.has_lock(self.slot_waiters.all())? || self.file.has_lock(self.area.turn())? {
            return Ok(None);
        }
        self.take_free_slot()
    }

    /// Makes one attempt for a waiting request. The request gets a slot if one is free, and no
    /// waiting identity holds fewer slots than ours.
    pub(super) fn try_acquire_in_turn(
        self: &Arc<Self>,
        locks: &mut WaiterLocks,
    ) -> Result<Option<JobSlot>> {
        if locks.identity_turn.is_none() {
            locks.identity_turn = self.file.lock_first_free(self.identity.turn())?;
        }
        if locks.identity_turn.is_none() {
            return Ok(None);
        }

        // Keep our byte up to date, since the identity's other requests come and go.
        let held = self.slots_of_identity()?;
        let byte = self.slot_waiters.byte(held);
        if locks.waiting.as_ref().is_none_or(|lock| lock.byte != byte) {
            locks.waiting = Some(self.file.lock_shared(byte)?);
        }

        let another_holds_fewer = self.file.has_lock(self.slot_waiters.below(held))?;
        if another_holds_fewer {
            locks.pool_turn = None;
        } else if locks.pool_turn.is_none() {
            locks.pool_turn = self.file.lock_first_free(self.area.turn())?;
        }

        if !locks.is_next() {
            return Ok(None);
        }
        self.take_free_slot()
    }

    fn take_free_slot(self: &Arc<Self>) -> Result<Option<JobSlot>> {
        let Some(slot) = self.file.lock_first_free(self.area.slots(self.max_slots))? else {
            return Ok(None);
        };
        Ok(Some(JobSlot {
            pool: Arc::clone(self),
            _counted_for_identity: self.file.lock_first_free(self.identity.slots(MAX_SLOTS))?,
            _slot: slot,
            flags: Mutex::default(),
        }))
    }
}

impl JobSlot {
    /// Whether this request, whose client is slow or stalled, must release its slot to a waiting
    /// request.
    fn must_release(&self, slowness: Slowness) -> Result<bool> {
        let pool = &self.pool;
        let mut flags = lock(&self.flags);
        pool.offer_to_release(&mut flags)?;
        if !pool.file.has_lock(pool.slot_waiters.all())? {
            return Ok(false);
        }
        let Some(releasing) = pool
            .file
            .lock_first_free(pool.flags.only(RELEASING_A_SLOT))?
        else {
            return Ok(false);
        };

        // The counts leave out this request's own slot.
        let is_full = pool.slots_in_use()? + 1 >= pool.max_slots;
        let held = pool.slots_of_identity()? as usize + 1;
        // Only an identity that holds fewer slots than this can evict us.
        let threshold = slowness.eviction_threshold(held, pool.max_slots as usize);
        if !is_full
            || !pool
                .file
                .has_lock(pool.slot_waiters.below(threshold as u64))?
        {
            return Ok(false);
        }

        flags.releasing = Some(releasing);
        Ok(true)
    }
}

impl Holding for JobSlot {
    fn name(&self) -> &'static str {
        "job slot"
    }

    fn must_give_way(&self, slowness: Slowness) -> bool {
        // If the slot file cannot be queried, the transfer goes on.
        self.must_release(slowness).unwrap_or(false)
    }
}
