//! One pack, written to by several threads.

use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering};

use super::writer::PackWriter;
use crate::error::Result;
use crate::parallel::lock;

/// A failure leaves an entry unfinished. Whatever followed it would pass for part of a sound
/// pack in the cache, so after one nothing more is written.
pub(super) struct SharedWriter<'w, 'scope, 'env> {
    writer: Mutex<&'w mut PackWriter<'scope, 'env>>,
    has_failed: AtomicBool,
}

impl<'w, 'scope, 'env> SharedWriter<'w, 'scope, 'env> {
    pub(super) fn new(writer: &'w mut PackWriter<'scope, 'env>) -> Self {
        Self {
            writer: Mutex::new(writer),
            has_failed: AtomicBool::new(false),
        }
    }

    pub(super) fn has_failed(&self) -> bool {
        self.has_failed.load(Ordering::Relaxed)
    }

    /// `write` must write whole entries. Only the thread that meets the failure gets the error.
    pub(super) fn in_turn(
        &self,
        write: impl FnOnce(&mut PackWriter<'scope, 'env>) -> Result<()>,
    ) -> Result<()> {
        let mut writer = lock(&self.writer);
        if self.has_failed() {
            return Ok(());
        }
        write(&mut writer).inspect_err(|_| self.has_failed.store(true, Ordering::Relaxed))
    }
}
