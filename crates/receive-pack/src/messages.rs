//! Progress, warnings, errors and hook output for the person who pushes.
//!
//! Under stateless RPC our own messages are held back until the whole request has been read, since
//! nginx ends an upload as soon as the response starts.

use std::fmt::Display;
use std::io::Write;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering};

use packwire_core::hooks::Relay;
use packwire_core::ingest::Observer;
use packwire_core::protocol::Mode;

/// Sends text to the client on band 2, or to stderr if there is no side-band.
pub(crate) struct ClientMessages<'a> {
    send: Relay<'a>,
    /// No keepalive is sent before this is set, as some proxies cannot pass a response during a request.
    request_is_read: AtomicBool,
    /// The text that is being held back. `None` if text is sent at once.
    held: Mutex<Option<Vec<u8>>>,
    /// The end of the running hook's output, for the audit log.
    hook_output: Mutex<Vec<u8>>,
}

impl<'a> ClientMessages<'a> {
    pub(crate) fn new(send: Relay<'a>, mode: Mode) -> Self {
        let held = match mode {
            Mode::Stateless => Some(Vec::new()),
            _ => None,
        };
        Self {
            send,
            request_is_read: AtomicBool::new(false),
            held: Mutex::new(held),
            hook_output: Mutex::default(),
        }
    }

    /// Sends `text`, or holds it back. Once too much is held, further text is dropped.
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

    /// Returns the end of what hooks have printed since the last call.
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

impl Observer for ClientMessages<'_> {
    fn arrived(&self) {
        self.request_is_read.store(true, Ordering::Relaxed);
        let held = match self.held.lock() {
            Ok(mut held) => held.take(),
            Err(_) => None,
        };
        if let Some(text) = held
            && !text.is_empty()
        {
            (self.send)(&text);
        }
    }

    fn message(&self, line: &str) {
        self.relay(line.as_bytes());
    }
}

/// Writes a line for the operator, who may see the paths that the client may not. A failure is
/// ignored, where `eprintln!` would panic.
pub(crate) fn tell_operator(line: impl Display) {
    let _ = std::io::stderr().write_all(format!("{line}\n").as_bytes());
}
