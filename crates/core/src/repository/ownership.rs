//! The `safe.directory` check.
//!
//! A repository's hooks and settings can run any command. So a repository that belongs to another
//! user is used only if the system, global or command-line configuration allows it.

use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use nix::unistd::geteuid;

use super::Repository;
use crate::disk::AtPath;
use crate::error::{Error, Result};
use crate::text::{self, Quoted};

const ROOT: u64 = 0;

impl Repository {
    /// Fails unless this user owns the repository, or the operator has declared it safe.
    pub fn check_ownership(&self) -> Result<()> {
        // git's servers change into the repository first, so for them `.` names any repository.
        self.check_ownership_of(&self.git_dir, &self.git_dir)
    }

    /// `directory` is the git directory or its work tree, whichever `safe.directory` must name.
    /// `here` is the directory that the value `.` stands for.
    pub(super) fn check_ownership_of(&self, directory: &Path, here: &Path) -> Result<()> {
        self.check_ownership_for(geteuid().as_raw().into(), directory, here)
    }

    fn check_ownership_for(&self, user: u64, directory: &Path, here: &Path) -> Result<()> {
        if self.is_owned_by(user, directory) {
            return Ok(());
        }
        let real = directory.canonicalize().at(directory)?;
        if self.is_listed_as_safe(&real, here) {
            return Ok(());
        }

        let path = Quoted(real.as_os_str().as_bytes());
        let advice = format!(
            "To add an exception for this directory, call:\n\n\tgit config --global --add safe.directory {path}"
        );
        Err(Error::Setup(format!(
            "detected dubious ownership in repository at {path}\n{advice}"
        )))
    }

    /// Whether `user` owns `directory`, the git directory and the common directory.
    fn is_owned_by(&self, user: u64, directory: &Path) -> bool {
        // For root, the files of the user who ran `sudo` count as its own.
        let mut sudo_user = None;
        if user == ROOT {
            sudo_user = self
                .environment
                .get("SUDO_UID")
                .and_then(text::parse_decimal);
        }
        let owns = |path: &Path| {
            let Ok(metadata) = path.metadata() else {
                return false;
            };
            let owner = u64::from(metadata.uid());
            owner == user || Some(owner) == sudo_user
        };

        // The common directory counts because the hooks of a linked work tree come from there.
        owns(&self.git_dir)
            && (directory == self.git_dir || owns(directory))
            && (self.common_dir == self.git_dir || owns(&self.common_dir))
    }

    fn is_listed_as_safe(&self, real: &Path, here: &Path) -> bool {
        let mut is_safe = false;
        for entry in self.config.all_protected("safe.directory") {
            let listed = entry.string().unwrap_or_default();
            if listed.is_empty() {
                // An empty value resets the list.
                is_safe = false;
            } else if !is_safe {
                is_safe = self.safe_directory_matches(listed, real, here);
            }
        }
        is_safe
    }

    /// Whether one value of `safe.directory` covers the directory whose real path is `real`.
    fn safe_directory_matches(&self, listed: &[u8], real: &Path, here: &Path) -> bool {
        let resolve = |path: &[u8]| {
            let expanded = self.environment.expand_home(path)?;
            if !expanded.is_absolute() {
                return None;
            }
            expanded.canonicalize().ok()
        };
        match listed {
            b"*" => true,
            b"." => here.canonicalize().is_ok_and(|path| path == real),
            [.., b'/', b'*'] => resolve(&listed[..listed.len() - 1])
                .is_some_and(|parent| real.starts_with(&parent) && real != parent),
            _ => resolve(listed).is_some_and(|path| path == real),
        }
    }
}

#[cfg(test)]
mod tests {
    use std::fs;

    use super::*;
    use crate::{Environment, PathRule};

    #[test]
    fn only_protected_config_makes_another_users_repository_safe() {
        let home = tempfile::tempdir().unwrap();
        let path = home.path().join("theirs.git");
        for directory in ["objects", "refs"] {
            fs::create_dir_all(path.join(directory)).unwrap();
        }
        fs::write(path.join("HEAD"), "ref: refs/heads/main\n").unwrap();
        fs::write(path.join("config"), "[safe]\ndirectory = *\n").unwrap();
        let owner = u64::from(path.metadata().unwrap().uid());
        let allows_from = |here: &Path, user: u64, listed: &[&str]| {
            let mut environment = Environment::default();
            environment.set("HOME", home.path());
            environment.set("GIT_CONFIG_NOSYSTEM", "1");
            environment.set(
                "GIT_CONFIG_PARAMETERS",
                listed
                    .iter()
                    .map(|path| format!("'safe.directory={path}' "))
                    .collect::<String>(),
            );
            Repository::open(path.as_os_str().as_bytes(), PathRule::Strict, environment)
                .unwrap()
                .check_ownership_for(user, &path, here)
                .is_ok()
        };
        let allows = |user: u64, listed: &[&str]| allows_from(&path, user, listed);
        assert!(allows(owner, &[]));
        for listed in [
            &[][..],
            &["/elsewhere"],
            &["*", ""],
            &["~"],
            &["~/theirs.git/*"],
            &["theirs.git"],
        ] {
            assert!(!allows(owner + 1, listed), "{listed:?}");
        }
        for listed in ["*", ".", "~/theirs.git", "~/*"] {
            assert!(allows(owner + 1, &[listed]), "{listed}");
        }
        // `.` does not cover a repository that discovery finds above the current directory.
        assert!(!allows_from(&path.join("refs"), owner + 1, &["."]));
    }
}
