//! Where a pack, and the messages around it, are written.
//!
//! Text for the user may be sent only once the client is reading side-band packets. Text that
//! comes earlier is dropped.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Mutex, mpsc};
use std::thread;

use packwire_core::Result;
use packwire_core::wire::{Band, Framing, Multiplexer, PacketWriter};

/// How the pack is framed in the response.
#[derive(Clone, Copy)]
pub(crate) enum PackFraming {
    /// The pack follows the negotiation directly, with the side-band that the client chose, if any.
    V0(Framing),
    /// The pack is a `packfile` section, which may follow a `packfile-uris` section.
    V2 { sideband_all: bool },
}

impl PackFraming {
    pub(super) fn side_band(self) -> Framing {
        match self {
            Self::V0(side_band) => side_band,
            Self::V2 { .. } => Framing::Large,
        }
    }
}

pub(super) struct PackOutput<'w, 's> {
    pub(super) bands: Multiplexer<'w, 's>,
    framing: PackFraming,
    /// Whether the client is reading pack data yet.
    has_started: AtomicBool,
    /// Where text is queued during [`with_queued_messages`](Self::with_queued_messages).
    queue: Mutex<Option<mpsc::Sender<Vec<u8>>>>,
}

impl<'w, 's> PackOutput<'w, 's> {
    pub(super) fn new(writer: &'w mut PacketWriter<'s>, framing: PackFraming) -> Self {
        Self {
            bands: Multiplexer::new(writer, framing.side_band()),
            framing,
            has_started: AtomicBool::new(false),
            queue: Mutex::default(),
        }
    }

    /// Writes what must come before the pack's data. Only the first call writes any lines.
    pub(super) fn start(&self, uris: &[Vec<u8>]) -> Result<()> {
        self.bands.with_writer(|writer| {
            let had_started = self.has_started.swap(true, Ordering::Relaxed);
            if had_started || matches!(self.framing, PackFraming::V0(_)) {
                return writer.send();
            }

            if !uris.is_empty() {
                writer.line(&[b"packfile-uris"])?;
                for uri in uris {
                    writer.line(&[uri])?;
                }
                writer.delimiter();
            }
            writer.line(&[b"packfile"])?;
            writer.send()
        })
    }

    /// Whether output now goes through `bands`, and no longer as plain pkt-lines.
    pub(super) fn has_bands(&self) -> bool {
        self.has_started.load(Ordering::Relaxed)
            || matches!(self.framing, PackFraming::V2 { sideband_all: true })
    }

    /// Shows text to the user, if that is possible yet. A failure is ignored, since the next write
    /// of pack data will notice that the client has disconnected.
    pub(super) fn tell(&self, text: &[u8]) {
        let queue = self.queue.lock().ok().and_then(|queue| queue.clone());
        match queue {
            Some(queue) => {
                let _ = queue.send(text.to_vec());
            }
            None => self.tell_now(text),
        }
    }

    fn tell_now(&self, text: &[u8]) {
        if self.has_bands() {
            let _ = self.bands.send(Band::Progress, text);
        }
    }

    /// Runs `work` while another thread sends the text given to [`tell`](Self::tell). This is for
    /// work that other requests wait for, which a stalled client must not block at a progress line.
    pub(super) fn with_queued_messages<T>(&self, work: impl FnOnce() -> T) -> T {
        let (sender, messages) = mpsc::channel::<Vec<u8>>();
        thread::scope(|scope| {
            // If no thread can be started, the work is still done, but its messages are lost.
            let _ = thread::Builder::new().spawn_scoped(scope, || {
                for text in messages {
                    self.tell_now(&text);
                }
            });

            self.set_queue(Some(sender));
            let outcome = work();
            // Dropping the sender ends the thread.
            self.set_queue(None);
            outcome
        })
    }

    fn set_queue(&self, sender: Option<mpsc::Sender<Vec<u8>>>) {
        if let Ok(mut queue) = self.queue.lock() {
            *queue = sender;
        }
    }
}
