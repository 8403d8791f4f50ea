//! Writing a cache entry: the pack is split into records while it is made.
//!
//! A record ends between two objects wherever it can, and then lists the objects that it
//! completes. A follower can resume the pack from the end of any such record.

use std::collections::VecDeque;
use std::fs::File;
use std::io::{self, ErrorKind, Write};
use std::sync::Mutex;
use std::thread::Thread;

use super::key::PackCacheKey;
use super::record::{self, CacheRecordKind};
use crate::hash::ObjectId;
use crate::parallel::lock;
use crate::wire::Sink;

/// A record is written once this much of the pack is buffered.
const RECORD_BYTES: usize = 128 << 10;

/// The sink to which an entry's producer writes the pack.
pub(super) struct Recorder<'a> {
    file: &'a File,
    key: &'a PackCacheKey,
    max_bytes: u64,
    /// The thread of this request that sends the entry. It is woken after each record.
    follower: &'a Thread,
    state: Mutex<RecorderState>,
}

#[derive(Default)]
struct RecorderState {
    /// The bytes of the pack that are in no record yet.
    buffer: Vec<u8>,
    /// The offset in the pack at which `buffer` starts.
    buffer_offset: u64,
    /// The objects that no record lists yet, each with its offset in the pack.
    objects: VecDeque<(ObjectId, u64)>,
    file_len: u64,
}

impl<'a> Recorder<'a> {
    pub(super) fn new(
        file: &'a File,
        key: &'a PackCacheKey,
        max_bytes: u64,
        follower: &'a Thread,
    ) -> Self {
        Self {
            file,
            key,
            max_bytes,
            follower,
            state: Mutex::default(),
        }
    }

    /// Notes that an object starts at `offset` in the pack. Call it before writing its bytes.
    pub(super) fn start_object(&self, id: ObjectId, offset: u64) {
        lock(&self.state).objects.push_back((id, offset));
    }

    /// Whether the entry has outgrown the whole cache.
    pub(super) fn is_too_large(&self) -> bool {
        lock(&self.state).file_len > self.max_bytes
    }

    /// Ends the entry with a record that tells followers to bypass the cache.
    pub(super) fn finish_as_uncached(&self) -> io::Result<()> {
        self.write_record(&mut lock(&self.state), CacheRecordKind::Uncached, 0, &[])
    }

    /// Ends the entry with the rest of the pack, which holds `objects` objects in all.
    pub(super) fn finish(&self, objects: u32) -> io::Result<()> {
        let mut state = lock(&self.state);
        let len = state.buffer.len();
        self.write_record(
            &mut state,
            CacheRecordKind::Last,
            len,
            &objects.to_be_bytes(),
        )
    }

    /// Writes the buffer up to the end of its last complete object, or all of it if it has none.
    fn write_buffered(&self, state: &mut RecorderState) -> io::Result<()> {
        let len = state.buffer.len();
        let end = state.buffer_offset + len as u64;
        let started = state.objects.partition_point(|&(_, offset)| offset <= end);
        // An object is known to be complete once the next one has started.
        let complete = started.saturating_sub(1);
        if complete == 0 {
            return self.write_record(state, CacheRecordKind::Partial, len, &[]);
        }

        let (_, next_offset) = state.objects[complete];
        let boundary = (next_offset - state.buffer_offset) as usize;
        let mut ids = Vec::new();
        for (id, _) in state.objects.drain(..complete) {
            ids.extend_from_slice(id.as_bytes());
        }
        self.write_record(state, CacheRecordKind::Boundary, boundary, &ids)
    }

    /// Moves the first `len` bytes of the buffer into a record. Fails once the entry is too large.
    fn write_record(
        &self,
        state: &mut RecorderState,
        kind: CacheRecordKind,
        len: usize,
        ids: &[u8],
    ) -> io::Result<()> {
        let pack = &state.buffer[..len];
        state.file_len = record::write(self.file, self.key, state.file_len, kind, pack, ids)?;
        state.buffer.drain(..len);
        state.buffer_offset += len as u64;
        self.follower.unpark();

        if state.file_len > self.max_bytes {
            return Err(ErrorKind::FileTooLarge.into());
        }
        Ok(())
    }
}

impl Write for &Recorder<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let mut state = lock(&self.state);
        state.buffer.extend_from_slice(bytes);
        if state.buffer.len() >= RECORD_BYTES {
            self.write_buffered(&mut state)?;
        }
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Sink for &Recorder<'_> {}
