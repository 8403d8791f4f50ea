//! One pack, written to by several threads.
//!
//! A failed write leaves an entry unfinished. In the pack cache, whatever followed that entry would
//! pass for part of a valid pack. So nothing more is written after the first failure.

use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering};

use super::writer::PackWriter;
use crate::error::Result;
use crate::parallel::lock;

/// A [`PackWriter`] behind a lock.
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

    /// Runs `write`, which must write whole entries, unless an earlier call has failed. Only the
    /// call that fails returns the error.
    pub(super) fn with_lock(
        &self,
        write: impl FnOnce(&mut PackWriter<'scope, 'env>) -> Result<()>,
    ) -> Result<()> {
        let mut writer = lock(&self.writer);
        if self.has_failed() {
            return Ok(());
        }

        let outcome = write(&mut writer);
        if outcome.is_err() {
            self.has_failed.store(true, Ordering::Relaxed);
        }
        outcome
    }
}
