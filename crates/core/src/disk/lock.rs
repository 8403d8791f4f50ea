//! git's lock files: creating `NAME.lock` excludes other writers, and renaming it makes it the new `NAME`.
//!
//! A lock excludes git only if git takes the same one. So if `NAME` is a symbolic link, it is followed
//! for exactly those files for which git follows it.

use std::fs::File;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use nix::errno::Errno;

use super::{AtPath, Disk, FsyncComponent, Temporary, WRITABLE};
use crate::config::Config;
use crate::error::Result;

// The pause between attempts to take a lock grows by half each time (exponential backoff).
const FIRST_PAUSE: Duration = Duration::from_micros(200);
const LONGEST_PAUSE: Duration = Duration::from_millis(20);

/// A lock timeout: how long to wait for a lock that someone else holds. `None` means for ever.
#[derive(Clone, Copy)]
pub(crate) struct LockTimeout(Option<Duration>);

impl LockTimeout {
    /// Tries once, and does not wait.
    pub(crate) const NONE: Self = Self::milliseconds(0);

    pub(crate) const fn milliseconds(count: u64) -> Self {
        Self(Some(Duration::from_millis(count)))
    }

    /// Reads a setting in milliseconds, for which a negative value means for ever.
    pub(crate) fn read(config: &Config, key: &str, default_milliseconds: i64) -> Result<Self> {
        let milliseconds = config.integer(key)?.unwrap_or(default_milliseconds);
        match u64::try_from(milliseconds) {
            Ok(count) => Ok(Self::milliseconds(count)),
            Err(_) => Ok(Self(None)),
        }
    }
}

/// The end of the chain of symbolic links that starts at `path`.
fn follow_links(path: &Path) -> io::Result<PathBuf> {
    // This is Linux's own limit.
    const MAX_LINKS: usize = 40;
    let mut path = path.to_owned();
    for _ in 0..=MAX_LINKS {
        let Ok(next) = path.read_link() else {
            return Ok(path);
        };
        path.pop();
        path.push(next);
    }
    Err(Errno::ELOOP.into())
}

/// A lock file that this process holds. Dropping it releases the lock, and leaves the target unchanged.
pub(crate) struct LockFile {
    target: PathBuf,
    temporary: Temporary,
    /// Closed once written, since a push may hold more locks than a process may have open files.
    file: Option<File>,
}

impl LockFile {
    /// Locks the file that `path` leads to, which need not exist. Symbolic links are followed and left
    /// in place, since repositories use them to share files.
    ///
    /// Fails with [`ErrorKind::AlreadyExists`] if someone else still holds the lock after the timeout.
    pub(crate) fn acquire(disk: &Disk, path: &Path, timeout: LockTimeout) -> io::Result<Self> {
        Self::acquire_in_place(disk, &follow_links(path)?, timeout)
    }

    /// As [`acquire`](Self::acquire), but a symbolic link is itself locked and replaced. git does
    /// that with a loose ref, and with `tables.list`, whose entries are relative to its own directory.
    pub(crate) fn acquire_in_place(
        disk: &Disk,
        target: &Path,
        timeout: LockTimeout,
    ) -> io::Result<Self> {
        let path = target.with_added_extension("lock");
        let start = Instant::now();
        let mut pause = FIRST_PAUSE;
        loop {
            match Temporary::make(&path, || disk.create(&path, WRITABLE)) {
                Ok((temporary, file)) => {
                    return Ok(Self {
                        target: target.to_owned(),
                        temporary,
                        file: Some(file),
                    });
                }
                Err(error)
                    if error.kind() == ErrorKind::AlreadyExists
                        && timeout.0.is_none_or(|limit| start.elapsed() < limit) => {}
                Err(error) => return Err(error),
            }
            std::thread::sleep(pause);
            pause = (pause * 3 / 2).min(LONGEST_PAUSE);
        }
    }

    /// The file that is locked, and not the lock file.
    pub(crate) fn target(&self) -> &Path {
        &self.target
    }

    /// Writes the target's whole new content to the lock file, and closes it.
    pub(crate) fn write(
        &mut self,
        disk: &Disk,
        content: &[u8],
        component: FsyncComponent,
    ) -> Result<()> {
        let Some(file) = self.file.take() else {
            return Ok(());
        };
        disk.finish(&file, content, component)
            .at(self.temporary.path())
    }

    /// Closes the lock file. The lock is still held.
    pub(crate) fn close(&mut self) {
        self.file = None;
    }

    /// Replaces the target by the lock file, which also releases the lock.
    pub(crate) fn commit(self) -> Result<()> {
        self.temporary.rename(&self.target)
    }
}
