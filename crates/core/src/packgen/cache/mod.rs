//! One computed pack, shared by identical fetches across processes.
//!
//! The first to ask writes the pack to a file, at its own speed, and holds a lock on it
//! meanwhile. Every client, its own too, is sent that file as it grows. If the file stops
//! short for any reason, each process makes the rest of the pack by itself.
//!
//! An entry is started only by a request that has its job slot. Otherwise everyone who wants the
//! same pack would wait in that request's queue.

mod directory;
mod entry;
mod reading;
mod record;

use std::fs::File;
use std::sync::Arc;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread;
use std::time::{Duration, SystemTime};

pub use directory::PackCache;
use directory::{Claim, Key};
use entry::{End, Follower, Recorder};
use reading::Reading;

use super::{PackRequest, PackSettings, PackSummary, Progress, Selection, reuse};
use crate::control::{Job, JobLimits};
use crate::error::{Error, Result};
use crate::parallel;
use crate::store::ObjectStore;
use crate::trace::Facts;
use crate::wire::Sink;

/// A pack that is asked for. The caller must have checked that its reader may have it.
pub struct Order<'a> {
    pub store: &'a ObjectStore,
    pub request: &'a PackRequest,
    pub settings: PackSettings,
    pub progress: &'a Progress<'a>,
    pub facts: &'a Facts,
    /// Called before any pack work. A hit needs none.
    pub start_job: &'a (dyn Fn() -> Result<Option<Job<'a>>> + Sync),
}

impl<'a> Order<'a> {
    fn select(&self) -> Result<Selection<'a>> {
        self.facts.phase("select");
        let selection = Selection::new(self.store, self.request, self.settings, self.progress)?;
        self.facts.phase("write");
        Ok(selection)
    }
}

/// How the wait to make an entry ended.
enum Turn<'j> {
    /// There is no job if there is no cap.
    Ours(Option<Job<'j>>),
    /// Another request has started the entry meanwhile.
    Anothers,
}

impl PackCache {
    /// Streams the pack, from the cache or through it.
    pub fn send(&self, order: &Order<'_>, sink: &mut dyn Sink) -> Result<PackSummary> {
        self.send_in_turn(order, &|_| (order.start_job)().map(Turn::Ours), sink)
    }

    /// As [`send`](Self::send), but a request that waits under `limits` to make the pack stops
    /// waiting once another has started it. `tell` gets a line for the user if there is a wait.
    pub fn send_under(
        &self,
        limits: &JobLimits,
        tell: &dyn Fn(&str),
        order: &Order<'_>,
        sink: &mut dyn Sink,
    ) -> Result<PackSummary> {
        let pace = sink.pace();
        let await_turn = |key: &Key| {
            order.facts.phase("queue");
            let work = self.path(key);
            let job = limits.admit_unless_begun(
                work.as_os_str().as_encoded_bytes(),
                &|| self.has(key),
                pace.as_ref(),
                tell,
            )?;
            if let Some(pace) = &pace {
                pace.check_present().map_err(Error::Connection)?;
            }
            Ok(if job.is_some() {
                Turn::Ours(job)
            } else {
                Turn::Anothers
            })
        };
        self.send_in_turn(order, &await_turn, sink)
    }

    fn send_in_turn<'j>(
        &self,
        order: &Order<'_>,
        await_turn: &dyn Fn(&Key) -> Result<Turn<'j>>,
        sink: &mut dyn Sink,
    ) -> Result<PackSummary> {
        // Each round ends with another process starting the entry, or giving up before its first byte.
        const ROUNDS: usize = 4;
        let key = Key::of(order);
        let note = |outcome: &str| order.facts.record("cache", || outcome.into());
        let mut cut_short = None;
        for _ in 0..ROUNDS {
            let mut job = None;
            let claim = match self.find(&key) {
                Ok(Some(file)) => Ok(Claim { file, draft: None }),
                Ok(None) => {
                    let Turn::Ours(granted) = await_turn(&key)? else {
                        continue;
                    };
                    job = granted;
                    self.claim(&key)
                }
                Err(error) => Err(error),
            };
            let Ok(Claim { file, draft }) = claim else {
                break;
            };
            order.facts.phase("write");
            if draft.is_none() {
                reading::announce(&file);
            }
            let reading = Arc::new(Reading::new(self, &key, file));
            if let Some(pace) = sink.pace() {
                pace.hold(&reading);
            }
            let mut follower = Follower::new(reading, &key);
            let is_first = draft.is_some();
            note(if is_first { "miss" } else { "hit" });
            let end = match draft {
                Some(draft) => {
                    self.make_and_follow(order, &key, job, draft, &mut follower, sink)?
                }
                None => {
                    drop(job);
                    order.progress.silence();
                    follower.send(sink)?
                }
            };
            order.store.demand.check()?;
            match end {
                End::Whole { objects } => {
                    return Ok(PackSummary {
                        objects,
                        reused: objects,
                        ..PackSummary::default()
                    });
                }
                End::Uncached => {}
                End::Broken => self.evict(&key, follower.file()),
            }
            cut_short = follower.sent_part(order.store.hash())?;
            if cut_short.is_some() || is_first || end == End::Uncached {
                break;
            }
        }
        note(if cut_short.is_some() {
            "resumed"
        } else {
            "bypass"
        });
        let _job = (order.start_job)()?;
        let selection = order.select()?;
        match cut_short {
            Some(sent) => selection.write_rest(sent, sink, order.progress),
            None => selection.write(sink, order.progress),
        }
    }

    /// If this client goes, the pack is still finished as long as another reads it.
    fn make_and_follow(
        &self,
        order: &Order<'_>,
        key: &Key,
        job: Option<Job<'_>>,
        draft: File,
        follower: &mut Follower<'_>,
        sink: &mut dyn Sink,
    ) -> Result<End> {
        let own = thread::current();
        // Locks belong to an open file, so this one sees those of all other requests.
        let Ok(watched) = follower.file().try_clone() else {
            return Ok(End::Broken);
        };
        order
            .store
            .demand
            .share(Some(Box::new(move || reading::has_other_readers(&watched))));
        thread::scope(|scope| {
            let make = move || {
                let outcome = with_heartbeat(&draft, || self.make(order, key, &draft, &own));
                drop(job);
                order.store.demand.share(None);
                if outcome.is_err() {
                    self.evict(key, &draft);
                }
                drop(draft);
                own.unpark();
                self.sweep();
                outcome
            };
            let Ok(maker) = thread::Builder::new().spawn_scoped(scope, make) else {
                return Ok(End::Broken);
            };
            let end = follower.send(sink);
            match parallel::join(maker) {
                // To the maker the file is the connection, and its trouble is not the client's.
                Ok(()) | Err(Error::Connection(_)) => end,
                Err(error) => Err(error),
            }
        })
    }

    fn make(
        &self,
        order: &Order<'_>,
        key: &Key,
        draft: &File,
        follower: &thread::Thread,
    ) -> Result<()> {
        let selection = order.select()?;
        order.store.demand.check()?;
        let recorder = Recorder::new(draft, key, self.max_bytes, follower);
        // A stored pack goes out faster from where it is.
        if reuse::whole_pack(&selection).is_some() {
            return recorder.give_up().map_err(Error::Connection);
        }
        order.progress.finish_counting(selection.send.len());
        let written = selection.write_entries(
            None,
            &|slot, offset| recorder.mark(order.store.id(slot), offset),
            &mut &recorder,
            order.progress,
        );
        if recorder.is_too_large() {
            self.leave_uncached(key);
            return Ok(());
        }
        recorder.finish(written?.objects).map_err(Error::Connection)
    }
}

/// Shows the followers that the maker is alive while it has nothing to write.
fn with_heartbeat<T>(file: &File, work: impl FnOnce() -> T) -> T {
    let (working, finished) = mpsc::channel::<()>();
    thread::scope(|scope| {
        let _ = thread::Builder::new().spawn_scoped(scope, move || {
            while finished.recv_timeout(Duration::from_secs(1)) == Err(RecvTimeoutError::Timeout) {
                let _ = file.set_modified(SystemTime::now());
            }
        });
        let _working = working;
        work()
    })
}
