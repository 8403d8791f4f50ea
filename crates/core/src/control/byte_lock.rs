//! Locks on single bytes of a file, through Linux's open file description (OFD) locks.
//!
//! A lock belongs to the open file that took it, and the kernel releases the lock when that file
//! is closed, even if the process was killed. A query never reports the locks of the open file
//! that asks. No call here blocks.

use std::fs::File;
use std::ops::Range;

use nix::fcntl::{FcntlArg, fcntl};
use nix::libc;

/// Locks `byte` in a way that other open files can share.
pub(crate) fn lock_shared(file: &File, byte: u64) -> nix::Result<()> {
    set(file, byte, libc::F_RDLCK)
}

/// Locks `byte` for `file` alone. Fails with `EAGAIN` or `EACCES` if it is already locked.
pub(crate) fn lock_exclusive(file: &File, byte: u64) -> nix::Result<()> {
    set(file, byte, libc::F_WRLCK)
}

pub(crate) fn unlock(file: &File, byte: u64) -> nix::Result<()> {
    set(file, byte, libc::F_UNLCK)
}

/// Returns one of `bytes` that another open file has locked, not necessarily the first.
pub(crate) fn find_locked(file: &File, bytes: Range<u64>) -> nix::Result<Option<u64>> {
    // To the kernel, a length of zero means the rest of the file.
    if bytes.is_empty() {
        return Ok(None);
    }

    // An exclusive lock conflicts with any other, so this query finds shared locks too.
    let mut lock = describe(bytes.clone(), libc::F_WRLCK);
    fcntl(file, FcntlArg::F_OFD_GETLK(&mut lock))?;
    if lock.l_type == libc::F_UNLCK as libc::c_short {
        return Ok(None);
    }
    Ok(Some(bytes.start.max(lock.l_start as u64)))
}

fn set(file: &File, byte: u64, lock_type: libc::c_int) -> nix::Result<()> {
    let lock = describe(byte..byte + 1, lock_type);
    fcntl(file, FcntlArg::F_OFD_SETLK(&lock))?;
    Ok(())
}

fn describe(bytes: Range<u64>, lock_type: libc::c_int) -> libc::flock {
    libc::flock {
        l_type: lock_type as _,
        l_whence: libc::SEEK_SET as _,
        l_start: bytes.start as _,
        l_len: (bytes.end - bytes.start) as _,
        l_pid: 0,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_lock_is_seen_only_through_other_open_files() {
        let file = tempfile::NamedTempFile::new().unwrap();
        let holder = file.reopen().unwrap();
        let other = file.reopen().unwrap();

        lock_shared(&holder, 5).unwrap();
        assert_eq!(find_locked(&holder, 0..10), Ok(None));
        for (bytes, found) in [
            (0..10, Some(5)),
            (5..6, Some(5)),
            (0..5, None),
            (6..10, None),
            (0..0, None),
        ] {
            assert_eq!(find_locked(&other, bytes.clone()), Ok(found), "{bytes:?}");
        }
        assert!(lock_exclusive(&other, 5).is_err());

        unlock(&holder, 5).unwrap();
        assert_eq!(lock_exclusive(&other, 5), Ok(()));
    }
}
