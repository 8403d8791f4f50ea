//! Sending a cache entry to a client, possibly while the entry is still being written.
//!
//! Only whole objects are sent, and only from records whose CRCs are right. So the pack can always
//! be finished without the entry, whatever becomes of it.

use std::fs::File;
use std::ops::Range;
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use super::key::PackCacheKey;
use super::open_entry::OpenCacheEntry;
use super::record::{self, CacheRecord, CacheRecordError, CacheRecordKind};
use crate::error::{Error, Result};
use crate::format::u32_at;
use crate::hash::{Checksum, HashKind, ObjectId};
use crate::packgen::send::SentPart;
use crate::wire::Sink;

/// A producer that is alive touches its file every second.
const PRODUCER_TIMEOUT: Duration = Duration::from_secs(5);
/// The pause between looks for a new record starts at this, and doubles up to [`MAX_PAUSE`].
const MIN_PAUSE: Duration = Duration::from_millis(2);
const MAX_PAUSE: Duration = Duration::from_millis(32);
/// Where a pack's header has the number of objects.
const OBJECT_COUNT_OFFSET: usize = 8;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum FollowOutcome {
    /// The whole pack has been sent.
    Complete { objects: u32 },
    /// The entry says that this pack is not to be cached.
    Uncached,
    /// The entry is corrupt, its producer has died or stalled, or its disk space is needed.
    Broken,
}

pub(super) struct Follower<'k> {
    entry: Arc<OpenCacheEntry>,
    key: &'k PackCacheKey,
    /// The records before this offset of the file have been sent.
    sent: u64,
    buffer: Vec<u8>,
}

impl<'k> Follower<'k> {
    pub(super) fn new(entry: Arc<OpenCacheEntry>, key: &'k PackCacheKey) -> Self {
        Self {
            entry,
            key,
            sent: 0,
            buffer: Vec::new(),
        }
    }

    pub(super) fn file(&self) -> &File {
        &self.entry.file
    }

    /// Sends the entry's records as they appear, until the pack is complete or the entry fails.
    pub(super) fn send(&mut self, sink: &mut dyn Sink) -> Result<FollowOutcome> {
        // The records from `self.sent` up to here are valid, but end inside an object.
        let mut checked = 0;
        let mut pause = MIN_PAUSE;
        let mut is_abandoned = false;
        let mut send_bytes = |pack: &[u8]| {
            sink.write_all(pack).map_err(Error::Connection)?;
            sink.flush().map_err(Error::Connection)
        };

        loop {
            let record = match record::read(&self.entry.file, self.key, checked, &mut self.buffer) {
                Ok(record) => record,
                Err(CacheRecordError::Unfinished) if !is_abandoned => {
                    // A producer that has ended may have written more since our read, so even then
                    // there is one more try.
                    is_abandoned = !self.has_live_producer();
                    if !is_abandoned {
                        thread::park_timeout(pause);
                        pause = (pause * 2).min(MAX_PAUSE);
                    }
                    continue;
                }
                Err(_) => return Ok(FollowOutcome::Broken),
            };
            if record.kind == CacheRecordKind::Uncached {
                return Ok(FollowOutcome::Uncached);
            }
            if record.kind == CacheRecordKind::Partial {
                checked = record.end;
                continue;
            }

            // This record ends an object, so the partial records that were held back can go too.
            self.entry.set_bytes_to_boundary(record.end - self.sent);
            reread(&self.entry.file, self.key, self.sent..checked, |partial| {
                send_bytes(partial.pack)
            })?;
            send_bytes(record.pack)?;
            self.sent = record.end;
            checked = record.end;
            pause = MIN_PAUSE;

            if record.kind == CacheRecordKind::Last {
                let objects = u32_at(record.ids, 0);
                return Ok(FollowOutcome::Complete { objects });
            }
            if self.entry.must_close() {
                return Ok(FollowOutcome::Broken);
            }
        }
    }

    /// Whether the producer still holds its lock, and has touched the file lately.
    fn has_live_producer(&self) -> bool {
        let touched = self
            .file()
            .metadata()
            .and_then(|metadata| metadata.modified());
        let is_locked = self.file().try_lock_shared().is_err();
        is_locked && touched.is_ok_and(|time| time.elapsed().unwrap_or_default() < PRODUCER_TIMEOUT)
    }

    /// Reads back what the client has been sent, in order to resume the pack from there. Returns
    /// `None` if nothing has been sent.
    pub(super) fn sent_part(&self, hash: HashKind) -> Result<Option<SentPart>> {
        let mut part: Option<SentPart> = None;
        reread(self.file(), self.key, 0..self.sent, |record| {
            // The first record starts with the pack's header.
            let part = part.get_or_insert_with(|| SentPart {
                declared_count: u32_at(record.pack, OBJECT_COUNT_OFFSET),
                ids: Vec::new(),
                checksum: Checksum::new(hash),
            });
            part.checksum.update(record.pack);
            let ids = record.ids.chunks_exact(hash.len());
            part.ids.extend(ids.map(ObjectId::from_bytes));
            Ok(())
        })?;
        Ok(part)
    }
}

/// Visits the records in `range` of the file, which have been read and found valid before.
fn reread(
    file: &File,
    key: &PackCacheKey,
    mut range: Range<u64>,
    mut visit: impl FnMut(CacheRecord<'_>) -> Result<()>,
) -> Result<()> {
    let mut buffer = Vec::new();
    while !range.is_empty() {
        let record = record::read(file, key, range.start, &mut buffer)
            .map_err(|_| Error::corrupt("a cached pack changed while it was being sent"))?;
        range.start = record.end;
        visit(record)?;
    }
    Ok(())
}
