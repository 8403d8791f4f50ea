//! A transaction in the files format, on loose refs and `packed-refs`.
//!
//! Each new value is written to the ref's lock file, which the commit renames over the ref. The
//! locks are the ones that git takes, so both programs can work on a repository at once.

use std::fs::{self, File};
use std::io::ErrorKind;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use foldhash::HashSet;
use nix::libc::PATH_MAX;

use super::{FailureKind, TransactionContext, Update};
use crate::disk::{self, AtPath, FsyncComponent, LockFile, LockTimeout, Temporary, WRITABLE};
use crate::error::{Error, Result};
use crate::file;
use crate::refs::files::Files;
use crate::text::{self, Escaped};

/// A lock file needs a directory for each slash in the ref's name. With more slashes than this, it is
/// cheaper to check first whether the update can do anything than to make and remove the directories.
const MANY_SLASHES: usize = 8;

/// The locks and new files of a prepared transaction.
pub(super) struct StagedFiles<'r> {
    context: TransactionContext<'r>,
    store: &'r Files,
    /// The lock of each update, by index. An update that has failed or has nothing to do may have none.
    locks: Vec<Option<LockFile>>,
    /// Held while refs are deleted, so that `git pack-refs` cannot pack a ref that is half deleted.
    packed_lock: Option<LockFile>,
    /// `packed-refs.new`, if a ref that is to be deleted is packed.
    new_packed: Option<Temporary>,
    // This field must be last: the directories are empty only once the locks are dropped.
    directories: EmptyDirectories,
}

/// Locks and checks each ref, and writes its new value to the lock file.
pub(super) fn stage<'r>(
    context: TransactionContext<'r>,
    store: &'r Files,
    updates: &mut [Update],
) -> Result<StagedFiles<'r>> {
    let timeout = LockTimeout::read(context.config, "core.filesreflocktimeout", 100)?;
    let mut staged = StagedFiles {
        context,
        store,
        locks: Vec::new(),
        packed_lock: None,
        new_packed: None,
        directories: EmptyDirectories::default(),
    };

    // Taking locks in order of name keeps two transactions from deadlocking.
    let mut order: Vec<_> = (0..updates.len())
        .filter(|&number| updates[number].is_live())
        .collect();
    order.sort_by_key(|&number| &updates[number].name);
    staged.locks.resize_with(updates.len(), || None);
    for number in order {
        let update = &mut updates[number];
        match staged.lock(update, timeout) {
            Ok(lock) if update.is_live() => staged.locks[number] = lock,
            // The update has failed, so its lock is released at once.
            Ok(lock) => drop(lock),
            Err(error) => update.fail_to_lock(FailureKind::of_error(&error), error.for_peer()),
        }
    }

    let mut deleted = Vec::new();
    for (update, lock) in updates.iter().zip(&staged.locks) {
        // A ref that was absent and is not locked may have been created since by someone else.
        let may_delete = lock.is_some() || !update.found.is_zero();
        if update.is_live() && update.new.is_zero() && may_delete {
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

/// The message starts as git's does, because scripts look for that text.
fn lock_is_held(name: &[u8]) -> Error {
    Error::Locked(format!(
        "Unable to create '{}.lock': File exists. Another process holds it, or one that crashed has left it",
        Escaped(name)
    ))
}

impl StagedFiles<'_> {
    /// Locks and checks one ref, and writes its new value. Returns `None` if the update turns out,
    /// without a lock, to have failed or to have nothing to do.
    fn lock(&mut self, update: &mut Update, timeout: LockTimeout) -> Result<Option<LockFile>> {
        let disk = &self.context.disk;
        let root = self.store.root_of(&update.name);
        let path = root.join(text::as_path(&update.name));

        if slashes(&update.name) > MANY_SLASHES && !path.parent().is_some_and(Path::is_dir) {
            let mut trial = update.clone();
            self.context.verify(&mut trial)?;
            if !trial.is_live() || (trial.new.is_zero() && trial.found.is_zero()) {
                update.failure = trial.failure;
                update.failure_kind = trial.failure_kind;
                return Ok(None);
            }
        }

        // The lock may create directories, which must go again if the update is not committed.
        self.directories.watch(root, &update.name);
        let mut lock = match LockFile::acquire_in_place(disk, &path, timeout) {
            Ok(lock) => lock,
            Err(error) if error.kind() == ErrorKind::AlreadyExists => {
                return Err(lock_is_held(&update.name));
            }
            // Another ref has the name of one of this ref's directories, so this ref does not exist.
            Err(error) if error.kind() == ErrorKind::NotADirectory => {
                self.context.verify(update)?;
                if update.is_live() && !update.new.is_zero() {
                    return Err(error).at(&path);
                }
                return Ok(None);
            }
            Err(error) => return Err(error).at(&path),
        };

        self.context.verify(update)?;
        if update.is_live() && !update.new.is_zero() {
            // Deleted refs may have left empty directories where the new ref's file has to go.
            if update.found.is_zero() && path.is_dir() {
                remove_empty_tree(&path).at(&path)?;
            }
            let content = format!("{}\n", update.new);
            lock.write(disk, content.as_bytes(), FsyncComponent::Reference)?;
        }
        lock.close();
        Ok(Some(lock))
    }

    /// Locks `packed-refs`, and writes a copy without the refs `deleted` if it has any of them.
    fn stage_packed_refs(&mut self, deleted: Vec<&[u8]>) -> Result<()> {
        let disk = &self.context.disk;
        let path = self.store.packed_path();
        let timeout = LockTimeout::read(self.context.config, "core.packedrefstimeout", 1000)?;
        let lock = match LockFile::acquire(disk, &path, timeout) {
            Err(error) if error.kind() == ErrorKind::AlreadyExists => {
                return Err(lock_is_held(b"packed-refs"));
            }
            lock => self.packed_lock.insert(lock.at(&path)?),
        };

        let Some(packed) = self.store.packed()? else {
            return Ok(());
        };
        let Some(content) = packed.without(deleted)? else {
            return Ok(());
        };

        // Only the holder of the lock writes this file, so an existing one is left from a crash.
        let path = lock.target().with_added_extension("new");
        let _ = fs::remove_file(&path);
        let (temporary, file) =
            Temporary::make(&path, || disk.create(&path, WRITABLE)).at(&path)?;
        self.new_packed = Some(temporary);
        disk.finish(&file, &content, FsyncComponent::Reference)
            .at(&path)
    }

    pub(super) fn commit(mut self, updates: &mut [Update]) {
        // Writing a reflog can fail for lack of space, so all are written before the first ref moves.
        if let Err(error) = self.write_reflogs(updates) {
            return fail_all(updates, &error);
        }
        // Packed copies are removed before loose files. Otherwise a deleted ref would come back for
        // a moment with its older, packed value.
        if let Err(error) = self.replace_packed_refs() {
            return fail_all(updates, &error);
        }

        // Each changed file, with the number of directories above it that may have changed.
        let mut changed = Vec::new();
        if let Some(lock) = &self.packed_lock {
            changed.push((lock.target().to_owned(), 1));
        }
        for (update, lock) in updates.iter_mut().zip(std::mem::take(&mut self.locks)) {
            let Some(lock) = lock else { continue };
            // The directories above a new ref may be new too.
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
            if let Err(error) = outcome {
                update.fail_with(&error);
            }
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
        let disk = &self.context.disk;
        if !disk.syncs(FsyncComponent::Reference) {
            return Ok(());
        }
        let mut synced = HashSet::default();
        for (file, levels) in changed {
            for directory in file.ancestors().skip(1).take(*levels) {
                if synced.insert(directory.as_os_str().as_bytes()) {
                    disk.sync_directory(directory, FsyncComponent::Reference)?;
                }
            }
        }
        Ok(())
    }

    /// Removes a ref's reflog and its loose file, either of which may be absent.
    fn delete(&mut self, update: &Update, lock: &LockFile) -> Result<()> {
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

    fn write_reflogs(&mut self, updates: &[Update]) -> Result<()> {
        for update in updates.iter().filter(|update| update.is_live()) {
            self.append_to_reflogs(update)?;
        }
        Ok(())
    }

    fn append_to_reflogs(&mut self, update: &Update) -> Result<()> {
        let TransactionContext { disk, reflog, .. } = &self.context;
        for name in update.logged_names() {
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
            let file = file.at(&path)?;
            let line = reflog.entry().line(&update.found, &update.new);
            disk.finish(&file, &line, FsyncComponent::Derived)
                .at(&path)?;
        }
        Ok(())
    }
}

fn fail_all(updates: &mut [Update], error: &Error) {
    for update in updates {
        update.fail_with(error);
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

    // Each directory was found after its parent, so it is removed before its parent.
    for directory in directories.iter().rev() {
        fs::remove_dir(directory)?;
    }
    Ok(())
}

/// Directories that a deletion or a lock may leave empty, each given as a root and the name of a
/// file below it. Those that are empty are removed on drop.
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
