//! The files of the cache: naming, finding, claiming and evicting entries.
//!
//! An entry is named by its key in hex. It is locked before it gets that name, so an unfinished
//! entry without a lock has lost its producer. Only files that are named as the cache names them
//! are ever removed.

use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::PathBuf;
use std::time::Duration;

use super::key::PackCacheKey;
use super::record::{self, CacheRecordKind};
use crate::control::cache_settings::PackCache;
use crate::disk::{Temporary, random_suffix};
use crate::hash::{HashKind, ObjectId};

/// An entry that is being written is touched every second, and must not expire in between.
const MIN_LIFETIME: Duration = Duration::from_secs(2);

/// An entry that was found or started.
pub(super) struct ClaimedEntry {
    /// The entry, opened for reading.
    pub(super) file: File,
    /// If this request has started the entry: the same file, locked and opened for writing.
    pub(super) draft: Option<File>,
}

/// Whether the name starts with a SHA-256 in hex, as all of the cache's own names do.
fn has_cache_name(entry: &fs::DirEntry) -> bool {
    ObjectId::from_hex_prefix(HashKind::Sha256, entry.file_name().as_encoded_bytes()).is_some()
}

impl PackCache {
    pub(super) fn path(&self, key: &PackCacheKey) -> PathBuf {
        self.directory.join(key.0.to_string())
    }

    fn is_expired(&self, entry: &fs::Metadata) -> bool {
        let limit = self.max_age.max(MIN_LIFETIME);
        entry
            .modified()
            .is_ok_and(|time| time.elapsed().is_ok_and(|age| age > limit))
    }

    /// Creates an empty file for the entry, under a temporary name.
    fn create_draft(&self, key: &PackCacheKey) -> io::Result<(Temporary, File)> {
        let path = self.path(key).with_extension(random_suffix());
        Temporary::make(&path, || {
            File::options()
                .write(true)
                .create_new(true)
                .mode(0o600)
                .open(&path)
        })
    }

    /// Whether [`find`](Self::find) would return an entry at this moment.
    pub(super) fn has(&self, key: &PackCacheKey) -> bool {
        self.path(key)
            .metadata()
            .is_ok_and(|entry| !self.is_expired(&entry))
    }

    /// Opens the entry, if it exists and has not expired.
    pub(super) fn find(&self, key: &PackCacheKey) -> io::Result<Option<File>> {
        let file = match File::open(self.path(key)) {
            Ok(file) => file,
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
            Err(error) => return Err(error),
        };
        if self.is_expired(&file.metadata()?) {
            self.evict(key, &file);
            return Ok(None);
        }
        Ok(Some(file))
    }

    /// Finds the entry, or else starts it.
    pub(super) fn claim(&self, key: &PackCacheKey) -> io::Result<ClaimedEntry> {
        const MAX_ATTEMPTS: usize = 4;
        for _ in 0..MAX_ATTEMPTS {
            if let Some(file) = self.find(key)? {
                return Ok(ClaimedEntry { file, draft: None });
            }

            let (temporary, draft) = self.create_draft(key)?;
            draft.lock()?;
            let file = File::open(temporary.path())?;
            // Unlike a rename, a link fails if another request has started the entry meanwhile.
            match fs::hard_link(temporary.path(), self.path(key)) {
                Ok(()) => {
                    return Ok(ClaimedEntry {
                        file,
                        draft: Some(draft),
                    });
                }
                Err(error) if error.kind() == ErrorKind::AlreadyExists => {}
                Err(error) => return Err(error),
            }
        }
        Err(ErrorKind::AlreadyExists.into())
    }

    /// Removes `entry`, unless a newer entry has taken its name. Requests that have it open can
    /// still read it.
    pub(super) fn evict(&self, key: &PackCacheKey, entry: &File) {
        let inode =
            |metadata: io::Result<fs::Metadata>| metadata.ok().map(|metadata| metadata.ino());
        if inode(entry.metadata()) == inode(self.path(key).metadata()) {
            let _ = fs::remove_file(self.path(key));
        }
    }

    /// Replaces the entry by one that tells later requests to bypass the cache.
    pub(super) fn mark_uncached(&self, key: &PackCacheKey) {
        if let Ok((temporary, file)) = self.create_draft(key)
            && record::write(&file, key, 0, CacheRecordKind::Uncached, &[], &[]).is_ok()
        {
            let _ = temporary.rename(&self.path(key));
        }
    }

    /// Lists the cache's files for all repositories, skipping whatever cannot be read.
    pub(super) fn files(&self) -> impl Iterator<Item = (fs::Metadata, PathBuf)> {
        let list = |directory: PathBuf| {
            let entries = fs::read_dir(directory).into_iter().flatten();
            entries.filter_map(Result::ok).filter(has_cache_name)
        };
        list(self.root.clone())
            .flat_map(move |directory| list(directory.path()))
            .filter_map(|entry| Some((entry.metadata().ok()?, entry.path())))
    }

    /// Removes the files that have expired, and the oldest ones beyond `packwire.cacheSize`.
    pub(super) fn sweep(&self) {
        let mut newest_first: Vec<_> = self.files().collect();
        newest_first.sort_by_key(|(metadata, _)| std::cmp::Reverse(metadata.modified().ok()));

        let mut total = 0;
        for (metadata, path) in newest_first {
            total += metadata.len();
            if total > self.max_bytes || self.is_expired(&metadata) {
                let _ = fs::remove_file(path);
            }
        }
    }
}
