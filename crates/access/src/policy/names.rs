//! The name by which the policy knows a repository: its real path below the root, without `.git`.

use std::collections::BTreeSet;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use bstr::ByteSlice;
use packwire_core::text::Quoted;

use super::Policy;
use crate::paths;

/// A name or a pattern, as people also write them.
pub(super) fn plain(written: &[u8]) -> &[u8] {
    let inner = written.strip_prefix(b"/").unwrap_or(written);
    inner.strip_suffix(b".git").unwrap_or(inner)
}

impl Policy {
    /// What lies inside a git directory, as a submodule's does, goes by that one's name.
    pub(crate) fn name_of(&self, folder: &Path) -> Option<Vec<u8>> {
        let real = paths::real(folder)?;
        let below = [real.strip_prefix(&self.root).ok()?.as_os_str().as_bytes(), b"/"].concat();
        let name = below.split_str(".git/").next()?;
        Some(name.strip_suffix(b"/").unwrap_or(name).to_vec()).filter(|name| !name.is_empty())
    }

    /// Where a new repository goes, or why its name will not do.
    pub(crate) fn new_folder(&self, name: &[u8], place: &Path) -> Result<PathBuf, String> {
        let is_plain = |step: &[u8]| {
            step.first().is_some_and(|first| !b".-".contains(first))
                && step.iter().all(|byte| byte.is_ascii_alphanumeric() || b"._-+@".contains(byte))
        };
        let folder = self.root.join(packwire_core::text::as_path(&[name, b".git"].concat()));
        let mut above = folder.ancestors().skip(1).take_while(|above| *above != self.root);
        if !name.split_str("/").all(is_plain) {
            Err(format!(
                "cannot create {}: use letters, digits and ._-+@, and start with neither . nor -",
                Quoted(name)
            ))
        } else if paths::real(place).as_ref() != Some(&folder) || above.any(paths::is_repository) {
            Err(format!("cannot create {} inside another repository", Quoted(name)))
        } else {
            Ok(folder)
        }
    }

    pub(super) fn existing(&self, roots: &[PathBuf]) -> BTreeSet<Vec<u8>> {
        let (mut pending, mut names) = (vec![self.root.clone()], BTreeSet::new());
        while let Some(folder) = pending.pop() {
            let entries = folder.read_dir().into_iter().flatten().flatten();
            let shown = entries.filter(|entry| {
                entry.file_type().is_ok_and(|kind| kind.is_dir()) && !entry.file_name().as_bytes().starts_with(b".")
            });
            for path in shown.map(|entry| entry.path()) {
                if !paths::is_repository(&path) {
                    pending.push(path);
                } else if paths::is_inside(&path, roots) {
                    names.extend(self.name_of(&path));
                }
            }
        }
        names
    }
}
