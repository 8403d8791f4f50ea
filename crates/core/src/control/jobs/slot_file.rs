//! The slot file: an empty file, shared by all requests, whose byte locks hold the state of the
//! job limits.
//!
//! Each request opens the file for itself. It therefore sees the locks of all other requests,
//! but never its own, and every count here leaves out the caller.

use std::fs::File;
use std::ops::Range;
use std::path::PathBuf;
use std::sync::Arc;

use nix::errno::Errno;

use crate::control::byte_lock;
use crate::disk::AtPath;
use crate::error::{Error, Result};

pub(super) struct SlotFile {
    file: File,
    path: PathBuf,
}

/// A lock on one byte of the slot file. Dropping it releases the lock.
pub(super) struct ByteLock {
    file: Arc<SlotFile>,
    pub(super) byte: u64,
}

impl Drop for ByteLock {
    fn drop(&mut self) {
        // If this fails, the lock is still released when the file is closed.
        let _ = byte_lock::unlock(&self.file.file, self.byte);
    }
}

impl SlotFile {
    pub(super) fn open(path: PathBuf) -> Result<Arc<Self>> {
        let file = File::options()
            .read(true)
            .write(true)
            .create(true)
            .truncate(false)
            .open(&path)
            .at(&path)?;
        Ok(Arc::new(Self { file, path }))
    }

    /// Takes an exclusive lock on the first of `bytes` that is free. Returns `None` if none is.
    pub(super) fn lock_first_free(self: &Arc<Self>, bytes: Range<u64>) -> Result<Option<ByteLock>> {
        for byte in bytes {
            match byte_lock::lock_exclusive(&self.file, byte) {
                Ok(()) => return Ok(Some(self.guard(byte))),
                Err(Errno::EAGAIN | Errno::EACCES) => {}
                Err(errno) => return Err(self.error(errno)),
            }
        }
        Ok(None)
    }

    /// Takes a shared lock, which serves as a flag: any number of requests can hold it, and the
    /// others only test for it.
    pub(super) fn lock_shared(self: &Arc<Self>, byte: u64) -> Result<ByteLock> {
        byte_lock::lock_shared(&self.file, byte).map_err(|errno| self.error(errno))?;
        Ok(self.guard(byte))
    }

    /// Whether another request has locked any of `bytes`.
    pub(super) fn has_lock(&self, bytes: Range<u64>) -> Result<bool> {
        Ok(self.find_locked(bytes)?.is_some())
    }

    /// Counts the `bytes` that other requests have locked. The cost grows with the result, and
    /// not with the length of the range.
    pub(super) fn count(&self, bytes: Range<u64>) -> Result<u64> {
        let mut count = 0;
        let mut unsearched = vec![bytes];
        while let Some(bytes) = unsearched.pop() {
            if let Some(locked) = self.find_locked(bytes.clone())? {
                count += 1;
                unsearched.push(bytes.start..locked);
                unsearched.push(locked + 1..bytes.end);
            }
        }
        Ok(count)
    }

    fn find_locked(&self, bytes: Range<u64>) -> Result<Option<u64>> {
        byte_lock::find_locked(&self.file, bytes).map_err(|errno| self.error(errno))
    }

    fn guard(self: &Arc<Self>, byte: u64) -> ByteLock {
        ByteLock {
            file: Arc::clone(self),
            byte,
        }
    }

    fn error(&self, errno: Errno) -> Error {
        Error::file(&self.path, errno.into())
    }
}
