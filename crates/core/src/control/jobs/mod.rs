//! Caps on concurrent pack work, across all processes of a host.
//!
//! All the state is in locks on the bytes of one file, so a process that dies leaves none behind.

mod area;
mod gate;
mod queue;
mod slot_file;

use std::marker::PhantomData;
use std::sync::Arc;
use std::time::{Duration, Instant};

use area::Area;
use gate::{Gate, JobSlot};
use queue::{RETRY, TOO_LATE, Wait};
use slot_file::{Lock, SlotFile};

use super::party;
use crate::error::{Error, Result};
use crate::repository::Repository;
use crate::wire::Pace;

pub struct JobLimits {
    /// At least one. The user's gate comes first, so that one user's backlog waits outside the host's.
    gates: Vec<Arc<Gate>>,
    patience: Duration,
}

/// Leave to do pack work, until it is dropped.
pub struct Job<'l> {
    slots: Vec<Arc<JobSlot>>,
    /// Keeps the party's other requests for the same work out of the queue.
    first_in_line: Option<Lock>,
    _limits: PhantomData<&'l JobLimits>,
}

impl JobLimits {
    /// `None` if no cap is set.
    pub fn open(repository: &Repository) -> Result<Option<Self>> {
        let config = repository.config();
        let per_user = config
            .protected_count("packwire.maxjobsperuser")?
            .unwrap_or(0);
        let per_host = config.protected_count("packwire.maxjobs")?.unwrap_or(0);
        if per_user == 0 && per_host == 0 {
            return Ok(None);
        }
        let path = config
            .protected_path("packwire.slotfile", repository.environment())?
            .ok_or_else(|| Error::Setup("a cap on jobs needs packwire.slotFile".into()))?;
        let file = SlotFile::open(path)?;
        let queue = config.protected_count("packwire.maxqueue")?.unwrap_or(256);
        let patience = Duration::from_secs(
            config
                .protected_count("packwire.queuetimeout")?
                .unwrap_or(60),
        );
        let party = party::name(repository.environment());
        let mut gates = Vec::new();
        if per_user > 0 {
            gates.push(Gate::new(
                &file,
                Area::named(&party),
                "your",
                &party,
                per_user,
                queue,
            ));
        }
        if per_host > 0 {
            gates.push(Gate::new(
                &file,
                Area::HOST,
                "the server's",
                &party,
                per_host,
                queue,
            ));
        }
        Ok(Some(Self { gates, patience }))
    }

    /// Waits for a place at each gate. `tell` gets a line for the user if that takes time.
    pub fn admit(&self, tell: &dyn Fn(&str)) -> Result<Job<'_>> {
        self.admit_client(None, tell)
    }

    /// As [`admit`](Self::admit), for work that goes at a client's `pace`. If the client lags
    /// while another request waits for its slot, its read or write fails.
    pub fn admit_client(&self, pace: Option<&Pace>, tell: &dyn Fn(&str)) -> Result<Job<'_>> {
        let wait = Wait {
            start: Instant::now(),
            patience: self.patience,
            pace,
            tell,
            is_needless: &|| false,
        };
        Ok(self
            .pass_gates(&wait)?
            .expect("this job never becomes needless"))
    }

    /// For `work` that several requests can share. `None` once another has begun it, or the client has gone.
    ///
    /// A party's requests for the same work take one place in the queue between them.
    pub(crate) fn admit_unless_begun(
        &self,
        work: &[u8],
        has_begun: &dyn Fn() -> bool,
        pace: Option<&Pace>,
        tell: &dyn Fn(&str),
    ) -> Result<Option<Job<'_>>> {
        // The work does not go at the client's pace, so the client only has to be there.
        let is_needless = || has_begun() || pace.is_some_and(|pace| pace.check_present().is_err());
        let wait = Wait {
            start: Instant::now(),
            patience: self.patience,
            pace: None,
            tell,
            is_needless: &is_needless,
        };
        let gate = &self.gates[0];
        let line = gate.party.annex("work", work).turn();
        let mut first_in_line = gate.file.take(line.clone())?;
        let mut was_told = false;
        while first_in_line.is_none() {
            std::thread::sleep(RETRY);
            if is_needless() {
                return Ok(None);
            }
            if wait.is_over() {
                return Err(self.fullest_gate()?.busy(TOO_LATE));
            }
            if !was_told {
                tell(&self.fullest_gate()?.waiting_line());
                was_told = true;
            }
            first_in_line = gate.file.take(line.clone())?;
        }
        let Some(mut job) = self.pass_gates(&wait)? else {
            return Ok(None);
        };
        job.first_in_line = first_in_line;
        Ok(Some(job))
    }

    /// Whether a job that came now would at least get to wait.
    pub fn has_room(&self) -> Result<bool> {
        for gate in &self.gates {
            if !gate.has_room()? {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// The gate at which a request of this party would have to wait.
    fn fullest_gate(&self) -> Result<&Gate> {
        let first = &self.gates[0];
        let is_full = first.file.count(first.area.places(first.places))? >= first.places;
        Ok(if is_full {
            first
        } else {
            &self.gates[self.gates.len() - 1]
        })
    }

    fn pass_gates(&self, wait: &Wait<'_>) -> Result<Option<Job<'_>>> {
        let mut job = Job {
            slots: Vec::new(),
            first_in_line: None,
            _limits: PhantomData,
        };
        for gate in &self.gates {
            let Some(slot) = wait.pass(gate)? else {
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
