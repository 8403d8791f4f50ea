//! Where the pack cache is, and how much it may hold.
//!
//! The sandbox has to allow these directories, so the type is defined in this layer. `packgen`
//! exports it, and adds the methods that read and write entries.

use std::fs::{DirBuilder, Metadata};
use std::io;
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::time::Duration;

use crate::disk::AtPath;
use crate::error::Result;
use crate::hash::{Checksum, HashKind};
use crate::repository::Repository;
use crate::trace::warn;

const DEFAULT_MAX_BYTES: u64 = 1 << 30;
const DEFAULT_MAX_AGE_SECONDS: u64 = 600;
/// The permission bits of the group and of other users.
const SHARED_PERMISSIONS: u32 = 0o077;

/// The pack cache in `packwire.cacheDir`, as one repository uses it.
#[derive(Clone)]
pub struct PackCache {
    /// `packwire.cacheDir`. It has a subdirectory for each pair of repository and Unix user.
    pub(crate) root: PathBuf,
    /// The subdirectory that holds this repository's entries.
    pub(crate) directory: PathBuf,
    /// `packwire.cacheSize`, which counts the entries of all repositories together.
    pub(crate) max_bytes: u64,
    /// `packwire.cacheAge`.
    pub(crate) max_age: Duration,
}

impl PackCache {
    /// Reads the cache's settings, and creates the repository's directory in the cache.
    ///
    /// Returns `None` if no cache is configured. It also returns `None`, with a warning, if the
    /// directory cannot be created or is not private to this user.
    pub fn open(repository: &Repository) -> Result<Option<Self>> {
        let config = repository.config();
        let Some(root) = config.protected_path("packwire.cachedir", repository.environment())?
        else {
            return Ok(None);
        };
        let max_bytes = config
            .protected_count("packwire.cachesize")?
            .unwrap_or(DEFAULT_MAX_BYTES);
        let max_age = config
            .protected_count("packwire.cacheage")?
            .unwrap_or(DEFAULT_MAX_AGE_SECONDS);

        let user = nix::unistd::geteuid().as_raw();
        let directory = root.join(directory_name(repository, user)?);
        let metadata = match create_directory(&directory) {
            Ok(metadata) => metadata,
            Err(error) => {
                warn(format_args!("not using the pack cache: {error}"));
                return Ok(None);
            }
        };

        // Whoever can write an entry decides what clients are sent.
        let is_private = metadata.is_dir()
            && metadata.uid() == user
            && metadata.mode() & SHARED_PERMISSIONS == 0;
        if !is_private {
            warn("not using the pack cache: its folder is not private to this user");
            return Ok(None);
        }
        Ok(Some(Self {
            root,
            directory,
            max_bytes,
            max_age: Duration::from_secs(max_age),
        }))
    }
}

/// The SHA-256, in hex, of the object directory's real path and the user's id.
fn directory_name(repository: &Repository, user: u32) -> Result<String> {
    let objects = repository.objects_directory();
    let real_path = objects.canonicalize().at(&objects)?;

    let mut hash = Checksum::new(HashKind::Sha256);
    hash.update(real_path.as_os_str().as_encoded_bytes());
    hash.update(&user.to_be_bytes());
    Ok(hash.finish().to_string())
}

/// Creates the directory if it is absent. Returns what is at `path`, without following a link.
fn create_directory(path: &Path) -> io::Result<Metadata> {
    DirBuilder::new().recursive(true).mode(0o700).create(path)?;
    path.symlink_metadata()
}
