//! Creating and removing chains of directories.
//!
//! A ref's name can have two thousand components, and the kernel looks up every component of each
//! path that it is given. So paths here are relative to an open directory nearby. With full paths
//! the cost would be quadratic.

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

/// Opens a directory only as a start for relative paths, which needs no permission to read it.
fn open_directory(start: impl AsFd, path: &Path) -> io::Result<OwnedFd> {
    Ok(openat(
        start,
        path,
        OFlag::O_PATH | OFlag::O_DIRECTORY | OFlag::O_CLOEXEC,
        Mode::empty(),
    )?)
}

/// Creates one directory, unless it exists. A relative `path` starts at `start`.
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

    // The missing directories are the deepest ones, so bisection finds how many there are.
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

/// Removes the empty directories above the file `name` in `root`, deepest first. The first `kept`
/// components of `name` always stay.
pub(crate) fn remove_empty_above(root: &Path, name: &[u8], kept: usize) {
    // How many directories are removed relative to one open directory.
    const BATCH_LEN: usize = 32;

    let mut slashes: Vec<_> = memchr_iter(b'/', name).collect();
    while slashes.len() > kept {
        let first = slashes.len().saturating_sub(BATCH_LEN).max(kept);
        let start_len = slashes[..first].last().map_or(0, |end| end + 1);
        let batch = slashes.split_off(first);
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
