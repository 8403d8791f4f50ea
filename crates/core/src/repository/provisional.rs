//! A repository that is created for a push, and removed again if no push changes it.
//!
//! It must be at its real path from the start, since hooks and `includeIf` depend on that path.
//! Until a ref is about to change, it holds a marker file, on which every push into it keeps a
//! shared lock. The last of those pushes to end can get the exclusive lock, and removes the
//! repository. So it is never removed while a push is using it, and never once a push has been
//! accepted.
//!
//! The length of the marker file is the number of parent directories that were created for the
//! repository, so that whichever push ends last can remove those too.

use std::fs::{self, File, Metadata};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use super::Repository;
use super::create::{StagedRepository, hidden_name_beside};
use crate::config::Config;
use crate::disk::AtPath;
use crate::environment::Environment;
use crate::error::{Error, Result};
use crate::file;
use crate::refs::Prefixes;

const MARKER: &str = "packwire-provisional";

/// One push's shared lock on a provisional repository: one that was created for a push and in which
/// no ref has changed yet. Dropping the last of these removes the repository, unless
/// [`confirm`](Self::confirm) has been called.
#[derive(Debug)]
pub struct Provisional {
    path: PathBuf,
    marker: File,
}

impl Provisional {
    /// Creates an empty, provisional, bare repository. Returns `None` if a directory that is not
    /// empty has appeared at `path` first.
    pub fn create(path: &Path, config: &Config, environment: &Environment) -> Result<Option<Self>> {
        let new_parents = path
            .ancestors()
            .skip(1)
            .take_while(|parent| !parent.exists())
            .count();
        let outcome = Self::publish(path, config, environment, new_parents);
        if !matches!(outcome, Ok(Some(_))) {
            remove_empty_parents(path, new_parents);
        }
        outcome
    }

    fn publish(
        path: &Path,
        config: &Config,
        environment: &Environment,
        new_parents: usize,
    ) -> Result<Option<Self>> {
        let staged = StagedRepository::new(path, config, environment)?;
        // The marker is locked before any other push can see it.
        let marker = staged.add_file(MARKER)?;
        marker.set_len(new_parents as u64).at(path)?;
        marker.lock_shared().at(path)?;
        if !staged.publish(path)? {
            return Ok(None);
        }
        Ok(Some(Self {
            path: path.to_owned(),
            marker,
        }))
    }

    /// Takes a shared lock on the repository at `path`. Returns `None` if that is not provisional.
    /// The error is [`Error::Busy`] if it has just been removed.
    pub fn join(path: &Path) -> Result<Option<Self>> {
        let removed = || {
            Error::Busy("busy: the repository is being created by another push; try again".into())
        };
        // While the directory is open, its inode number cannot go to a new one. So comparing that
        // number at the end shows whether the repository was removed meanwhile.
        let directory = match File::open(path) {
            Ok(directory) => directory,
            Err(error) if file::is_absent(&error) => return Err(removed()),
            Err(error) => return Err(Error::file(path, error)),
        };
        let before = directory.metadata().at(path)?;

        let marker_path = path.join(MARKER);
        let mut joined = None;
        match File::options().read(true).write(true).open(&marker_path) {
            Ok(marker) if marker.try_lock().is_ok() => {
                // Nobody holds the lock, so the push that created the repository was killed. The
                // operator may have started to use the repository since, so it becomes permanent.
                remove_marker(&marker_path)?;
            }
            Ok(marker) => {
                marker.lock_shared().at(&marker_path)?;
                joined = Some(Self {
                    path: path.canonicalize().map_err(|_| removed())?,
                    marker,
                });
            }
            Err(error) if file::is_absent(&error) => {}
            Err(error) => return Err(Error::file(&marker_path, error)),
        }

        match path.metadata() {
            Ok(after) if is_same_file(&before, &after) => Ok(joined),
            _ => Err(removed()),
        }
    }

    /// Makes the repository permanent. This must be called before any ref is changed. Returns true
    /// for the first call among all pushes.
    pub fn confirm(&self) -> Result<bool> {
        remove_marker(&self.path.join(MARKER))
    }

    /// Whether the repository has neither been confirmed nor replaced.
    fn is_unconfirmed(&self) -> bool {
        match (self.marker.metadata(), self.path.join(MARKER).metadata()) {
            (Ok(held), Ok(present)) => is_same_file(&held, &present),
            _ => false,
        }
    }

    /// Whether the repository has no refs. Someone may have added some by other means than a push.
    fn is_empty(&self) -> bool {
        let Ok(repository) = Repository::at(
            self.path.clone(),
            self.path.clone(),
            without_outside_config(),
        ) else {
            return false;
        };
        let mut has_refs = false;
        let all = Prefixes::from_iter([Vec::new()]);
        let listed = repository.refs.for_each(&all, &Prefixes::default(), |_| {
            has_refs = true;
            Ok(())
        });
        listed.is_ok() && !has_refs
    }
}

impl Drop for Provisional {
    fn drop(&mut self) {
        // Each push unlocks first, so that of two that end together, one gets the exclusive lock.
        if self.marker.unlock().is_err()
            || self.marker.try_lock().is_err()
            || !self.is_unconfirmed()
        {
            return;
        }
        if !self.is_empty() {
            let _ = self.confirm();
            return;
        }

        // The rename makes the repository vanish in one step, so that nobody finds half of it.
        let hidden = hidden_name_beside(&self.path);
        if fs::rename(&self.path, &hidden).is_ok() {
            let _ = fs::remove_dir_all(&hidden);
            if let Ok(marker) = self.marker.metadata() {
                remove_empty_parents(&self.path, marker.len() as usize);
            }
        }
    }
}

/// An environment in which only the repository's own configuration is read.
fn without_outside_config() -> Environment {
    let mut environment = Environment::default();
    environment.set("GIT_CONFIG_NOSYSTEM", "1");
    environment.set("GIT_CONFIG_GLOBAL", "/dev/null");
    environment
}

/// Returns whether the marker was there.
fn remove_marker(path: &Path) -> Result<bool> {
    match fs::remove_file(path) {
        Ok(()) => Ok(true),
        Err(error) if file::is_absent(&error) => Ok(false),
        Err(error) => Err(Error::file(path, error)),
    }
}

fn is_same_file(one: &Metadata, other: &Metadata) -> bool {
    one.dev() == other.dev() && one.ino() == other.ino()
}

fn remove_empty_parents(path: &Path, count: usize) {
    for parent in path.ancestors().skip(1).take(count) {
        let _ = fs::remove_dir(parent);
    }
}
