//! Where a pack and the messages around it go.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Mutex, mpsc};
use std::thread;

use packwire_core::Result;
use packwire_core::wire::{Band, Framing, Multiplexer, PacketWriter};

/// How the pack is set into the response.
#[derive(Clone, Copy)]
pub(crate) enum Envelope {
    /// Version 0: it follows the negotiation directly.
    Bare(Framing),
    /// Version 2: a `packfile` section, perhaps after a `packfile-uris` one.
    Section { sideband_all: bool },
}

pub(super) struct Output<'w, 's> {
    pub(super) bands: Multiplexer<'w, 's>,
    envelope: Envelope,
    /// Whether the client is reading pack data yet.
    is_open: AtomicBool,
    /// Where text goes while the one who says it must not wait for the client.
    relay: Mutex<Option<mpsc::Sender<Vec<u8>>>>,
}

impl Envelope {
    pub(super) fn framing(self) -> Framing {
        if let Self::Bare(framing) = self {
            framing
        } else {
            Framing::Large
        }
    }
}

impl<'w, 's> Output<'w, 's> {
    pub(super) fn new(writer: &'w mut PacketWriter<'s>, envelope: Envelope) -> Self {
        let bands = Multiplexer::new(writer, envelope.framing());
        Self {
            bands,
            envelope,
            is_open: AtomicBool::new(false),
            relay: Mutex::default(),
        }
    }

    /// Writes what must come before the pack's data. Only the first call does anything.
    pub(super) fn open(&self, uris: &[Vec<u8>]) -> Result<()> {
        self.bands.with_writer(|writer| {
            if self.is_open.swap(true, Ordering::Relaxed)
                || matches!(self.envelope, Envelope::Bare(_))
            {
                return writer.send();
            }
            if !uris.is_empty() {
                writer.line(&[b"packfile-uris"])?;
                uris.iter().try_for_each(|uri| writer.line(&[uri]))?;
                writer.delimiter();
            }
            writer.line(&[b"packfile"]).and_then(|()| writer.send())
        })
    }

    pub(super) fn has_bands(&self) -> bool {
        self.is_open.load(Ordering::Relaxed)
            || matches!(self.envelope, Envelope::Section { sideband_all: true })
    }

    /// Shows text to the user if that is possible yet. A peer that is gone is noticed by
    /// the next write of data.
    pub(super) fn tell(&self, text: &[u8]) {
        match self.relay.lock().ok().and_then(|relay| relay.clone()) {
            Some(relay) => drop(relay.send(text.to_vec())),
            None => self.tell_now(text),
        }
    }

    fn tell_now(&self, text: &[u8]) {
        if self.has_bands() {
            let _ = self.bands.send(Band::Progress, text);
        }
    }

    /// Runs `work`, which others are waiting for, so that a stalled client cannot hold it up
    /// at a line of progress.
    pub(super) fn without_waiting_to_tell<T>(&self, work: impl FnOnce() -> T) -> T {
        let (relay, texts) = mpsc::channel::<Vec<u8>>();
        let set_relay = |relay| drop(self.relay.lock().map(|mut place| *place = relay));
        thread::scope(|scope| {
            // At the process limit the work is still done, only silently.
            let _ = thread::Builder::new().spawn_scoped(scope, || {
                texts.into_iter().for_each(|text| self.tell_now(&text))
            });
            set_relay(Some(relay));
            let outcome = work();
            set_relay(None);
            outcome
        })
    }
}
