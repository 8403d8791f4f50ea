//! Writing a cache entry, and sending one while it is written.

use std::collections::VecDeque;
use std::fs::File;
use std::io::{self, ErrorKind, Write};
use std::sync::{Arc, Mutex};
use std::thread::{self, Thread};
use std::time::Duration;

use super::directory::Key;
use super::reading::Reading;
use super::record::{self, Kind, Record, Unreadable};
use crate::error::{Error, Result};
use crate::format::u32_at;
use crate::hash::{Checksum, HashKind, ObjectId};
use crate::packgen::SentPart;
use crate::parallel::lock;
use crate::wire::Sink;

const RECORD_BYTES: usize = 128 << 10;
/// A maker that is alive touches its file every second.
const STALLED_AFTER: Duration = Duration::from_secs(5);

/// Cuts a pack into records as it is made.
pub(super) struct Recorder<'a> {
    file: &'a File,
    key: &'a Key,
    max_bytes: u64,
    follower: &'a Thread,
    state: Mutex<Unwritten>,
}

#[derive(Default)]
struct Unwritten {
    pack: Vec<u8>,
    /// Where in the pack those bytes start.
    start: u64,
    /// The objects that no record names yet, and where each starts.
    marks: VecDeque<(ObjectId, u64)>,
    file_len: u64,
}

impl<'a> Recorder<'a> {
    pub(super) fn new(file: &'a File, key: &'a Key, max_bytes: u64, follower: &'a Thread) -> Self {
        Self {
            file,
            key,
            max_bytes,
            follower,
            state: Mutex::default(),
        }
    }

    /// Notes that an object starts at `offset`. This comes before its bytes do.
    pub(super) fn mark(&self, id: ObjectId, offset: u64) {
        lock(&self.state).marks.push_back((id, offset));
    }

    pub(super) fn is_too_large(&self) -> bool {
        lock(&self.state).file_len > self.max_bytes
    }

    fn put(&self, state: &mut Unwritten, kind: Kind, len: usize, ids: &[u8]) -> io::Result<()> {
        state.file_len = record::write(
            self.file,
            self.key,
            state.file_len,
            kind,
            &state.pack[..len],
            ids,
        )?;
        state.pack.drain(..len);
        state.start += len as u64;
        self.follower.unpark();
        if state.file_len > self.max_bytes {
            Err(ErrorKind::FileTooLarge.into())
        } else {
            Ok(())
        }
    }

    pub(super) fn give_up(&self) -> io::Result<()> {
        self.put(&mut lock(&self.state), Kind::Uncached, 0, &[])
    }

    pub(super) fn finish(&self, objects: u32) -> io::Result<()> {
        let mut state = lock(&self.state);
        let len = state.pack.len();
        self.put(&mut state, Kind::Last, len, &objects.to_be_bytes())
    }
}

impl Write for &Recorder<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let mut state = lock(&self.state);
        state.pack.extend_from_slice(bytes);
        if state.pack.len() >= RECORD_BYTES {
            let start = state.start;
            let len = state.pack.len();
            // All before the last object that has started are whole.
            match state
                .marks
                .partition_point(|&(_, offset)| offset <= start + len as u64)
            {
                started @ 2.. => {
                    let boundary = (state.marks[started - 1].1 - start) as usize;
                    let ids: Vec<u8> = state
                        .marks
                        .drain(..started - 1)
                        .flat_map(|(id, _)| id.as_bytes().to_vec())
                        .collect();
                    self.put(&mut state, Kind::Boundary, boundary, &ids)?;
                }
                _ => self.put(&mut state, Kind::Partial, len, &[])?,
            }
        }
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Sink for &Recorder<'_> {}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum End {
    Whole {
        objects: u32,
    },
    Uncached,
    /// The entry is damaged, its maker has gone or stalled, or its room is needed.
    Broken,
}

/// Sends only whole objects, so that the pack can be finished whatever becomes of the entry.
pub(super) struct Follower<'k> {
    reading: Arc<Reading>,
    key: &'k Key,
    /// The records before this offset have been sent.
    sent: u64,
    buffer: Vec<u8>,
}

impl<'k> Follower<'k> {
    pub(super) fn new(reading: Arc<Reading>, key: &'k Key) -> Self {
        Self {
            reading,
            key,
            sent: 0,
            buffer: Vec::new(),
        }
    }

    pub(super) fn file(&self) -> &File {
        &self.reading.file
    }

    pub(super) fn send(&mut self, sink: &mut dyn Sink) -> Result<End> {
        const PAUSES: (Duration, Duration) = (Duration::from_millis(2), Duration::from_millis(32));
        let mut checked = 0;
        let mut pause = PAUSES.0;
        let mut is_abandoned = false;
        let mut pass_on = |pack: &[u8]| {
            sink.write_all(pack)
                .and_then(|()| sink.flush())
                .map_err(Error::Connection)
        };
        loop {
            match record::read(&self.reading.file, self.key, checked, &mut self.buffer) {
                Ok(Record {
                    kind: Kind::Uncached,
                    ..
                }) => return Ok(End::Uncached),
                Ok(Record {
                    kind: Kind::Partial,
                    end,
                    ..
                }) => checked = end,
                Ok(Record {
                    kind,
                    pack,
                    ids,
                    end,
                }) => {
                    self.reading.commit_to(end - self.sent);
                    reread(&self.reading.file, self.key, self.sent..checked, |record| {
                        pass_on(record.pack)
                    })?;
                    pass_on(pack)?;
                    self.sent = end;
                    checked = end;
                    pause = PAUSES.0;
                    if kind == Kind::Last {
                        return Ok(End::Whole {
                            objects: u32_at(ids, 0),
                        });
                    }
                    if self.reading.must_let_go() {
                        return Ok(End::Broken);
                    }
                }
                Err(Unreadable::Unfinished) if !is_abandoned => {
                    // It may have written its last since we looked, so there is one more try.
                    is_abandoned = !self.has_live_maker();
                    if !is_abandoned {
                        thread::park_timeout(pause);
                        pause = (pause * 2).min(PAUSES.1);
                    }
                }
                Err(_) => return Ok(End::Broken),
            }
        }
    }

    fn has_live_maker(&self) -> bool {
        let touched = self
            .file()
            .metadata()
            .and_then(|metadata| metadata.modified());
        self.file().try_lock_shared().is_err()
            && touched.is_ok_and(|time| time.elapsed().unwrap_or_default() < STALLED_AFTER)
    }

    /// `None` if nothing has been sent.
    pub(super) fn sent_part(&self, hash: HashKind) -> Result<Option<SentPart>> {
        let mut part: Option<SentPart> = None;
        reread(
            &self.reading.file,
            self.key,
            0..self.sent,
            |Record { pack, ids, .. }| {
                let part = part.get_or_insert_with(|| SentPart {
                    declared: u32_at(pack, 8),
                    ids: Vec::new(),
                    checksum: Checksum::new(hash),
                });
                part.checksum.update(pack);
                part.ids
                    .extend(ids.chunks_exact(hash.len()).map(ObjectId::from_bytes));
                Ok(())
            },
        )?;
        Ok(part)
    }
}

/// Visits records that have been found sound.
fn reread(
    file: &File,
    key: &Key,
    mut range: std::ops::Range<u64>,
    mut visit: impl FnMut(Record<'_>) -> Result<()>,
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
