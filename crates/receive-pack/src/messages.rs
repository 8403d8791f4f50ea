//! Text for the person who pushes.

use std::fmt::Display;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering};

use packwire_core::hooks::Relay;
use packwire_core::ingest::Observer;
use packwire_core::protocol::Mode;

pub(crate) struct Messages<'a> {
    send: Relay<'a>,
    /// Keepalives wait for this, since some proxies cannot pass a response during a request.
    request_is_read: AtomicBool,
    /// Over HTTP, text waits here until then: nginx ends an upload once the response starts.
    held: Mutex<Option<Vec<u8>>>,
    /// The end of what the hook that is running has printed.
    hook_output: Mutex<Vec<u8>>,
}

impl<'a> Messages<'a> {
    pub(crate) fn new(send: Relay<'a>, mode: Mode) -> Self {
        Self {
            send,
            request_is_read: AtomicBool::new(false),
            held: Mutex::new((mode == Mode::Stateless).then(Vec::new)),
            hook_output: Mutex::default(),
        }
    }

    pub(crate) fn relay(&self, text: &[u8]) {
        const MAX_HELD: usize = 1 << 20;
        match self.held.lock().as_deref_mut() {
            Ok(Some(held)) if held.len() < MAX_HELD => held.extend(text),
            Ok(Some(_)) => {}
            _ => (self.send)(text),
        }
    }

    /// Passes on what a hook prints, and keeps the end of it, where the reason for a refusal usually is.
    pub(crate) fn relay_from_hook(&self, text: &[u8]) {
        const MAX_KEPT: usize = 2048;
        if let Ok(mut kept) = self.hook_output.lock() {
            kept.extend(text);
            let excess = kept.len().saturating_sub(MAX_KEPT);
            kept.drain(..excess);
        }
        (self.send)(text);
    }

    /// What hooks have printed since the last call.
    pub(crate) fn take_hook_output(&self) -> Vec<u8> {
        self.hook_output
            .lock()
            .map(|mut kept| std::mem::take(&mut *kept))
            .unwrap_or_default()
    }

    pub(crate) fn error(&self, text: impl Display) {
        self.message(&format!("error: {text}\n"));
    }

    pub(crate) fn warning(&self, text: impl Display) {
        self.message(&format!("warning: {text}\n"));
    }

    pub(crate) fn request_is_read(&self) -> bool {
        self.request_is_read.load(Ordering::Relaxed)
    }
}

impl Observer for Messages<'_> {
    fn arrived(&self) {
        self.request_is_read.store(true, Ordering::Relaxed);
        if let Some(text) = self
            .held
            .lock()
            .ok()
            .and_then(|mut held| held.take())
            .filter(|text| !text.is_empty())
        {
            (self.send)(&text);
        }
    }

    fn message(&self, line: &str) {
        self.relay(line.as_bytes());
    }
}
