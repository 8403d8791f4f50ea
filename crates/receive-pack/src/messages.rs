//! Text for the person who pushes.

use std::fmt::Display;
use std::sync::atomic::{AtomicBool, Ordering};

use packwire_core::hooks::Relay;
use packwire_core::ingest::Observer;

pub(crate) struct Messages<'a> {
    send: Relay<'a>,
    /// Keepalives wait for this, since some proxies cannot pass a response during a request.
    request_is_read: AtomicBool,
}

impl<'a> Messages<'a> {
    pub(crate) fn new(send: Relay<'a>) -> Self {
        Self { send, request_is_read: AtomicBool::new(false) }
    }

    pub(crate) fn relay(&self, text: &[u8]) {
        (self.send)(text);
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
    }

    fn message(&self, line: &str) {
        self.relay(line.as_bytes());
    }
}
