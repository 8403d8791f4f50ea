//! Serving a pack through the cache: find or produce the entry, follow it, and if that fails
//! compute whatever the client still lacks.
//!
//! A failure of the cache itself must not fail the fetch.

use std::fs::File;
use std::sync::Arc;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread;
use std::time::{Duration, SystemTime};

use super::directory::ClaimedEntry;
use super::follower::{FollowOutcome, Follower};
use super::key::PackCacheKey;
use super::open_entry::{self, OpenCacheEntry};
use super::recorder::Recorder;
use super::request::CachedPackRequest;
use crate::control::cache_settings::PackCache;
use crate::control::{Job, JobLimits};
use crate::error::{Error, Result};
use crate::packgen::reuse;
use crate::packgen::summary::PackSummary;
use crate::parallel;
use crate::wire::Sink;

/// How many times a request looks for the entry before it bypasses the cache. It looks again if
/// another request started the entry during its wait, or if an entry broke off before its first
/// byte.
const MAX_ATTEMPTS: usize = 4;
const HEARTBEAT_INTERVAL: Duration = Duration::from_secs(1);

/// How the wait for a job slot, in order to produce an entry, ended.
enum SlotWaitOutcome<'j> {
    /// This request may produce the entry. There is no job if there are no limits.
    Granted(Option<Job<'j>>),
    /// Another request has started the entry meanwhile.
    AlreadyStarted,
}

impl PackCache {
    /// Streams the pack to `sink`. If the cache does not have it, it is stored while it is sent.
    pub fn send(&self, wanted: &CachedPackRequest<'_>, sink: &mut dyn Sink) -> Result<PackSummary> {
        let wait_for_slot = |_: &PackCacheKey| (wanted.start_job)().map(SlotWaitOutcome::Granted);
        self.serve(wanted, &wait_for_slot, sink)
    }

    /// As [`send`](Self::send), but a request that waits under `limits` to make the pack stops
    /// waiting once another request has started it. If there is a wait, `tell` gets a line for the
    /// user.
    pub fn send_under(
        &self,
        limits: &JobLimits,
        tell: &dyn Fn(&str),
        wanted: &CachedPackRequest<'_>,
        sink: &mut dyn Sink,
    ) -> Result<PackSummary> {
        let pace = sink.pace();
        let wait_for_slot = |key: &PackCacheKey| {
            wanted.facts.phase("queue");
            let path = self.path(key);
            let work = path.as_os_str().as_encoded_bytes();
            let job = limits.admit_unless_begun(work, &|| self.has(key), pace.as_ref(), tell)?;
            if let Some(pace) = &pace {
                pace.check_present().map_err(Error::Connection)?;
            }

            match job {
                Some(job) => Ok(SlotWaitOutcome::Granted(Some(job))),
                None => Ok(SlotWaitOutcome::AlreadyStarted),
            }
        };
        self.serve(wanted, &wait_for_slot, sink)
    }

    fn serve<'j>(
        &self,
        wanted: &CachedPackRequest<'_>,
        wait_for_slot: &dyn Fn(&PackCacheKey) -> Result<SlotWaitOutcome<'j>>,
        sink: &mut dyn Sink,
    ) -> Result<PackSummary> {
        let key = PackCacheKey::of(wanted.request, &wanted.settings);
        let record = |outcome: &str| wanted.facts.record("cache", || outcome.into());
        let mut sent_part = None;
        for _ in 0..MAX_ATTEMPTS {
            let mut job = None;
            let claimed = match self.find(&key) {
                Ok(Some(file)) => Ok(ClaimedEntry { file, draft: None }),
                Ok(None) => {
                    let SlotWaitOutcome::Granted(granted) = wait_for_slot(&key)? else {
                        continue;
                    };
                    job = granted;
                    self.claim(&key)
                }
                Err(error) => Err(error),
            };
            let Ok(ClaimedEntry { file, draft }) = claimed else {
                break;
            };

            wanted.facts.phase("write");
            let is_producer = draft.is_some();
            if !is_producer {
                open_entry::announce_reader(&file);
            }
            let entry = Arc::new(OpenCacheEntry::new(self, &key, file));
            if let Some(pace) = sink.pace() {
                pace.hold(&entry);
            }
            let mut follower = Follower::new(entry, &key);
            record(if is_producer { "miss" } else { "hit" });

            let outcome = match draft {
                Some(draft) => {
                    self.produce_and_follow(wanted, &key, job, draft, &mut follower, sink)?
                }
                None => {
                    drop(job);
                    wanted.progress.silence();
                    follower.send(sink)?
                }
            };
            wanted.store.demand.check()?;
            match outcome {
                FollowOutcome::Complete { objects } => {
                    return Ok(PackSummary {
                        objects,
                        reused: objects,
                        ..PackSummary::default()
                    });
                }
                FollowOutcome::Uncached => {}
                FollowOutcome::Broken => self.evict(&key, follower.file()),
            }

            sent_part = follower.sent_part(wanted.store.hash())?;
            if sent_part.is_some() || is_producer || outcome == FollowOutcome::Uncached {
                break;
            }
        }

        record(if sent_part.is_some() {
            "resumed"
        } else {
            "bypass"
        });
        let _job = (wanted.start_job)()?;
        let selection = wanted.select()?;
        match sent_part {
            Some(sent) => selection.write_rest(sent, sink, wanted.progress),
            None => selection.write(sink, wanted.progress),
        }
    }

    /// Fills `draft` on another thread, while this thread sends it to the client. If this client
    /// disconnects, the entry is still finished as long as another request reads it.
    fn produce_and_follow(
        &self,
        wanted: &CachedPackRequest<'_>,
        key: &PackCacheKey,
        job: Option<Job<'_>>,
        draft: File,
        follower: &mut Follower<'_>,
        sink: &mut dyn Sink,
    ) -> Result<FollowOutcome> {
        let follower_thread = thread::current();
        let Ok(watched) = follower.file().try_clone() else {
            return Ok(FollowOutcome::Broken);
        };
        let has_other_readers = move || open_entry::has_other_readers(&watched);
        wanted.store.demand.share(Some(Box::new(has_other_readers)));

        thread::scope(|scope| {
            let produce = move || {
                let produced = with_heartbeat(&draft, || {
                    self.produce(wanted, key, &draft, &follower_thread)
                });
                drop(job);
                wanted.store.demand.share(None);
                if produced.is_err() {
                    self.evict(key, &draft);
                }

                // Closing the draft releases its lock, which tells followers that no more will
                // come.
                drop(draft);
                follower_thread.unpark();
                self.sweep();
                produced
            };
            let Ok(producer) = thread::Builder::new().spawn_scoped(scope, produce) else {
                return Ok(FollowOutcome::Broken);
            };

            let outcome = follower.send(sink);
            match parallel::join(producer) {
                // The producer's sink is the cache file, so a failure to write there comes as a
                // connection error. It does not concern the client.
                Ok(()) | Err(Error::Connection(_)) => outcome,
                Err(error) => Err(error),
            }
        })
    }

    /// Makes the pack and writes it to `draft`, waking `follower` after each record.
    fn produce(
        &self,
        wanted: &CachedPackRequest<'_>,
        key: &PackCacheKey,
        draft: &File,
        follower: &thread::Thread,
    ) -> Result<()> {
        let selection = wanted.select()?;
        wanted.store.demand.check()?;
        let recorder = Recorder::new(draft, key, self.max_bytes, follower);
        // A whole stored pack is sent faster from the repository than from a copy.
        if reuse::whole_pack(&selection).is_some() {
            return recorder.finish_as_uncached().map_err(Error::Connection);
        }

        wanted.progress.finish_counting(selection.send.len());
        let on_entry_start =
            |object, offset| recorder.start_object(wanted.store.id(object), offset);
        let written =
            selection.write_entries(None, &on_entry_start, &mut &recorder, wanted.progress);
        if recorder.is_too_large() {
            self.mark_uncached(key);
            return Ok(());
        }
        recorder.finish(written?.objects).map_err(Error::Connection)
    }
}

/// Runs `work` while another thread keeps updating the file's modification time. That shows the
/// followers that the producer is alive even when it has nothing to write.
fn with_heartbeat<T>(file: &File, work: impl FnOnce() -> T) -> T {
    let (working, finished) = mpsc::channel::<()>();
    thread::scope(|scope| {
        let _ = thread::Builder::new().spawn_scoped(scope, move || {
            while finished.recv_timeout(HEARTBEAT_INTERVAL) == Err(RecvTimeoutError::Timeout) {
                let _ = file.set_modified(SystemTime::now());
            }
        });
        // Dropping the sender, when `work` is done, ends the thread.
        let _working = working;
        work()
    })
}
