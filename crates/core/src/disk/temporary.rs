//! Files and directories that must not outlive the process, even if a signal ends it.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Mutex, PoisonError, RwLock};
use std::{fs, io};

use super::AtPath;
use crate::error::Result;
use crate::parallel::lock;

/// A path is made, renamed or removed only under this lock, together with its entry. So a
/// name that someone else has taken over since is never removed.
static EXISTING: Mutex<BTreeSet<PathBuf>> = Mutex::new(BTreeSet::new());
/// Held for reading during steps that must not be left half done.
static CHANGING: RwLock<()> = RwLock::new(());

static ABANDONED: AtomicBool = AtomicBool::new(false);

pub(super) fn is_abandoned() -> bool {
    ABANDONED.load(Ordering::SeqCst)
}

/// A file or directory that is removed when this is dropped.
pub struct Temporary(Option<PathBuf>);

impl Temporary {
    pub(crate) fn make<T>(
        path: &Path,
        create: impl FnOnce() -> io::Result<T>,
    ) -> io::Result<(Self, T)> {
        let mut existing = lock(&EXISTING);
        let created = create()?;
        existing.insert(path.to_owned());
        Ok((Self(Some(path.to_owned())), created))
    }

    pub fn path(&self) -> &Path {
        self.0.as_deref().unwrap_or(Path::new(""))
    }

    /// Gives it its final name, replacing any file there.
    pub(crate) fn rename(mut self, to: &Path) -> Result<()> {
        let mut existing = lock(&EXISTING);
        let outcome = fs::rename(self.path(), to);
        if outcome.is_ok() {
            self.0.take().map(|path| existing.remove(&path));
        }
        drop(existing);
        outcome.at(to)
    }

    /// Lets it stay under the name that it has.
    pub fn keep(mut self) {
        self.0.take().map(|path| lock(&EXISTING).remove(&path));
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
    if fs::remove_file(path).is_err() {
        (0..TRIES).find(|_| {
            !fs::remove_dir_all(path)
                .is_err_and(|error| error.kind() == io::ErrorKind::DirectoryNotEmpty)
        });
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
    std::mem::forget(CHANGING.write());
    let existing = lock(&EXISTING);
    ABANDONED.store(true, Ordering::SeqCst);
    existing.iter().for_each(|path| remove(path));
    std::mem::forget(existing);
}

/// Makes a clash unlikely. It is no secret: files are still created exclusively.
pub(crate) fn random_suffix() -> String {
    use std::hash::BuildHasher;
    format!("{:08x}", std::hash::RandomState::new().hash_one(()) as u32)
}
