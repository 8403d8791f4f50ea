//! Making and removing chains of directories.
//!
//! A ref's name can ask for two thousand, and the kernel looks up every step of each path that it
//! is given. So paths here start at an open directory nearby, or the cost would grow with the square.

use std::io::{self, ErrorKind};
use std::os::fd::{AsFd, OwnedFd};
use std::path::Path;

use memchr::memchr_iter;
use nix::errno::Errno;
use nix::fcntl::{AT_FDCWD, OFlag, openat};
use nix::sys::stat::{Mode, mkdirat};
use nix::unistd::{UnlinkatFlags, unlinkat};

use super::sharing::Sharing;
use super::temporary;
use crate::{file, text};

/// It need not be readable.
fn open_directory(start: impl AsFd, path: &Path) -> io::Result<OwnedFd> {
    Ok(openat(
        start,
        path,
        OFlag::O_PATH | OFlag::O_DIRECTORY | OFlag::O_CLOEXEC,
        Mode::empty(),
    )?)
}

fn make_one(start: impl AsFd, path: &Path, sharing: Sharing) -> io::Result<()> {
    // A quarantine that a signal has just removed must not come back.
    if temporary::is_abandoned() {
        return Err(ErrorKind::Interrupted.into());
    }
    match mkdirat(&start, path, Mode::from_bits_truncate(0o777)) {
        Ok(()) => sharing.apply(start, path),
        Err(Errno::EEXIST) => Ok(()),
        Err(error) => Err(error.into()),
    }
}

/// Makes `path` and the directories above it. Fails with [`ErrorKind::NotFound`] if one is removed meanwhile.
pub(super) fn make(path: &Path, sharing: Sharing) -> io::Result<()> {
    match make_one(AT_FDCWD, path, sharing) {
        Err(error) if error.kind() == ErrorKind::NotFound => {}
        outcome => return outcome,
    }
    let ancestors: Vec<_> = path
        .ancestors()
        .filter(|directory| !directory.as_os_str().is_empty())
        .collect();
    let missing = ancestors.partition_point(|directory| !directory.is_dir());
    let mut directory = open_directory(
        AT_FDCWD,
        ancestors.get(missing).copied().unwrap_or(Path::new(".")),
    )?;
    for next in ancestors[..missing].iter().rev() {
        let name = Path::new(next.file_name().ok_or(ErrorKind::NotFound)?);
        make_one(&directory, name, sharing)?;
        directory = open_directory(&directory, name)?;
    }
    Ok(())
}

/// Removes the empty directories above the file `name` in `root`, except for the first `kept` steps of it.
pub(crate) fn remove_empty_above(root: &Path, name: &[u8], kept: usize) {
    const STEPS_PER_START: usize = 32;
    let mut ends: Vec<_> = memchr_iter(b'/', name).collect();
    while ends.len() > kept {
        let first = ends.len().saturating_sub(STEPS_PER_START).max(kept);
        let start_len = ends[..first].last().map_or(0, |end| end + 1);
        let batch = ends.split_off(first);
        let start = match open_directory(AT_FDCWD, &root.join(text::as_path(&name[..start_len]))) {
            Ok(start) => start,
            Err(error) if file::is_absent(&error) => continue,
            Err(_) => return,
        };
        for &end in batch.iter().rev() {
            let removed = unlinkat(
                &start,
                text::as_path(&name[start_len..end]),
                UnlinkatFlags::RemoveDir,
            );
            if removed.is_err_and(|error| !file::is_absent(&error.into())) {
                return;
            }
        }
    }
}
