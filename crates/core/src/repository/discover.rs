//! Finding the repository that a user or a hook is working in, by git's rules for discovery.
//!
//! A repository that is found by searching upward may have been planted by someone else, so it must
//! pass `safe.directory` and `safe.bareRepository`.

use std::os::unix::fs::MetadataExt;
use std::path::Path;

use super::Repository;
use super::locate::git_dir_at;
use crate::disk::AtPath;
use crate::environment::Environment;
use crate::error::{Error, Result};
use crate::text::{self, Quoted};

impl Repository {
    /// Opens `GIT_DIR`, or else the nearest repository at or above the current directory.
    pub fn discover(mut environment: Environment) -> Result<Self> {
        let here = std::env::current_dir().at(Path::new("."))?;
        // For a user, relative paths in these variables start at the current directory. They are
        // made absolute because `Repository` would take them as relative to the git directory.
        for name in ["GIT_COMMON_DIR", "GIT_OBJECT_DIRECTORY", "GIT_SHALLOW_FILE"] {
            if let Some(path) = environment.path(name).map(|path| here.join(path)) {
                environment.set(name, path);
            }
        }

        if let Some(named) = environment.get("GIT_DIR") {
            let Some((git_dir, common_dir)) = git_dir_at(text::as_path(named), &environment)?
            else {
                return Err(Error::Setup(format!(
                    "not a git repository: {}",
                    Quoted(named)
                )));
            };
            return Self::at(git_dir, common_dir, environment);
        }

        for directory in directories_to_search(&here, &environment)? {
            let as_work_tree = git_dir_at(&directory.join(".git"), &environment)?;
            let as_git_dir = git_dir_at(directory, &environment)?;
            let is_inside_dot_git = directory.iter().any(|component| component == ".git");
            let is_bare = as_work_tree.is_none() && !is_inside_dot_git;
            let Some((git_dir, common_dir)) = as_work_tree.or(as_git_dir) else {
                continue;
            };

            let repository = Self::at(git_dir, common_dir, environment)?;
            repository.check_ownership_of(directory, &here)?;
            // A malformed setting is an error even if the repository is not bare.
            let bare_must_be_explicit = repository.bare_must_be_explicit()?;
            if is_bare && bare_must_be_explicit {
                let path = Quoted(directory.as_os_str().as_encoded_bytes());
                return Err(Error::Setup(format!(
                    "cannot use bare repository {path} (safe.bareRepository is 'explicit')"
                )));
            }
            return Ok(repository);
        }
        Err(Error::Setup(
            "not a git repository (or any of the parent directories): .git".into(),
        ))
    }

    /// Whether a bare repository may be used only if `GIT_DIR` names it.
    fn bare_must_be_explicit(&self) -> Result<bool> {
        match self.config.protected("safe.barerepository") {
            Some(entry) => Ok(entry.string()? == b"explicit"),
            None => Ok(false),
        }
    }
}

/// `here` and its ancestors, stopping before a ceiling directory or another file system.
fn directories_to_search<'h>(here: &'h Path, environment: &Environment) -> Result<Vec<&'h Path>> {
    let ceilings: Vec<_> = environment
        .get("GIT_CEILING_DIRECTORIES")
        .unwrap_or_default()
        .split(|&byte| byte == b':')
        .map(text::as_path)
        .filter(|path| path.is_absolute())
        .filter_map(|path| path.canonicalize().ok())
        .collect();
    let may_cross_file_systems = environment
        .boolean("GIT_DISCOVERY_ACROSS_FILESYSTEM")?
        .unwrap_or(false);
    let device = |path: &Path| path.metadata().ok().map(|metadata| metadata.dev());

    let mut directories = vec![here];
    for ancestor in here.ancestors().skip(1) {
        if ceilings.iter().any(|ceiling| ceiling == ancestor) {
            break;
        }
        if !may_cross_file_systems && device(ancestor) != device(here) {
            break;
        }
        directories.push(ancestor);
    }
    Ok(directories)
}
