//! git's lock files: `NAME.lock` excludes other writers, and becomes the new `NAME`.
//!
//! A lock excludes git only if git takes the same one. So where `NAME` is a symbolic link, we
//! follow it for just those files for which git does.

use std::fs::File;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use nix::errno::Errno;

use super::{AtPath, Component, Disk, Temporary, WRITABLE};
use crate::config::Config;
use crate::error::Result;

/// How long to wait for someone else's lock. `None` is for ever.
#[derive(Clone, Copy)]
pub(crate) struct Patience(Option<Duration>);

impl Patience {
    pub(crate) const NONE: Self = Self::milliseconds(0);

    pub(crate) const fn milliseconds(count: u64) -> Self {
        Self(Some(Duration::from_millis(count)))
    }

    pub(crate) fn read(config: &Config, key: &str, default_milliseconds: i64) -> Result<Self> {
        Ok(
            u64::try_from(config.integer(key)?.unwrap_or(default_milliseconds))
                .map_or(Self(None), Self::milliseconds),
        )
    }
}

/// The end of the chain of symbolic links that starts at `path`.
fn follow_links(path: &Path) -> io::Result<PathBuf> {
    // Linux gives up after as many.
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

/// Dropping it releases the lock and leaves the file as it was.
pub(crate) struct Lock {
    target: PathBuf,
    temporary: Temporary,
    /// Closed once written, since a push may hold more locks than we have descriptors.
    file: Option<File>,
}

impl Lock {
    /// Locks the file that `path` leads to, which need not exist. Repositories share files through
    /// symbolic links, and such a link stays as it is.
    ///
    /// Fails with [`ErrorKind::AlreadyExists`] if someone else keeps holding it.
    pub(crate) fn acquire(disk: &Disk, path: &Path, patience: Patience) -> io::Result<Self> {
        Self::acquire_in_place(disk, &follow_links(path)?, patience)
    }

    /// As [`acquire`](Self::acquire), but a symbolic link is itself locked and replaced. That is
    /// what git does with a loose ref, and with `tables.list`, whose names hold only in its own directory.
    pub(crate) fn acquire_in_place(
        disk: &Disk,
        target: &Path,
        patience: Patience,
    ) -> io::Result<Self> {
        let path = target.with_added_extension("lock");
        let start = Instant::now();
        let mut pause = Duration::from_micros(200);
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
                        && patience.0.is_none_or(|limit| start.elapsed() < limit) => {}
                Err(error) => return Err(error),
            }
            std::thread::sleep(pause);
            pause = (pause * 3 / 2).min(Duration::from_millis(20));
        }
    }

    pub(crate) fn target(&self) -> &Path {
        &self.target
    }

    /// Writes all of the new content.
    pub(crate) fn write(
        &mut self,
        disk: &Disk,
        content: &[u8],
        component: Component,
    ) -> Result<()> {
        self.file
            .take()
            .map_or(Ok(()), |file| disk.finish(&file, content, component))
            .at(self.temporary.path())
    }

    pub(crate) fn close(&mut self) {
        self.file = None;
    }

    pub(crate) fn commit(self) -> Result<()> {
        self.temporary.rename(&self.target)
    }
}
