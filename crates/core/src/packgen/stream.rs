//! Sending the bytes of a pack, and computing its checksum on another thread.
//!
//! Every byte must be hashed once, in the order in which it is sent. Only [`PackStream::finish`]
//! writes the checksum.

use std::sync::mpsc::{self, SyncSender};
use std::thread::{self, Scope, ScopedJoinHandle};

use crate::error::{Error, Result};
use crate::hash::Checksum;
use crate::mapped::Frozen;
use crate::parallel;
use crate::wire::Sink;

/// The data that one `side-band-64k` packet holds.
const SIDE_BAND_PAYLOAD: usize = 65515;
/// How much of a stored pack is sent at a time: a whole number of side-band packets.
pub(super) const CHUNK_LEN: usize = 16 * SIDE_BAND_PAYLOAD;
const BUFFER_LEN: usize = 2 * SIDE_BAND_PAYLOAD;
/// A shorter range of a stored pack is cheaper to copy into the buffer than to send by itself.
const COPY_BELOW: usize = 64 << 10;
/// How many chunks may wait for the hashing thread.
const CHUNKS_IN_FLIGHT: usize = 4;

/// Bytes on their way to be hashed.
enum PackChunk<'a> {
    Stored(Frozen<'a>),
    Buffered(Vec<u8>),
}

impl PackChunk<'_> {
    fn bytes(&self) -> &[u8] {
        match self {
            Self::Stored(frozen) => frozen.bytes(),
            Self::Buffered(bytes) => bytes,
        }
    }
}

pub(super) struct PackStream<'scope, 'env> {
    sink: &'scope mut dyn Sink,
    scope: &'scope Scope<'scope, 'env>,
    buffer: Vec<u8>,
    /// How many bytes have been written, those in `buffer` included.
    offset: u64,
    /// A small pack is hashed here. For a larger one, `hasher` takes over from this state.
    checksum: Checksum,
    /// The channel to the hashing thread, and that thread.
    hasher: Option<(
        SyncSender<PackChunk<'env>>,
        ScopedJoinHandle<'scope, Checksum>,
    )>,
}

impl<'scope, 'env> PackStream<'scope, 'env> {
    /// `checksum` covers the part of the pack that was sent before this stream, if any.
    pub(super) fn new(
        sink: &'scope mut dyn Sink,
        checksum: Checksum,
        scope: &'scope Scope<'scope, 'env>,
    ) -> Self {
        Self {
            sink,
            scope,
            buffer: Vec::new(),
            offset: 0,
            checksum,
            hasher: None,
        }
    }

    pub(super) fn offset(&self) -> u64 {
        self.offset
    }

    pub(super) fn write(&mut self, mut bytes: &[u8]) -> Result<()> {
        self.offset += bytes.len() as u64;
        while let Some(fits) = bytes.split_off(..BUFFER_LEN - self.buffer.len()) {
            self.buffer.extend_from_slice(fits);
            self.send_buffer()?;
        }
        self.buffer.extend_from_slice(bytes);
        Ok(())
    }

    /// Writes a range of a mapped pack, without copying it if it is long.
    pub(super) fn write_stored(&mut self, mut stored: Frozen<'env>) -> Result<()> {
        while stored.bytes().len() >= COPY_BELOW {
            let (chunk, rest) = stored.split_at(stored.bytes().len().min(CHUNK_LEN));
            stored = rest;

            self.send_buffer()?;
            self.offset += chunk.bytes().len() as u64;
            self.hash(PackChunk::Stored(chunk));
            self.sink
                .write_frozen(&[chunk])
                .map_err(Error::Connection)?;
        }
        self.write(stored.bytes())
    }

    fn send_buffer(&mut self) -> Result<()> {
        if !self.buffer.is_empty() {
            self.sink
                .write_all(&self.buffer)
                .map_err(Error::Connection)?;
            let sent = std::mem::replace(&mut self.buffer, Vec::with_capacity(BUFFER_LEN));
            self.hash(PackChunk::Buffered(sent));
        }
        Ok(())
    }

    fn hash(&mut self, chunk: PackChunk<'env>) {
        if self.hasher.is_none() && self.offset >= CHUNK_LEN as u64 {
            self.start_hasher();
        }
        match &self.hasher {
            Some((sender, _)) => {
                // This fails only if the thread has panicked, and joining it passes the panic on.
                let _ = sender.send(chunk);
            }
            None => self.checksum.update(chunk.bytes()),
        }
    }

    /// If no thread can be started, hashing goes on in the calling thread.
    fn start_hasher(&mut self) {
        let (sender, chunks) = mpsc::sync_channel::<PackChunk<'env>>(CHUNKS_IN_FLIGHT);
        let mut checksum = self.checksum.clone();
        let hash_all = move || {
            for chunk in chunks {
                checksum.update(chunk.bytes());
            }
            checksum
        };
        if let Ok(thread) = thread::Builder::new().spawn_scoped(self.scope, hash_all) {
            self.hasher = Some((sender, thread));
        }
    }

    /// Sends what is left in the buffer, followed by the checksum.
    pub(super) fn finish(mut self) -> Result<()> {
        if let Some((sender, thread)) = self.hasher {
            drop(sender);
            self.checksum = parallel::join(thread);
        }
        self.checksum.update(&self.buffer);
        self.buffer
            .extend_from_slice(self.checksum.finish().as_bytes());

        self.sink
            .write_all(&self.buffer)
            .map_err(Error::Connection)?;
        self.sink.flush().map_err(Error::Connection)
    }
}
