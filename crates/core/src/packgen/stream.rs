//! The bytes of a pack on their way out, with the checksum computed on another thread.

use std::sync::mpsc::{self, SyncSender};
use std::thread::{self, Scope, ScopedJoinHandle};

use crate::error::{Error, Result};
use crate::hash::Checksum;
use crate::mapped::Frozen;
use crate::parallel;
use crate::wire::Sink;

/// A whole number of side-band frames.
pub(super) const PIECE: usize = 16 * 65515;
const BUFFER: usize = 2 * 65515;
/// Shorter stretches of a stored pack are cheaper to copy than to send by themselves.
const COPY_BELOW: usize = 64 << 10;
const PIECES_IN_FLIGHT: usize = 4;

enum Piece<'a> {
    Stored(Frozen<'a>),
    Made(Vec<u8>),
}

impl Piece<'_> {
    fn bytes(&self) -> &[u8] {
        match self {
            Self::Stored(frozen) => frozen.bytes(),
            Self::Made(bytes) => bytes,
        }
    }
}

pub(super) struct PackStream<'scope, 'env> {
    sink: &'scope mut dyn Sink,
    scope: &'scope Scope<'scope, 'env>,
    buffer: Vec<u8>,
    /// How many bytes have been written, those in `buffer` included.
    offset: u64,
    /// A small pack is hashed here. For a larger one a thread takes over from this state.
    checksum: Checksum,
    helper: Option<(SyncSender<Piece<'env>>, ScopedJoinHandle<'scope, Checksum>)>,
}

impl<'scope, 'env> PackStream<'scope, 'env> {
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
            helper: None,
        }
    }

    pub(super) fn offset(&self) -> u64 {
        self.offset
    }

    pub(super) fn write(&mut self, mut bytes: &[u8]) -> Result<()> {
        self.offset += bytes.len() as u64;
        while let Some(fits) = bytes.split_off(..BUFFER - self.buffer.len()) {
            self.buffer.extend_from_slice(fits);
            self.send_buffer()?;
        }
        self.buffer.extend_from_slice(bytes);
        Ok(())
    }

    pub(super) fn write_stored(&mut self, mut stored: Frozen<'env>) -> Result<()> {
        while stored.bytes().len() >= COPY_BELOW {
            let piece;
            (piece, stored) = stored.split_at(stored.bytes().len().min(PIECE));
            self.send_buffer()?;
            self.offset += piece.bytes().len() as u64;
            self.hash(Piece::Stored(piece));
            self.sink
                .write_frozen(&[piece])
                .map_err(Error::Connection)?;
        }
        self.write(stored.bytes())
    }

    fn send_buffer(&mut self) -> Result<()> {
        if !self.buffer.is_empty() {
            self.sink
                .write_all(&self.buffer)
                .map_err(Error::Connection)?;
            let sent = std::mem::replace(&mut self.buffer, Vec::with_capacity(BUFFER));
            self.hash(Piece::Made(sent));
        }
        Ok(())
    }

    fn hash(&mut self, piece: Piece<'env>) {
        if self.helper.is_none() && self.offset >= PIECE as u64 {
            let (sender, pieces) = mpsc::sync_channel::<Piece<'env>>(PIECES_IN_FLIGHT);
            let mut checksum = self.checksum.clone();
            let hash_all = move || {
                pieces
                    .into_iter()
                    .for_each(|piece| checksum.update(piece.bytes()));
                checksum
            };
            self.helper = thread::Builder::new()
                .spawn_scoped(self.scope, hash_all)
                .ok()
                .map(|helper| (sender, helper));
        }
        match &self.helper {
            // This fails only if the helper panicked, which joining it passes on.
            Some((sender, _)) => drop(sender.send(piece)),
            None => self.checksum.update(piece.bytes()),
        }
    }

    pub(super) fn finish(mut self) -> Result<()> {
        if let Some((sender, helper)) = self.helper {
            drop(sender);
            self.checksum = parallel::join(helper);
        }
        self.checksum.update(&self.buffer);
        self.buffer
            .extend_from_slice(self.checksum.finish().as_bytes());
        self.sink
            .write_all(&self.buffer)
            .and_then(|()| self.sink.flush())
            .map_err(Error::Connection)
    }
}
