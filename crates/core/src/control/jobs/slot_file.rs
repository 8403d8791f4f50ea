//! Locks on single bytes of a shared, empty file.
//!
//! The kernel frees a lock when its holder ends, however that happens. A request sees the locks
//! of all others, but not its own.

use std::fs::File;
use std::ops::Range;
use std::path::PathBuf;
use std::sync::Arc;

use nix::errno::Errno;
use nix::fcntl::{FcntlArg, fcntl};
use nix::libc;

use crate::disk::AtPath;
use crate::error::{Error, Result};

pub(super) struct SlotFile {
    file: File,
    path: PathBuf,
}

/// Held until it is dropped.
pub(super) struct Lock {
    file: Arc<SlotFile>,
    pub(super) byte: u64,
}

impl Drop for Lock {
    fn drop(&mut self) {
        // Closing the file frees it too.
        let _ = self.file.set(self.byte, libc::F_UNLCK);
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

    /// Locks the first of `bytes` that is free, for this request alone.
    pub(super) fn take(self: &Arc<Self>, bytes: Range<u64>) -> Result<Option<Lock>> {
        for byte in bytes {
            match self.set(byte, libc::F_WRLCK) {
                Ok(()) => {
                    return Ok(Some(Lock {
                        file: Arc::clone(self),
                        byte,
                    }));
                }
                Err(Errno::EAGAIN | Errno::EACCES) => {}
                Err(error) => return Err(Error::file(&self.path, error.into())),
            }
        }
        Ok(None)
    }

    /// Puts up a sign: a lock that any number of requests can hold, and that is only looked at.
    pub(super) fn show(self: &Arc<Self>, byte: u64) -> Result<Lock> {
        self.set(byte, libc::F_RDLCK)
            .map_err(Into::into)
            .at(&self.path)?;
        Ok(Lock {
            file: Arc::clone(self),
            byte,
        })
    }

    pub(super) fn has_lock(&self, bytes: Range<u64>) -> Result<bool> {
        Ok(self.find(bytes)?.is_some())
    }

    /// How many of `bytes` are locked. The cost follows that number, not the length of the range.
    pub(super) fn count(&self, bytes: Range<u64>) -> Result<u64> {
        let mut count = 0;
        let mut unsearched = vec![bytes];
        while let Some(bytes) = unsearched.pop() {
            if let Some(locked) = self.find(bytes.clone())? {
                count += 1;
                unsearched.push(bytes.start..locked);
                unsearched.push(locked + 1..bytes.end);
            }
        }
        Ok(count)
    }

    /// Any one of `bytes` that is locked.
    fn find(&self, bytes: Range<u64>) -> Result<Option<u64>> {
        // To the kernel, a length of zero means the rest of the file.
        if bytes.is_empty() {
            return Ok(None);
        }
        let mut lock = lock_on(bytes.clone(), libc::F_WRLCK);
        fcntl(&self.file, FcntlArg::F_OFD_GETLK(&mut lock))
            .map_err(Into::into)
            .at(&self.path)?;
        if lock.l_type == libc::F_UNLCK as libc::c_short {
            return Ok(None);
        }
        Ok(Some(bytes.start.max(lock.l_start as u64)))
    }

    fn set(&self, byte: u64, kind: libc::c_int) -> nix::Result<()> {
        fcntl(
            &self.file,
            FcntlArg::F_OFD_SETLK(&lock_on(byte..byte + 1, kind)),
        )
        .map(drop)
    }
}

fn lock_on(bytes: Range<u64>, kind: libc::c_int) -> libc::flock {
    libc::flock {
        l_type: kind as _,
        l_whence: libc::SEEK_SET as _,
        l_start: bytes.start as _,
        l_len: (bytes.end - bytes.start) as _,
        l_pid: 0,
    }
}
