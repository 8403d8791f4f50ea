//! Finding the repository that a user or a hook is working in.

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
        // A server counts these from the git directory, but a user counts them from here.
        for name in ["GIT_COMMON_DIR", "GIT_OBJECT_DIRECTORY", "GIT_SHALLOW_FILE"] {
            if let Some(path) = environment.path(name).map(|path| here.join(path)) {
                environment.set(name, path);
            }
        }
        if let Some(named) = environment.get("GIT_DIR") {
            let (git_dir, common_dir) = git_dir_at(text::as_path(named), &environment)?
                .ok_or_else(|| Error::Setup(format!("not a git repository: {}", Quoted(named))))?;
            return Self::at(git_dir, common_dir, environment);
        }
        for directory in directories_to_search(&here, &environment)? {
            let in_work_tree = git_dir_at(&directory.join(".git"), &environment)?;
            let is_bare = in_work_tree.is_none()
                && !directory
                    .components()
                    .any(|part| part.as_os_str() == ".git");
            if let Some((git_dir, common_dir)) =
                in_work_tree.or(git_dir_at(directory, &environment)?)
            {
                let repository = Self::at(git_dir, common_dir, environment)?;
                repository.check_ownership_of(directory)?;
                let rule = repository
                    .config
                    .protected("safe.barerepository")
                    .map(|entry| entry.string())
                    .transpose()?;
                if is_bare && rule == Some(b"explicit") {
                    let path = Quoted(directory.as_os_str().as_encoded_bytes());
                    return Err(Error::Setup(format!(
                        "cannot use bare repository {path} (safe.bareRepository is 'explicit')"
                    )));
                }
                return Ok(repository);
            }
        }
        Err(Error::Setup(
            "not a git repository (or any of the parent directories): .git".into(),
        ))
    }
}

fn directories_to_search<'h>(here: &'h Path, environment: &Environment) -> Result<Vec<&'h Path>> {
    let listed = environment
        .get("GIT_CEILING_DIRECTORIES")
        .unwrap_or_default()
        .split(|&byte| byte == b':');
    let ceilings: Vec<_> = listed
        .map(text::as_path)
        .filter(|path| path.is_absolute())
        .flat_map(Path::canonicalize)
        .collect();
    let may_cross = environment
        .boolean("GIT_DISCOVERY_ACROSS_FILESYSTEM")?
        .unwrap_or(false);
    let device = |path: &Path| path.metadata().ok().map(|metadata| metadata.dev());
    let is_open = |directory: &&Path| {
        *directory == here
            || !ceilings.iter().any(|ceiling| ceiling == directory)
                && (may_cross || device(directory) == device(here))
    };
    Ok(here.ancestors().take_while(is_open).collect())
}
