//! A repository that is made for a push, and removed again if no push changes it.
//!
//! It must be at its real path from the start, since hooks and `includeIf` go by that. Until a ref
//! is about to change, it holds a marker file, on which every push into it keeps a shared lock. The
//! last of those to end can get the exclusive lock, and removes the repository. So it is never
//! removed under a push, and never once a push has been accepted.
//!
//! The marker's length is the number of directories above the repository that were made for it.

use std::fs::{self, File, Metadata};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use super::Repository;
use super::create::{Draft, hidden_name_beside};
use crate::config::Config;
use crate::disk::AtPath;
use crate::environment::Environment;
use crate::error::{Error, Result};
use crate::file;
use crate::refs::Prefixes;

const MARKER: &str = "packwire-provisional";

/// One push's hold on such a repository.
#[derive(Debug)]
pub struct Provisional {
    path: PathBuf,
    marker: File,
}

impl Provisional {
    /// Makes an empty bare repository. `None` if something else got to `path` first.
    pub fn create(path: &Path, config: &Config, environment: &Environment) -> Result<Option<Self>> {
        let new_parents = path
            .ancestors()
            .skip(1)
            .take_while(|parent| !parent.exists())
            .count();
        let publish = || {
            let draft = Draft::new(path, config, environment)?;
            let marker = draft.add_file(MARKER)?;
            marker
                .set_len(new_parents as u64)
                .and_then(|()| marker.lock_shared())
                .at(path)?;
            Ok(draft.publish(path)?.then(|| Self {
                path: path.to_owned(),
                marker,
            }))
        };
        let outcome = publish();
        if !matches!(outcome, Ok(Some(_))) {
            remove_empty_parents(path, new_parents);
        }
        outcome
    }

    /// Takes a hold on the repository at `path`, if that is provisional. The error is
    /// [`Error::Busy`] if it has just been removed.
    pub fn join(path: &Path) -> Result<Option<Self>> {
        let removed = || {
            Error::Busy("busy: the repository is being created by another push; try again".into())
        };
        // While it is open, its inode number cannot go to a new directory.
        let directory = File::open(path).map_err(|error| {
            if file::is_absent(&error) {
                removed()
            } else {
                Error::file(path, error)
            }
        })?;
        let before = directory.metadata().at(path)?;
        let marker_path = path.join(MARKER);
        let mut hold = None;
        match File::options().read(true).write(true).open(&marker_path) {
            Ok(marker) if marker.try_lock().is_ok() => {
                // Its maker was killed. The operator may have taken it over since, so it stays.
                remove_marker(&marker_path)?;
            }
            Ok(marker) => {
                marker.lock_shared().at(&marker_path)?;
                hold = Some(Self {
                    path: path.canonicalize().map_err(|_| removed())?,
                    marker,
                });
            }
            Err(error) if file::is_absent(&error) => {}
            Err(error) => return Err(Error::file(&marker_path, error)),
        }
        match path.metadata() {
            Ok(after) if is_same_file(&before, &after) => Ok(hold),
            _ => Err(removed()),
        }
    }

    /// Makes the repository stay. It must come before any change to a ref. True for the first call
    /// among all pushes.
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

    /// Someone may have filled it in another way than by a push.
    fn is_empty(&self) -> bool {
        let Ok(repository) =
            Repository::at(self.path.clone(), self.path.clone(), without_settings())
        else {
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
        // Letting go first means that of two pushes which end together, one gets the lock.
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
        // It vanishes in one step, so that nobody finds half of it.
        let hidden = hidden_name_beside(&self.path);
        if fs::rename(&self.path, &hidden).is_ok() {
            let _ = fs::remove_dir_all(&hidden);
            remove_empty_parents(
                &self.path,
                self.marker
                    .metadata()
                    .map_or(0, |marker| marker.len() as usize),
            );
        }
    }
}

fn without_settings() -> Environment {
    let mut environment = Environment::default();
    environment.set("GIT_CONFIG_NOSYSTEM", "1");
    environment.set("GIT_CONFIG_GLOBAL", "/dev/null");
    environment
}

/// Whether it was there.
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
