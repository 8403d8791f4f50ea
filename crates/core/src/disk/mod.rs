//! Changing a repository's files: their modes, their durability, locks and temporary names.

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
pub(crate) use durability::Component;
use durability::Durability;
pub(crate) use lock::{Lock, Patience};
use nix::fcntl::AT_FDCWD;
use sharing::Sharing;
pub use signals::clean_up_when_ended;
pub use temporary::{Temporary, abandon_changes};
pub(crate) use temporary::{random_suffix, uninterrupted};

use crate::config::Config;
use crate::error::{Error, Result};

/// Objects and packs never change.
pub(crate) const READ_ONLY: u32 = 0o444;
pub(crate) const WRITABLE: u32 = 0o666;

/// Other programs remove empty directories at any moment, so making something in one may take this many tries.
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

    pub(crate) fn open(&self, options: &fs::OpenOptions, path: &Path) -> io::Result<File> {
        let file = self.with_directories(path, || options.open(path))?;
        self.sharing.apply(AT_FDCWD, path).map(|()| file)
    }

    /// Runs `make`, which creates `path`, making the directories above it if it needs them.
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

    pub(crate) fn make_directory(&self, path: &Path) -> io::Result<()> {
        for _ in 1..TRIES {
            match directories::make(path, self.sharing) {
                Err(error) if error.kind() == ErrorKind::NotFound => {}
                outcome => return outcome,
            }
        }
        directories::make(path, self.sharing)
    }

    /// Writes the last of a file, and waits for the disk if `component` is to be hardened.
    pub(crate) fn finish(
        &self,
        mut file: &File,
        bytes: &[u8],
        component: Component,
    ) -> io::Result<()> {
        file.write_all(bytes)?;
        if self.hardens(component) {
            file.sync_all()
        } else {
            Ok(())
        }
    }

    /// A new name survives a crash only once its directory has reached the disk.
    pub(crate) fn sync_directory(&self, directory: &Path, component: Component) -> Result<()> {
        match self
            .hardens(component)
            .then(|| File::open(directory)?.sync_all())
        {
            // The directory has gone with its last file, or the file system cannot sync one.
            Some(Err(error))
                if !matches!(
                    error.kind(),
                    ErrorKind::NotFound | ErrorKind::InvalidInput | ErrorKind::Unsupported
                ) =>
            {
                Err(Error::file(directory, error))
            }
            _ => Ok(()),
        }
    }

    pub(crate) fn hardens(&self, component: Component) -> bool {
        self.durability.includes(component)
    }

    /// A new file in `directory` whose name starts with `prefix`.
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
