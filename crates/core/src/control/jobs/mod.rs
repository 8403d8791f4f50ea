//! Limits on how many requests do pack work at once, across all processes of a host.
//!
//! All the state is in locks on the bytes of one file, so a process that dies leaves none behind.

mod area;
mod pool;
mod queue;
mod slot_file;

use std::marker::PhantomData;
use std::sync::Arc;
use std::time::{Duration, Instant};

use area::Area;
use pool::{JobSlot, SlotPool};
use queue::{CONNECTION_NEEDED, POLL_INTERVAL, SlotWait, TIMED_OUT};
use slot_file::{ByteLock, SlotFile};

use super::identity::client_identity;
use crate::error::{Error, Result};
use crate::repository::Repository;
use crate::wire::Pace;

const DEFAULT_MAX_QUEUED: u64 = 256;
const DEFAULT_TIMEOUT_SECONDS: u64 = 60;

/// `packwire.maxJobs` and `packwire.maxJobsPerUser`, as they apply to one request.
pub struct JobLimits {
    /// One pool for each limit that is set, so one or two. The user's pool comes first, which
    /// keeps one user's backlog out of the host's queue.
    pools: Vec<Arc<SlotPool>>,
    queue_timeout: Duration,
}

/// Permission to do pack work: a job slot under each limit. Dropping it releases the slots.
pub struct Job<'l> {
    slots: Vec<Arc<JobSlot>>,
    /// Keeps the identity's other requests for the same work out of the queue.
    work_lock: Option<ByteLock>,
    _limits: PhantomData<&'l JobLimits>,
}

impl JobLimits {
    /// Reads the limits and opens `packwire.slotFile`. Returns `None` if no limit is set.
    pub fn open(repository: &Repository) -> Result<Option<Self>> {
        let config = repository.config();
        let per_user = config
            .protected_count("packwire.maxjobsperuser")?
            .unwrap_or(0);
        let per_host = config.protected_count("packwire.maxjobs")?.unwrap_or(0);
        if per_user == 0 && per_host == 0 {
            return Ok(None);
        }

        let Some(path) = config.protected_path("packwire.slotfile", repository.environment())?
        else {
            return Err(Error::Setup("a cap on jobs needs packwire.slotFile".into()));
        };
        let file = SlotFile::open(path)?;
        let max_queued = config
            .protected_count("packwire.maxqueue")?
            .unwrap_or(DEFAULT_MAX_QUEUED);
        let timeout = config
            .protected_count("packwire.queuetimeout")?
            .unwrap_or(DEFAULT_TIMEOUT_SECONDS);

        let identity = client_identity(repository.environment());
        let pool = |area, owner, max_slots| {
            SlotPool::new(&file, area, owner, &identity, max_slots, max_queued)
        };
        let mut pools = Vec::new();
        if per_user > 0 {
            pools.push(pool(Area::named(&identity), "your", per_user));
        }
        if per_host > 0 {
            pools.push(pool(Area::HOST, "the server's", per_host));
        }
        Ok(Some(Self {
            pools,
            queue_timeout: Duration::from_secs(timeout),
        }))
    }

    /// Waits for a job slot under each limit. If there is a wait, `tell` gets a line for the user.
    ///
    /// Fails with [`Error::Busy`] if the queue is full, or after `packwire.queueTimeout`.
    pub fn admit(&self, tell: &dyn Fn(&str)) -> Result<Job<'_>> {
        self.admit_client(None, tell)
    }

    /// As [`admit`](Self::admit), for work that goes at a client's `pace`. If the client is slow
    /// while another request waits for its slot, the pending read or write of that client fails.
    ///
    /// The wait also ends with [`Error::Busy`] if another client needs this one's connection.
    pub fn admit_client(&self, pace: Option<&Pace>, tell: &dyn Fn(&str)) -> Result<Job<'_>> {
        let wait = SlotWait {
            start: Instant::now(),
            timeout: self.queue_timeout,
            pace,
            client: pace,
            tell,
            is_cancelled: &|| false,
        };
        let job = self.acquire_slots(&wait)?;
        Ok(job.expect("this wait is never cancelled"))
    }

    /// As [`admit`](Self::admit), for work that several requests can share, which `work` names.
    /// Returns `None` once another request has begun the work, or the client has disconnected.
    ///
    /// All requests of one identity for the same work take a single queue entry between them.
    pub(crate) fn admit_unless_begun(
        &self,
        work: &[u8],
        has_begun: &dyn Fn() -> bool,
        pace: Option<&Pace>,
        tell: &dyn Fn(&str),
    ) -> Result<Option<Job<'_>>> {
        // Shared work does not go at the client's pace, so a slow client is not evicted. It only
        // has to stay connected.
        let is_cancelled = || has_begun() || pace.is_some_and(|pace| pace.check_present().is_err());
        let wait = SlotWait {
            start: Instant::now(),
            timeout: self.queue_timeout,
            pace: None,
            client: pace,
            tell,
            is_cancelled: &is_cancelled,
        };

        let Some(work_lock) = self.lock_work(work, &wait)? else {
            return Ok(None);
        };
        let Some(mut job) = self.acquire_slots(&wait)? else {
            return Ok(None);
        };
        job.work_lock = Some(work_lock);
        Ok(Some(job))
    }

    /// Whether a request that came now would get its job slots, or at least be allowed to wait.
    pub fn has_room(&self) -> Result<bool> {
        for pool in &self.pools {
            if !pool.has_room()? {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// Waits, outside the queue, until no other request of our identity is queued for `work`.
    /// Returns `None` if the wait is cancelled.
    fn lock_work(&self, work: &[u8], wait: &SlotWait<'_>) -> Result<Option<ByteLock>> {
        let pool = &self.pools[0];
        let byte = pool.identity.derived("work", work).turn();
        let mut was_told = false;
        loop {
            if let Some(lock) = pool.file.lock_first_free(byte.clone())? {
                return Ok(Some(lock));
            }

            std::thread::sleep(POLL_INTERVAL);
            if (wait.is_cancelled)() {
                return Ok(None);
            }
            if wait.has_timed_out() {
                return Err(self.blocking_pool()?.busy_error(TIMED_OUT));
            }
            if wait.must_give_way() {
                return Err(self.blocking_pool()?.busy_error(CONNECTION_NEEDED));
            }
            if !was_told {
                (wait.tell)(&self.blocking_pool()?.waiting_message());
                was_told = true;
            }
        }
    }

    /// The pool in which a request of our identity would have to wait.
    fn blocking_pool(&self) -> Result<&SlotPool> {
        let first = &self.pools[0];
        if first.slots_in_use()? >= first.max_slots {
            return Ok(first);
        }
        Ok(&self.pools[self.pools.len() - 1])
    }

    /// Waits for a slot of each pool in turn. Returns `None` if the wait is cancelled.
    fn acquire_slots(&self, wait: &SlotWait<'_>) -> Result<Option<Job<'_>>> {
        let mut job = Job {
            slots: Vec::new(),
            work_lock: None,
            _limits: PhantomData,
        };
        for pool in &self.pools {
            let Some(slot) = wait.acquire(pool)? else {
                return Ok(None);
            };
            let slot = Arc::new(slot);
            if let Some(pace) = wait.pace {
                pace.hold(&slot);
            }
            job.slots.push(slot);
        }
        Ok(Some(job))
    }
}
