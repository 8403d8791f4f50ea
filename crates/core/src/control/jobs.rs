//! Caps on concurrent pack work, across all processes of a host.
//!
//! A place is a lock on one byte of a shared, empty file. The kernel frees it when its
//! holder ends, however that happens.

use std::fs::File;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use nix::errno::Errno;
use nix::fcntl::{FcntlArg, fcntl};
use nix::libc;

use crate::disk::AtPath;
use crate::error::{Error, Result};
use crate::format::u64_at;
use crate::hash::{Checksum, HashKind};
use crate::repository::Repository;

/// A gate owns a range of bytes: its turn, then its places, then its queue.
const MAX_PLACES: u64 = 4095;
const GATE_BYTES: u64 = 2 * (MAX_PLACES + 1);
const RETRY: Duration = Duration::from_millis(20);

pub struct JobLimits {
    file: File,
    path: PathBuf,
    /// The user's gate comes first, so that one user's backlog waits outside the host's.
    gates: Vec<Gate>,
    queue: u64,
    patience: Duration,
}

struct Gate {
    start: u64,
    places: u64,
    /// Whose work it counts, for messages.
    subject: &'static str,
}

/// Leave to do pack work, until it is dropped.
pub struct Job<'l> {
    _places: Vec<Place<'l>>,
}

struct Place<'l> {
    limits: &'l JobLimits,
    byte: u64,
}

impl Drop for Place<'_> {
    fn drop(&mut self) {
        // Closing the file frees it too.
        let _ = self.limits.set_lock(self.byte, libc::F_UNLCK);
    }
}

impl JobLimits {
    /// `None` if no cap is set.
    pub fn open(repository: &Repository) -> Result<Option<Self>> {
        let (config, environment) = (repository.config(), repository.environment());
        let user = environment.get(super::USER_VARIABLE).or(environment.get("REMOTE_ADDR")).unwrap_or_default();
        let gate = |key, subject, number: &dyn Fn() -> u64| {
            let places = config.protected_count(key)?.filter(|&places| places > 0);
            Ok(places.map(|places| Gate { start: number() * GATE_BYTES, places: places.min(MAX_PLACES), subject }))
        };
        let gates: [Result<_>; 2] = [
            gate("packwire.maxjobsperuser", "your", &|| gate_number(user)),
            gate("packwire.maxjobs", "the server's", &|| 0),
        ];
        let gates = gates.into_iter().filter_map(Result::transpose).collect::<Result<Vec<_>>>()?;
        if gates.is_empty() {
            return Ok(None);
        }
        let path = config
            .protected_path("packwire.slotfile", environment)?
            .ok_or_else(|| Error::Setup("a cap on jobs needs packwire.slotFile".into()))?;
        let file = File::options().write(true).create(true).truncate(false).open(&path).at(&path)?;
        let queue = config.protected_count("packwire.maxqueue")?.unwrap_or(64).min(MAX_PLACES);
        let patience = Duration::from_secs(config.protected_count("packwire.queuetimeout")?.unwrap_or(60));
        Ok(Some(Self { file, path, gates, queue, patience }))
    }

    /// Waits for a place at each gate. `tell` gets a line for the user if that takes time.
    pub fn admit(&self, tell: &dyn Fn(&str)) -> Result<Job<'_>> {
        let start = Instant::now();
        let places = self.gates.iter().map(|gate| self.pass(gate, start, tell));
        Ok(Job { _places: places.collect::<Result<_>>()? })
    }

    /// Whether a job that came now would at least get to wait.
    pub fn has_room(&self) -> Result<bool> {
        for gate in &self.gates {
            let mut bytes = (gate.start + 1..)
                .take(gate.places as usize)
                .chain((gate.start + GATE_BYTES / 2..).take(self.queue as usize));
            if bytes
                .find_map(|byte| self.is_free(byte).map(|is_free| is_free.then_some(())).transpose())
                .transpose()?
                .is_none()
            {
                return Ok(false);
            }
        }
        Ok(true)
    }

    fn pass(&self, gate: &Gate, start: Instant, tell: &dyn Fn(&str)) -> Result<Place<'_>> {
        let Gate { places, subject, .. } = gate;
        let busy =
            |why| Error::Busy(format!("busy: {subject} {places} job slots are in use and {why}; try again later"));
        let free_place = || self.take_one(gate.start + 1, gate.places);
        // One of those who wait holds the turn, so that a newcomer cannot slip past them.
        let turn_is_free = || self.is_free(gate.start);
        if turn_is_free()?
            && let Some(place) = free_place()?
        {
            return Ok(place);
        }
        let _queued =
            self.take_one(gate.start + GATE_BYTES / 2, self.queue)?.ok_or_else(|| busy("the queue is full"))?;
        tell(&format!("Waiting for one of {subject} {places} job slots...\n"));
        let mut turn = None;
        while start.elapsed() < self.patience {
            turn = turn.map_or_else(|| self.take_one(gate.start, 1), |held| Ok(Some(held)))?;
            if turn.is_some()
                && let Some(place) = free_place()?
            {
                return Ok(place);
            }
            std::thread::sleep(if turn.is_some() { RETRY / 4 } else { RETRY });
        }
        Err(busy("none came free in time"))
    }

    fn take_one(&self, first: u64, count: u64) -> Result<Option<Place<'_>>> {
        for byte in first..first + count {
            match self.set_lock(byte, libc::F_WRLCK) {
                Ok(()) => return Ok(Some(Place { limits: self, byte })),
                Err(Errno::EAGAIN | Errno::EACCES) => {}
                Err(error) => return Err(Error::file(&self.path, error.into())),
            }
        }
        Ok(None)
    }

    fn is_free(&self, byte: u64) -> Result<bool> {
        let mut lock = lock_on(byte, libc::F_WRLCK);
        fcntl(&self.file, FcntlArg::F_OFD_GETLK(&mut lock)).map_err(Into::into).at(&self.path)?;
        Ok(lock.l_type == libc::F_UNLCK as libc::c_short)
    }

    fn set_lock(&self, byte: u64, kind: libc::c_int) -> nix::Result<()> {
        fcntl(&self.file, FcntlArg::F_OFD_SETLK(&lock_on(byte, kind))).map(drop)
    }
}

fn lock_on(byte: u64, kind: libc::c_int) -> libc::flock {
    libc::flock { l_type: kind as _, l_whence: libc::SEEK_SET as _, l_start: byte as _, l_len: 1, l_pid: 0 }
}

/// The same in every process and release, and never the host's zero.
fn gate_number(user: &[u8]) -> u64 {
    let mut hash = Checksum::new(HashKind::Sha256);
    hash.update(user);
    (u64_at(hash.finish().as_bytes(), 0) >> 16) + 1
}
