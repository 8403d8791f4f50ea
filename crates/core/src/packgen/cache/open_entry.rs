//! Keeping idle and slow clients from filling the disk with entries that have been evicted.
//!
//! An entry that has lost its name takes up room for as long as it is open. While its client
//! lags, a reader owns up to that room with an empty file whose name gives the size. If the cache
//! does not fit its size with those counted, the reader lets go.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::PathBuf;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant, SystemTime};

use nix::fcntl::{FcntlArg, fcntl};
use nix::libc;

use super::directory::{Key, PackCache};
use super::record;
use crate::parallel::lock;
use crate::text;
use crate::wire::{Holding, Lag};

const NOTE_PREFIX: &str = "held-";
const LOOK_EVERY: Duration = Duration::from_millis(500);
/// An older note is that of a reader that has caught up, or died.
const NOTE_LASTS: Duration = Duration::from_secs(5);

/// One client's hold on an entry.
pub(super) struct Reading {
    pub(super) file: File,
    cache: PackCache,
    name: PathBuf,
    /// The pack can be finished without the entry only from the end of an object.
    is_in_large_object: AtomicBool,
    must_let_go: AtomicBool,
    last_look: Mutex<Option<Look>>,
}

struct Look {
    time: Instant,
    note: PathBuf,
}

impl Reading {
    pub(super) fn new(cache: &PackCache, key: &Key, file: File) -> Self {
        Self {
            file,
            cache: cache.clone(),
            name: cache.path(key),
            is_in_large_object: AtomicBool::new(false),
            must_let_go: AtomicBool::new(false),
            last_look: Mutex::default(),
        }
    }

    /// Says how many bytes are about to be sent before the next chance to let go.
    pub(super) fn commit_to(&self, bytes: u64) {
        const LARGE: u64 = 1 << 20;
        self.is_in_large_object
            .store(bytes > LARGE, Ordering::Relaxed);
    }

    pub(super) fn must_let_go(&self) -> bool {
        self.must_let_go.load(Ordering::Relaxed)
    }

    fn is_in_the_way(&self) -> io::Result<bool> {
        let entry = self.file.metadata()?;
        let mut last_look = lock(&self.last_look);
        if entry.nlink() > 0
            || last_look
                .as_ref()
                .is_some_and(|look| look.time.elapsed() < LOOK_EVERY)
        {
            return Ok(false);
        }
        // All readers of one entry use one note, so that it counts once.
        let note =
            self.name
                .with_extension(format!("{}.{NOTE_PREFIX}{}", entry.ino(), entry.len()));
        if let Some(look) = last_look.replace(Look {
            time: Instant::now(),
            note: note.clone(),
        }) && look.note != note
        {
            let _ = fs::remove_file(look.note);
        }
        // On a full disk there may be no room for it, and that is no reason to hold on.
        let opened = File::options()
            .write(true)
            .create(true)
            .truncate(false)
            .mode(0o600)
            .open(&note);
        let _ = opened.and_then(|file| file.set_modified(SystemTime::now()));

        let others = self.cache.files().filter(|(_, path)| *path != note);
        let taken = others
            .map(|(metadata, path)| room_of(&metadata, path))
            .fold(0, u64::saturating_add);
        // Alone, it keeps room from nobody, even if it was too large to be kept.
        Ok(taken > 0 && taken.saturating_add(entry.len()) > self.cache.max_bytes)
    }
}

/// Shows the entry's maker that this request reads it too, until `entry` is closed. Without that
/// the maker may stop when its own client goes, and this request then makes the rest itself.
pub(super) fn announce(entry: &File) {
    let _ = fcntl(
        entry,
        FcntlArg::F_OFD_SETLK(&lock_on_first_byte(libc::F_RDLCK)),
    );
}

pub(super) fn has_other_readers(entry: &File) -> bool {
    let mut lock = lock_on_first_byte(libc::F_WRLCK);
    fcntl(entry, FcntlArg::F_OFD_GETLK(&mut lock)).is_ok()
        && lock.l_type != libc::F_UNLCK as libc::c_short
}

fn lock_on_first_byte(kind: libc::c_int) -> libc::flock {
    libc::flock {
        l_type: kind as _,
        l_whence: libc::SEEK_SET as _,
        l_start: 0,
        l_len: 1,
        l_pid: 0,
    }
}

/// The bytes of packs that a file of the cache holds, or stands for.
fn room_of(metadata: &fs::Metadata, path: PathBuf) -> u64 {
    let ending = path.extension().unwrap_or_default().as_encoded_bytes();
    let is_fresh = metadata
        .modified()
        .is_ok_and(|time| time.elapsed().unwrap_or_default() < NOTE_LASTS);
    match ending.strip_prefix(NOTE_PREFIX.as_bytes()) {
        Some(digits) if is_fresh => text::parse_decimal(digits).unwrap_or(0),
        Some(_) => 0,
        // This only says that a pack is not to be cached.
        None if metadata.len() <= record::HEADER_LEN as u64 => 0,
        None => metadata.len(),
    }
}

impl Holding for Reading {
    fn name(&self) -> &'static str {
        "room in the pack cache"
    }

    /// A client that is getting on is let reach the end of an object, and then loses nothing.
    fn must_give_way(&self, lag: Lag) -> bool {
        if !self.must_let_go() && self.is_in_the_way().unwrap_or(false) {
            self.must_let_go.store(true, Ordering::Relaxed);
        }
        self.must_let_go()
            && (lag == Lag::Stalled || self.is_in_large_object.load(Ordering::Relaxed))
    }
}

impl Drop for Reading {
    fn drop(&mut self) {
        // Another reader of the same entry writes it again at its next look.
        if let Some(look) = lock(&self.last_look).take() {
            let _ = fs::remove_file(look.note);
        }
    }
}
