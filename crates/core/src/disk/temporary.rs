//! Files and directories that must not outlive the process, even if a signal ends it.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Mutex, PoisonError, RwLock};
use std::{fs, io};

use super::AtPath;
use crate::error::Result;
use crate::parallel::lock;

/// The paths of all temporary files. A file is created, renamed or removed only under this mutex,
/// together with its entry. So the cleanup never removes a lock that another process has taken since.
static EXISTING: Mutex<BTreeSet<PathBuf>> = Mutex::new(BTreeSet::new());
/// Held for reading during steps that must not be left half done.
static CHANGING: RwLock<()> = RwLock::new(());

/// Set once [`abandon_changes`] has begun to remove files.
static ABANDONED: AtomicBool = AtomicBool::new(false);

pub(super) fn is_abandoned() -> bool {
    ABANDONED.load(Ordering::SeqCst)
}

/// A file or directory that is removed when this is dropped.
pub struct Temporary(Option<PathBuf>);

impl Temporary {
    /// Calls `create`, which must create `path` exclusively, and registers the path for removal.
    pub(crate) fn make<T>(
        path: &Path,
        create: impl FnOnce() -> io::Result<T>,
    ) -> io::Result<(Self, T)> {
        let mut existing = lock(&EXISTING);
        let created = create()?;
        existing.insert(path.to_owned());
        Ok((Self(Some(path.to_owned())), created))
    }

    /// Where the file or directory is.
    pub fn path(&self) -> &Path {
        self.0.as_deref().unwrap_or(Path::new(""))
    }

    /// Renames the file to `to`, replacing any file there, and keeps it. If that fails it is removed.
    pub(crate) fn rename(mut self, to: &Path) -> Result<()> {
        let mut existing = lock(&EXISTING);
        let outcome = fs::rename(self.path(), to);
        if outcome.is_ok()
            && let Some(path) = self.0.take()
        {
            existing.remove(&path);
        }
        // After a failure `self` still has its path, and dropping it takes the mutex again.
        drop(existing);
        outcome.at(to)
    }

    /// Keeps the file or directory under its present name.
    pub fn keep(mut self) {
        if let Some(path) = self.0.take() {
            lock(&EXISTING).remove(&path);
        }
    }
}

impl Drop for Temporary {
    fn drop(&mut self) {
        if let Some(path) = self.0.take() {
            let mut existing = lock(&EXISTING);
            remove(&path);
            existing.remove(&path);
        }
    }
}

fn remove(path: &Path) {
    // Another thread or a hook may still be adding to a directory.
    const TRIES: usize = 100;
    if fs::remove_file(path).is_ok() {
        return;
    }
    for _ in 0..TRIES {
        match fs::remove_dir_all(path) {
            Err(error) if error.kind() == io::ErrorKind::DirectoryNotEmpty => {}
            _ => return,
        }
    }
}

/// Runs `step` to its end before [`abandon_changes`] can act.
pub(crate) fn uninterrupted<T>(step: impl FnOnce() -> T) -> T {
    let _changing = CHANGING.read().unwrap_or_else(PoisonError::into_inner);
    step()
}

/// Removes every lock and temporary file of this process, and stops all threads from making
/// more. The caller must end the process next.
pub fn abandon_changes() {
    // Both guards are leaked, so that any other thread that wants to change a file blocks for good.
    std::mem::forget(CHANGING.write());
    let existing = lock(&EXISTING);
    ABANDONED.store(true, Ordering::SeqCst);
    for path in existing.iter() {
        remove(path);
    }
    std::mem::forget(existing);
}

/// Eight hex digits that make a clash of names unlikely. They are no secret, so a file must still be
/// created exclusively.
pub(crate) fn random_suffix() -> String {
    use std::hash::BuildHasher;
    // The hasher's seed alone is not enough: a listener's children all inherit the same one.
    let unique = (std::process::id(), std::time::Instant::now());
    format!(
        "{:08x}",
        std::hash::RandomState::new().hash_one(unique) as u32
    )
}
