//! Changing a repository's files: their permissions, their durability, locks and temporary files.
//!
//! Files are created through [`Disk`], so that `core.sharedRepository` and `core.fsync` apply to them.

mod directories;
mod durability;
mod lock;
mod sharing;
mod signals;
mod temporary;

use std::fs::{self, File};
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

pub(crate) use directories::remove_empty_above;
use durability::Durability;
pub(crate) use durability::FsyncComponent;
pub(crate) use lock::{LockFile, LockTimeout};
use nix::fcntl::AT_FDCWD;
use sharing::Sharing;
pub use signals::clean_up_when_ended;
pub use temporary::{Temporary, abandon_changes};
pub(crate) use temporary::{random_suffix, uninterrupted};

use crate::config::Config;
use crate::error::{Error, Result};

/// The mode for loose objects and packs, which never change. The umask still applies.
pub(crate) const READ_ONLY: u32 = 0o444;
/// The mode for all other files.
pub(crate) const WRITABLE: u32 = 0o666;

/// How often to try creating something in a directory, since other programs may remove an empty
/// directory at any moment.
const TRIES: usize = 5;

/// Adds the path to an I/O error.
pub(crate) trait AtPath<T> {
    fn at(self, path: &Path) -> Result<T>;
}

impl<T> AtPath<T> for io::Result<T> {
    fn at(self, path: &Path) -> Result<T> {
        self.map_err(|error| Error::file(path, error))
    }
}

/// Makes files and directories as `core.sharedRepository` and `core.fsync` say.
#[derive(Clone, Copy)]
pub(crate) struct Disk {
    sharing: Sharing,
    durability: Durability,
}

impl Disk {
    pub(crate) fn new(config: &Config) -> Result<Self> {
        Ok(Self {
            sharing: Sharing::read(config)?,
            durability: Durability::read(config)?,
        })
    }

    /// Creates a file that must not exist yet, and any directories above it.
    pub(crate) fn create(&self, path: &Path, mode: u32) -> io::Result<File> {
        self.open(
            File::options()
                .read(true)
                .write(true)
                .create_new(true)
                .mode(mode),
            path,
        )
    }

    /// Opens a file that `options` may create, with any directories above it, and sets its permissions.
    pub(crate) fn open(&self, options: &fs::OpenOptions, path: &Path) -> io::Result<File> {
        let file = self.with_directories(path, || options.open(path))?;
        self.sharing.apply(AT_FDCWD, path)?;
        Ok(file)
    }

    /// Calls `make`, which creates `path`. If a directory above `path` is missing, creates it and
    /// calls `make` again.
    pub(crate) fn with_directories<T>(
        &self,
        path: &Path,
        make: impl Fn() -> io::Result<T>,
    ) -> io::Result<T> {
        for _ in 1..TRIES {
            match (make(), path.parent()) {
                (Err(error), Some(directory)) if error.kind() == ErrorKind::NotFound => {
                    self.make_directory(directory)?
                }
                (outcome, _) => return outcome,
            }
        }
        make()
    }

    /// Creates a directory and those above it, unless they exist.
    pub(crate) fn make_directory(&self, path: &Path) -> io::Result<()> {
        for _ in 1..TRIES {
            match directories::make(path, self.sharing) {
                Err(error) if error.kind() == ErrorKind::NotFound => {}
                outcome => return outcome,
            }
        }
        directories::make(path, self.sharing)
    }

    /// Writes the last `bytes` of a file, and calls fsync if `core.fsync` includes `component`.
    pub(crate) fn finish(
        &self,
        mut file: &File,
        bytes: &[u8],
        component: FsyncComponent,
    ) -> io::Result<()> {
        file.write_all(bytes)?;
        if self.syncs(component) {
            file.sync_all()?;
        }
        Ok(())
    }

    /// Calls fsync on `directory` if `core.fsync` includes `component`. A new name survives a crash
    /// only once its directory has reached the disk.
    pub(crate) fn sync_directory(&self, directory: &Path, component: FsyncComponent) -> Result<()> {
        if !self.syncs(component) {
            return Ok(());
        }
        let Err(error) = File::open(directory).and_then(|opened| opened.sync_all()) else {
            return Ok(());
        };
        match error.kind() {
            // The directory was removed with its last file, or the file system cannot sync directories.
            ErrorKind::NotFound | ErrorKind::InvalidInput | ErrorKind::Unsupported => Ok(()),
            _ => Err(Error::file(directory, error)),
        }
    }

    /// Whether `core.fsync` includes `component`.
    pub(crate) fn syncs(&self, component: FsyncComponent) -> bool {
        self.durability.includes(component)
    }

    /// Creates a temporary file in `directory`, named `prefix` and a random suffix.
    pub(crate) fn temporary(
        &self,
        directory: &Path,
        prefix: &str,
        mode: u32,
    ) -> Result<(Temporary, File)> {
        loop {
            let path = directory.join(format!("{prefix}{}", random_suffix()));
            match Temporary::make(&path, || self.create(&path, mode)) {
                Err(error) if error.kind() == ErrorKind::AlreadyExists => {}
                outcome => return outcome.at(&path),
            }
        }
    }
}
