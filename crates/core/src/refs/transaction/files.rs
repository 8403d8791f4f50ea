//! A transaction on loose and packed refs.

use std::fs::{self, File};
use std::io::ErrorKind;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use foldhash::HashSet;
use nix::libc::PATH_MAX;

use super::{GENERAL_FAILURE, Update, Writing};
use crate::disk::{self, AtPath, Component, Lock, Patience, Temporary, WRITABLE};
use crate::error::{Error, Result};
use crate::file;
use crate::refs::files::Files;
use crate::text::{self, Escaped};

/// A lock needs a directory for each step of the name. With more steps than this, making and removing
/// them costs far more than first finding out whether the update has anything to do.
const MANY_STEPS: usize = 8;

pub(super) struct Staged<'r> {
    writing: Writing<'r>,
    store: &'r Files,
    /// One for each update. A failed update has none.
    locks: Vec<Option<Lock>>,
    /// Held while refs are deleted, so that `pack-refs` cannot pack one that is half gone.
    packed_lock: Option<Lock>,
    /// The next `packed-refs`, beside the file that is locked.
    new_packed: Option<Temporary>,
    // Last, so that it is dropped after the locks.
    directories: EmptyDirectories,
}

pub(super) fn stage<'r>(
    writing: Writing<'r>,
    store: &'r Files,
    updates: &mut [Update],
) -> Result<Staged<'r>> {
    let patience = Patience::read(writing.config, "core.filesreflocktimeout", 100)?;
    let mut staged = Staged {
        writing,
        store,
        locks: Vec::new(),
        packed_lock: None,
        new_packed: None,
        directories: EmptyDirectories::default(),
    };
    // Two pushes that take their locks in one order cannot each wait for the other.
    let mut order: Vec<_> = (0..updates.len())
        .filter(|&number| updates[number].is_live())
        .collect();
    order.sort_by_key(|&number| &updates[number].name);
    staged.locks.resize_with(updates.len(), || None);
    for number in order {
        let update = &mut updates[number];
        match staged.lock(update, patience) {
            Ok(lock) => staged.locks[number] = lock.filter(|_| update.is_live()),
            Err(error) => update.fail_to_lock(GENERAL_FAILURE, error.for_peer()),
        }
    }
    let mut deleted = Vec::new();
    for (update, lock) in updates.iter().zip(&staged.locks) {
        // A ref that was absent and is not locked may have been made since, and is not ours to delete.
        if update.is_live() && update.new.is_zero() && (lock.is_some() || !update.found.is_zero()) {
            deleted.push(&update.name[..]);
        }
    }
    if !deleted.is_empty() {
        staged.stage_packed_refs(deleted)?;
    }
    Ok(staged)
}

fn slashes(name: &[u8]) -> usize {
    name.iter().filter(|&&byte| byte == b'/').count()
}

fn stuck(name: &[u8]) -> Error {
    Error::Setup(format!(
        "Unable to create '{}.lock': File exists. Another process holds it, or one that crashed has left it",
        Escaped(name)
    ))
}

impl Staged<'_> {
    fn lock(&mut self, update: &mut Update, patience: Patience) -> Result<Option<Lock>> {
        let disk = &self.writing.disk;
        let root = self.store.root_of(&update.name);
        let path = root.join(text::as_path(&update.name));
        if slashes(&update.name) > MANY_STEPS && !path.parent().is_some_and(Path::is_dir) {
            let mut trial = update.clone();
            self.writing.verify(&mut trial)?;
            if !trial.is_live() || (trial.new.is_zero() && trial.found.is_zero()) {
                update.failure = trial.failure;
                return Ok(None);
            }
        }
        // Even an update that gets its lock may yet be given up.
        self.directories.watch(root, &update.name);
        let mut lock = match Lock::acquire_in_place(disk, &path, patience) {
            Ok(lock) => lock,
            Err(error) if error.kind() == ErrorKind::AlreadyExists => {
                return Err(stuck(&update.name));
            }
            // A ref stands where a directory would have to be, so this one does not exist.
            Err(error) if error.kind() == ErrorKind::NotADirectory => {
                self.writing.verify(update)?;
                return if update.is_live() && !update.new.is_zero() {
                    Err(error).at(&path)
                } else {
                    Ok(None)
                };
            }
            Err(error) => return Err(error).at(&path),
        };
        self.writing.verify(update)?;
        if update.is_live() && !update.new.is_zero() {
            if update.found.is_zero() && path.is_dir() {
                remove_empty_tree(&path).at(&path)?;
            }
            lock.write(
                disk,
                format!("{}\n", update.new).as_bytes(),
                Component::Reference,
            )?;
        }
        lock.close();
        Ok(Some(lock))
    }

    fn stage_packed_refs(&mut self, deleted: Vec<&[u8]>) -> Result<()> {
        let disk = &self.writing.disk;
        let path = self.store.packed_path();
        let patience = Patience::read(self.writing.config, "core.packedrefstimeout", 1000)?;
        let lock = match Lock::acquire(disk, &path, patience) {
            Err(error) if error.kind() == ErrorKind::AlreadyExists => {
                return Err(stuck(b"packed-refs"));
            }
            lock => self.packed_lock.insert(lock.at(&path)?),
        };
        let Some(content) = self
            .store
            .packed()?
            .map(|packed| packed.without(deleted))
            .transpose()?
            .flatten()
        else {
            return Ok(());
        };
        // Whoever holds the lock owns this name, so one that is there is left from a crash.
        let path = lock.target().with_added_extension("new");
        let _ = fs::remove_file(&path);
        let (temporary, file) =
            Temporary::make(&path, || disk.create(&path, WRITABLE)).at(&path)?;
        self.new_packed = Some(temporary);
        disk.finish(&file, &content, Component::Reference).at(&path)
    }

    pub(super) fn commit(mut self, updates: &mut [Update]) {
        let fail_all = |updates: &mut [Update], error: &Error| {
            updates
                .iter_mut()
                .for_each(|update| update.fail(GENERAL_FAILURE, error.for_peer()))
        };
        // Logs can run out of space, so they all go before the first ref moves. Packed copies
        // go before loose ones, or a deleted ref would come back for a moment with an old value.
        let logged = updates
            .iter()
            .filter(|update| update.is_live())
            .try_for_each(|update| self.log(update));
        if let Err(error) = logged.and_then(|()| self.replace_packed_refs()) {
            return fail_all(updates, &error);
        }
        // Each changed file, with the number of directories above it that have changed.
        let mut changed = Vec::from_iter(
            self.packed_lock
                .as_ref()
                .map(|lock| (lock.target().to_owned(), 1)),
        );
        for (update, lock) in updates.iter_mut().zip(std::mem::take(&mut self.locks)) {
            let Some(lock) = lock else { continue };
            // Directories above it may be new too.
            let levels = if update.found.is_zero() {
                slashes(&update.name)
            } else {
                1
            };
            changed.push((lock.target().to_owned(), levels));
            let outcome = if update.new.is_zero() {
                self.delete(update, &lock)
            } else {
                lock.commit()
            };
            outcome.unwrap_or_else(|error| update.fail(GENERAL_FAILURE, error.for_peer()));
        }
        if let Err(error) = self.sync_directories(&changed) {
            fail_all(updates, &error);
        }
    }

    fn replace_packed_refs(&mut self) -> Result<()> {
        match (self.new_packed.take(), &self.packed_lock) {
            (Some(new), Some(lock)) => new.rename(lock.target()),
            _ => Ok(()),
        }
    }

    fn sync_directories(&self, changed: &[(PathBuf, usize)]) -> Result<()> {
        let disk = &self.writing.disk;
        if !disk.hardens(Component::Reference) {
            return Ok(());
        }
        let mut synced = HashSet::default();
        for (file, levels) in changed {
            for directory in file.ancestors().skip(1).take(*levels) {
                if synced.insert(directory.as_os_str().as_bytes()) {
                    disk.sync_directory(directory, Component::Reference)?;
                }
            }
        }
        Ok(())
    }

    fn delete(&mut self, update: &Update, lock: &Lock) -> Result<()> {
        let logs = self.store.root_of(&update.name).join("logs");
        let _ = fs::remove_file(logs.join(text::as_path(&update.name)));
        self.directories.watch(&logs, &update.name);
        match fs::remove_file(lock.target()) {
            Err(error) if !file::is_absent(&error) && !lock.target().is_dir() => {
                Err(error).at(lock.target())
            }
            _ => Ok(()),
        }
    }

    fn log(&mut self, update: &Update) -> Result<()> {
        let Writing { disk, reflog, .. } = &self.writing;
        let own = (!update.new.is_zero() && update.found != update.new).then_some(&update.name);
        for name in own.into_iter().chain(&update.aliases) {
            let logs = self.store.root_of(name).join("logs");
            let path = logs.join(text::as_path(name));
            if !path.is_file() {
                if !reflog.starts_log_for(name) {
                    continue;
                }
                let _ = remove_empty_tree(&path);
                self.directories.watch(&logs, name);
            }
            let file = if path.is_file() {
                File::options().append(true).open(&path)
            } else {
                disk.open(File::options().append(true).create(true), &path)
            };
            disk.finish(
                &file.at(&path)?,
                &reflog.entry().line(&update.found, &update.new),
                Component::Derived,
            )
            .at(&path)?;
        }
        Ok(())
    }
}

/// Removes a directory that holds nothing but directories.
fn remove_empty_tree(root: &Path) -> std::io::Result<()> {
    let mut directories = vec![root.to_owned()];
    for next in 0.. {
        let Some(directory) = directories.get(next) else {
            break;
        };
        let inside = fs::read_dir(directory)?
            .flatten()
            .filter(|entry| entry.file_type().is_ok_and(|kind| kind.is_dir()));
        directories.extend(inside.map(|entry| entry.path()).collect::<Vec<_>>());
    }
    directories.iter().rev().try_for_each(fs::remove_dir)
}

/// Directories that a deletion or a lock may leave empty. They are removed on drop.
#[derive(Default)]
struct EmptyDirectories(Vec<(PathBuf, Vec<u8>)>);

impl EmptyDirectories {
    /// Notes the directories above the file `name` in `root`.
    fn watch(&mut self, root: &Path, name: &[u8]) {
        // No directory can have been made with a longer path.
        let name = &name[..name.len().min(PATH_MAX as usize)];
        self.0.push((root.to_owned(), name.to_vec()));
    }
}

impl Drop for EmptyDirectories {
    fn drop(&mut self) {
        for (root, name) in &self.0 {
            // `refs/` and the directories directly in it always stay.
            disk::remove_empty_above(root, name, 2);
        }
    }
}
