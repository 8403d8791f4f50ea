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
        let me = u64::from(geteuid().as_raw());
        let sudo_user = self.environment.get("SUDO_UID").and_then(text::parse_decimal).filter(|_| me == 0);
        let is_mine = |path: &Path| {
            path.metadata().is_ok_and(|metadata| [Some(me), sudo_user].contains(&Some(metadata.uid().into())))
        };
        // The hooks of a linked work tree come from the common folder.
        if is_mine(&self.git_dir) && (self.git_dir == self.common_dir || is_mine(&self.common_dir)) {
            return Ok(());
        }
        let real = self.git_dir.canonicalize().at(&self.git_dir)?;
        let mut is_safe = false;
        for entry in self.config.all_protected("safe.directory") {
            let listed = entry.string().unwrap_or_default();
            is_safe = !listed.is_empty() && (is_safe || self.declares_safe(listed, &real));
        }
        let path = Quoted(real.as_os_str().as_bytes());
        let advice = format!(
            "To add an exception for this directory, call:\n\n\tgit config --global --add safe.directory {path}"
        );
        is_safe
            .then_some(())
            .ok_or_else(|| Error::Setup(format!("detected dubious ownership in repository at {path}\n{advice}")))
    }

    fn declares_safe(&self, listed: &[u8], real: &Path) -> bool {
        let resolve =
            |path: &[u8]| self.environment.expand_home(path).filter(|path| path.is_absolute())?.canonicalize().ok();
        match listed {
            b"*" | b"." => true,
            [.., b'/', b'*'] => {
                resolve(&listed[..listed.len() - 1]).is_some_and(|folder| real.starts_with(&folder) && real != folder)
            }
            _ => resolve(listed).is_some_and(|path| path == real),
        }
    }
}
