//! The cache's directories: naming, claiming and evicting entries.

use std::fs::{self, DirBuilder, File};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::time::Duration;

use super::Order;
use super::record::{self, Kind};
use crate::disk::{AtPath, Temporary, random_suffix};
use crate::error::Result;
use crate::hash::{Checksum, HashKind, ObjectId};
use crate::packgen::PackRequest;
use crate::repository::Repository;
use crate::trace::warn;

/// `packwire.cacheDir`, as one repository uses it.
#[derive(Clone)]
pub struct PackCache {
    root: PathBuf,
    directory: PathBuf,
    pub(super) max_bytes: u64,
    max_age: Duration,
}

/// Stands for all that shapes a pack.
pub(super) struct Key(pub(super) ObjectId);

pub(super) struct Claim {
    pub(super) file: File,
    /// The same file, locked, if it is new and ours to fill.
    pub(super) draft: Option<File>,
}

fn digest(bytes: &[u8]) -> ObjectId {
    let mut hash = Checksum::new(HashKind::Sha256);
    hash.update(bytes);
    hash.finish()
}

/// Only files and directories that are named as we name them are ever removed.
fn is_ours(entry: &fs::DirEntry) -> bool {
    ObjectId::from_hex_prefix(HashKind::Sha256, entry.file_name().as_encoded_bytes()).is_some()
}

impl Key {
    /// The debug form takes in every field, those of later releases too.
    pub(super) fn of(order: &Order<'_>) -> Self {
        let mut request = order.request.clone();
        let PackRequest {
            wants,
            haves,
            shallow,
            ..
        } = &mut request;
        for list in [wants, haves, shallow] {
            list.sort_unstable();
            list.dedup();
        }
        Self(digest(
            format!(
                "{} {} {request:?} {:?}",
                record::FORMAT,
                env!("CARGO_PKG_VERSION"),
                order.settings
            )
            .as_bytes(),
        ))
    }
}

impl PackCache {
    /// `None` if there is no cache, or it cannot be used.
    pub fn open(repository: &Repository) -> Result<Option<Self>> {
        let config = repository.config();
        let Some(root) = config.protected_path("packwire.cachedir", repository.environment())?
        else {
            return Ok(None);
        };
        let max_bytes = config
            .protected_count("packwire.cachesize")?
            .unwrap_or(1 << 30);
        let max_age =
            Duration::from_secs(config.protected_count("packwire.cacheage")?.unwrap_or(600));
        let objects = repository.objects_directory();
        let me = nix::unistd::geteuid().as_raw();
        let owner = [
            objects
                .canonicalize()
                .at(&objects)?
                .as_os_str()
                .as_encoded_bytes(),
            &me.to_be_bytes(),
        ]
        .concat();
        let directory = root.join(digest(&owner).to_string());
        // Whoever can write an entry decides what clients are sent.
        let made = DirBuilder::new()
            .recursive(true)
            .mode(0o700)
            .create(&directory)
            .and_then(|()| directory.symlink_metadata());
        match made {
            Ok(found) if found.is_dir() && found.uid() == me && found.mode() & 0o077 == 0 => {
                return Ok(Some(Self {
                    root,
                    directory,
                    max_bytes,
                    max_age,
                }));
            }
            Ok(_) => warn("not using the pack cache: its folder is not private to this user"),
            Err(error) => warn(format_args!("not using the pack cache: {error}")),
        }
        Ok(None)
    }

    pub(crate) fn root(&self) -> &Path {
        &self.root
    }

    pub(crate) fn directory(&self) -> &Path {
        &self.directory
    }

    pub(super) fn path(&self, key: &Key) -> PathBuf {
        self.directory.join(key.0.to_string())
    }

    fn is_expired(&self, entry: &fs::Metadata) -> bool {
        // One that is being written is touched every second.
        let limit = self.max_age.max(Duration::from_secs(2));
        entry
            .modified()
            .is_ok_and(|time| time.elapsed().is_ok_and(|age| age > limit))
    }

    fn draft(&self, key: &Key) -> io::Result<(Temporary, File)> {
        let path = self.path(key).with_extension(random_suffix());
        Temporary::make(&path, || {
            File::options()
                .write(true)
                .create_new(true)
                .mode(0o600)
                .open(&path)
        })
    }

    /// Whether [`claim`](Self::claim) would find an entry, as things stand.
    pub(super) fn has(&self, key: &Key) -> bool {
        self.path(key)
            .metadata()
            .is_ok_and(|entry| !self.is_expired(&entry))
    }

    /// The entry, if there is one that is not too old.
    pub(super) fn find(&self, key: &Key) -> io::Result<Option<File>> {
        match File::open(self.path(key)) {
            Ok(file) if self.is_expired(&file.metadata()?) => {
                self.evict(key, &file);
                Ok(None)
            }
            Ok(file) => Ok(Some(file)),
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
            Err(error) => Err(error),
        }
    }

    /// Finds the entry, or starts it.
    pub(super) fn claim(&self, key: &Key) -> io::Result<Claim> {
        const TRIES: usize = 4;
        for _ in 0..TRIES {
            if let Some(file) = self.find(key)? {
                return Ok(Claim { file, draft: None });
            }
            // It is locked before anyone can find it, or they would take it for abandoned.
            let (name, draft) = self.draft(key)?;
            draft.lock()?;
            let file = File::open(name.path())?;
            match fs::hard_link(name.path(), self.path(key)) {
                Err(error) if error.kind() == ErrorKind::AlreadyExists => {}
                outcome => {
                    return outcome.map(|()| Claim {
                        file,
                        draft: Some(draft),
                    });
                }
            }
        }
        Err(ErrorKind::AlreadyExists.into())
    }

    /// Removes the entry, unless another has taken its place. Those who have it open keep it.
    pub(super) fn evict(&self, key: &Key, entry: &File) {
        let identity =
            |metadata: io::Result<fs::Metadata>| metadata.ok().map(|metadata| metadata.ino());
        if identity(entry.metadata()) == identity(self.path(key).metadata()) {
            let _ = fs::remove_file(self.path(key));
        }
    }

    /// Replaces the entry by one that tells later requests not to try.
    pub(super) fn leave_uncached(&self, key: &Key) {
        if let Ok((name, file)) = self.draft(key)
            && record::write(&file, key, 0, Kind::Uncached, &[], &[]).is_ok()
        {
            let _ = name.rename(&self.path(key));
        }
    }

    /// Those of every repository.
    pub(super) fn files(&self) -> impl Iterator<Item = (fs::Metadata, PathBuf)> {
        let list = |directory: PathBuf| {
            fs::read_dir(directory)
                .into_iter()
                .flatten()
                .flatten()
                .filter(is_ours)
        };
        list(self.root.clone())
            .flat_map(move |directory| list(directory.path()))
            .filter_map(|entry| Some((entry.metadata().ok()?, entry.path())))
    }

    /// Removes what is too old, then the oldest of the rest until the cache fits its size.
    pub(super) fn sweep(&self) {
        let mut entries: Vec<_> = self.files().collect();
        entries.sort_by_key(|(metadata, _)| std::cmp::Reverse(metadata.modified().ok()));
        let mut total = 0;
        for (metadata, path) in entries {
            total += metadata.len();
            if total > self.max_bytes || self.is_expired(&metadata) {
                let _ = fs::remove_file(path);
            }
        }
    }
}
