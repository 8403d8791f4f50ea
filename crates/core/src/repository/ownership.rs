//! `safe.directory`: a repository's hooks and settings are run only on its owner's word.

use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use nix::unistd::geteuid;

use super::Repository;
use crate::disk::AtPath;
use crate::error::{Error, Result};
use crate::text::{self, Quoted};

impl Repository {
    /// Fails unless this user owns the repository, or the operator has declared it safe.
    pub fn check_ownership(&self) -> Result<()> {
        self.check_ownership_of(&self.git_dir)
    }

    /// `place` is the git directory or its work tree, whichever `safe.directory` must name.
    pub(super) fn check_ownership_of(&self, place: &Path) -> Result<()> {
        self.check_ownership_for(geteuid().as_raw().into(), place)
    }

    fn check_ownership_for(&self, me: u64, place: &Path) -> Result<()> {
        let sudo_user = self
            .environment
            .get("SUDO_UID")
            .and_then(text::parse_decimal)
            .filter(|_| me == 0);
        let is_mine = |path: &Path| {
            path.metadata()
                .is_ok_and(|metadata| [Some(me), sudo_user].contains(&Some(metadata.uid().into())))
        };
        // The hooks of a linked work tree come from the common directory.
        if is_mine(&self.git_dir)
            && (place == self.git_dir || is_mine(place))
            && (self.git_dir == self.common_dir || is_mine(&self.common_dir))
        {
            return Ok(());
        }
        let real = place.canonicalize().at(place)?;
        let mut is_safe = false;
        for entry in self.config.all_protected("safe.directory") {
            let listed = entry.string().unwrap_or_default();
            is_safe = !listed.is_empty() && (is_safe || self.declares_safe(listed, &real));
        }
        let path = Quoted(real.as_os_str().as_bytes());
        let advice = format!(
            "To add an exception for this directory, call:\n\n\tgit config --global --add safe.directory {path}"
        );
        is_safe.then_some(()).ok_or_else(|| {
            Error::Setup(format!(
                "detected dubious ownership in repository at {path}\n{advice}"
            ))
        })
    }

    fn declares_safe(&self, listed: &[u8], real: &Path) -> bool {
        let resolve = |path: &[u8]| {
            self.environment
                .expand_home(path)
                .filter(|path| path.is_absolute())?
                .canonicalize()
                .ok()
        };
        match listed {
            b"*" | b"." => true,
            [.., b'/', b'*'] => resolve(&listed[..listed.len() - 1])
                .is_some_and(|directory| real.starts_with(&directory) && real != directory),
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
    fn only_the_operator_can_vouch_for_someone_elses_repository() {
        let home = tempfile::tempdir().unwrap();
        let path = home.path().join("theirs.git");
        ["objects", "refs"]
            .iter()
            .for_each(|directory| fs::create_dir_all(path.join(directory)).unwrap());
        fs::write(path.join("HEAD"), "ref: refs/heads/main\n").unwrap();
        fs::write(path.join("config"), "[safe]\ndirectory = *\n").unwrap();
        let owner = u64::from(path.metadata().unwrap().uid());
        let allows = |user: u64, listed: &[&str]| {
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
                .check_ownership_for(user, &path)
                .is_ok()
        };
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
        for listed in ["*", "~/theirs.git", "~/*"] {
            assert!(allows(owner + 1, &[listed]), "{listed}");
        }
    }
}
