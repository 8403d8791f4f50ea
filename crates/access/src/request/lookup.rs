//! Finds and opens the repository of a request, within the request's roots.
//!
//! Failing to find it is not yet an error: the policy decides what the client is told, and a push
//! may create the repository.

use std::path::PathBuf;

use packwire_core::config::Config;
use packwire_core::{Error, Located, Repository, Result};

use super::Request;
use crate::{Refusal, paths};

/// The result of looking for a request's repository.
pub(super) struct RepositoryLookup {
    /// The requested path with the suffix that matched. `None` if no repository was found.
    pub(super) path: Option<PathBuf>,
    /// `None` if no repository was found.
    pub(super) common_dir: Option<PathBuf>,
    pub(super) opened: Result<Repository, OpenFailure>,
}

/// Why a repository was not found, or could not be opened.
pub(super) struct OpenFailure {
    pub(super) error: Error,
    /// The operator's settings, which stand in for the repository's.
    config: Config,
}

impl RepositoryLookup {
    /// The repository's settings if it is open, and otherwise the operator's.
    pub(super) fn config(&self) -> &Config {
        match &self.opened {
            Ok(repository) => repository.config(),
            Err(failure) => &failure.config,
        }
    }
}

impl Request {
    /// Fails only if the repository cannot be opened and the operator's settings cannot be loaded
    /// either.
    pub(super) fn look_up(&self) -> Result<RepositoryLookup, Refusal> {
        let found = match self.locate() {
            Ok(found) => found,
            Err(error) => {
                return Ok(RepositoryLookup {
                    path: None,
                    common_dir: None,
                    opened: Err(self.open_failure(error)?),
                });
            }
        };

        let [_, common_dir, _] = found.directories(&self.environment);
        let path = found.path().to_owned();
        let opened = match found.open(self.environment.clone()) {
            Ok(repository) => Ok(repository),
            Err(error) => Err(self.open_failure(error)?),
        };
        Ok(RepositoryLookup {
            path: Some(path),
            common_dir: Some(common_dir),
            opened,
        })
    }

    fn open_failure(&self, error: Error) -> Result<OpenFailure, Refusal> {
        match Config::of_operator(&self.environment) {
            Ok(config) => Ok(OpenFailure { error, config }),
            Err(error) if self.is_from_plain_program() => Err(error.into()),
            Err(error) => Err(Refusal::unreadable_settings(&error)),
        }
    }

    /// Finds the repository, and checks that it lies where this request may be served from.
    fn locate(&self) -> Result<Located> {
        let found = Located::find(&self.path, self.rule, &self.environment)?;

        // A symbolic link, a gitfile or `commondir` can lead each of these out of a root.
        let directories = found.directories(&self.environment);
        for directory in &directories {
            if !paths::is_inside_all(directory, &self.roots) {
                return Err(Error::Setup(
                    "it lies outside the folder that is served".into(),
                ));
            }
        }

        let [_, common_dir, _] = &directories;
        for root in self.roots.iter().chain(&self.base) {
            if paths::is_nested_and_bare(common_dir, root) {
                return Err(Error::Setup("it is inside another repository".into()));
            }
        }
        Ok(found)
    }
}
