//! Keeping idle and slow clients from filling the disk with entries that have been evicted.
//!
//! An evicted entry has no name, but takes up disk space for as long as it is open. So while its
//! client is slow, a request declares that space with a *marker*: an empty file whose name gives
//! the size. If the cache exceeds `packwire.cacheSize` with the markers counted, the request closes
//! the entry.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant, SystemTime};

use super::key::PackCacheKey;
use super::record;
use crate::control::byte_lock;
use crate::control::cache_settings::PackCache;
use crate::parallel::lock;
use crate::text;
use crate::wire::{Holding, Slowness};

/// A marker is named `KEY.INODE.held-SIZE`.
const MARKER_PREFIX: &str = "held-";
const CHECK_INTERVAL: Duration = Duration::from_millis(500);
/// An older marker is ignored: its client has caught up, or its process has died.
const MARKER_LIFETIME: Duration = Duration::from_secs(5);
/// Each request that reads an entry, except its producer, holds a shared lock on this byte of it.
const READERS_BYTE: u64 = 0;

/// A cache entry that one request has open for its client.
pub(super) struct OpenCacheEntry {
    pub(super) file: File,
    cache: PackCache,
    path: PathBuf,
    /// Whether the next boundary between objects is far off. The pack can be resumed without the
    /// entry only from such a boundary.
    is_in_large_object: AtomicBool,
    must_close: AtomicBool,
    last_check: Mutex<Option<SpaceCheck>>,
}

/// When a request checked the cache's size, and the marker that it wrote then.
struct SpaceCheck {
    time: Instant,
    marker: PathBuf,
}

impl OpenCacheEntry {
    pub(super) fn new(cache: &PackCache, key: &PackCacheKey, file: File) -> Self {
        Self {
            file,
            cache: cache.clone(),
            path: cache.path(key),
            is_in_large_object: AtomicBool::new(false),
            must_close: AtomicBool::new(false),
            last_check: Mutex::default(),
        }
    }

    /// Notes how many bytes are about to be sent before the next chance to close the entry.
    pub(super) fn set_bytes_to_boundary(&self, bytes: u64) {
        const LARGE: u64 = 1 << 20;
        self.is_in_large_object
            .store(bytes > LARGE, Ordering::Relaxed);
    }

    /// Whether the entry's disk space is needed, so that the request must go on without it.
    pub(super) fn must_close(&self) -> bool {
        self.must_close.load(Ordering::Relaxed)
    }

    /// Whether the entry has been evicted, and keeping it open takes the cache over its size. This
    /// also renews the marker. It returns false if the last check was very recent.
    fn overfills_cache(&self) -> io::Result<bool> {
        let entry = self.file.metadata()?;
        let mut last_check = lock(&self.last_check);
        let is_evicted = entry.nlink() == 0;
        if !is_evicted {
            return Ok(false);
        }
        if let Some(check) = &*last_check
            && check.time.elapsed() < CHECK_INTERVAL
        {
            return Ok(false);
        }

        // All readers of one entry use the same marker, so that the entry counts once.
        let extension = format!("{}.{MARKER_PREFIX}{}", entry.ino(), entry.len());
        let marker = self.path.with_extension(extension);
        let previous = last_check.replace(SpaceCheck {
            time: Instant::now(),
            marker: marker.clone(),
        });
        if let Some(previous) = previous
            && previous.marker != marker
        {
            let _ = fs::remove_file(previous.marker);
        }
        // On a full disk this may fail, which is no reason to keep the entry open.
        let _ = touch(&marker);

        let mut used_by_others: u64 = 0;
        for (metadata, path) in self.cache.files() {
            if path != marker {
                used_by_others = used_by_others.saturating_add(counted_size(&metadata, &path));
            }
        }
        // An entry that is alone takes space from no other, even if it is larger than the cache.
        Ok(used_by_others > 0 && used_by_others.saturating_add(entry.len()) > self.cache.max_bytes)
    }
}

/// Creates the file if it is absent, and sets its modification time to now.
fn touch(path: &Path) -> io::Result<()> {
    let file = File::options()
        .write(true)
        .create(true)
        .truncate(false)
        .mode(0o600)
        .open(path)?;
    file.set_modified(SystemTime::now())
}

/// Shows the entry's producer that this request reads it too, until `entry` is closed. If this
/// fails, the producer may stop when its own client disconnects, and this request then computes
/// the rest of the pack itself.
pub(super) fn announce_reader(entry: &File) {
    let _ = byte_lock::lock_shared(entry, READERS_BYTE);
}

/// Whether another request has called [`announce_reader`] and still has the entry open.
pub(super) fn has_other_readers(entry: &File) -> bool {
    let locked = byte_lock::find_locked(entry, READERS_BYTE..READERS_BYTE + 1);
    matches!(locked, Ok(Some(_)))
}

/// The bytes that a file of the cache counts for: an entry's size, or the size in a marker's name.
fn counted_size(metadata: &fs::Metadata, path: &Path) -> u64 {
    let extension = path.extension().unwrap_or_default().as_encoded_bytes();
    let is_fresh = metadata
        .modified()
        .is_ok_and(|time| time.elapsed().unwrap_or_default() < MARKER_LIFETIME);
    match extension.strip_prefix(MARKER_PREFIX.as_bytes()) {
        Some(digits) if is_fresh => text::parse_decimal(digits).unwrap_or(0),
        Some(_) => 0,
        // An entry this short holds no pack data. At most it says that a pack is not to be cached.
        None if metadata.len() <= record::HEADER_LEN as u64 => 0,
        None => metadata.len(),
    }
}

impl Holding for OpenCacheEntry {
    fn name(&self) -> &'static str {
        "room in the pack cache"
    }

    /// A slow client may reach the end of a small object. Its request then closes the entry and
    /// computes the rest of the pack, so the fetch still succeeds.
    fn must_give_way(&self, slowness: Slowness) -> bool {
        if !self.must_close() && self.overfills_cache().unwrap_or(false) {
            self.must_close.store(true, Ordering::Relaxed);
        }
        if !self.must_close() {
            return false;
        }
        slowness == Slowness::Stalled || self.is_in_large_object.load(Ordering::Relaxed)
    }
}

impl Drop for OpenCacheEntry {
    fn drop(&mut self) {
        // Any other reader of the same entry writes the marker again at its next check.
        if let Some(check) = lock(&self.last_check).take() {
            let _ = fs::remove_file(check.marker);
        }
    }
}
