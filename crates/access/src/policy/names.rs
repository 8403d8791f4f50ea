//! The name by which the policy knows a repository: its real path below the root, without `.git`.
//!
//! The servers, `info` and `packwire-policy` all get names from [`Policy::name_of`], so they agree.

use std::collections::BTreeSet;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use bstr::ByteSlice;
use packwire_core::text::{self, Quoted};
use packwire_core::{Environment, Located, PathRule};

use super::Policy;
use crate::paths;

/// The name for a path below the root, or the pattern for one as people write it. A work tree's
/// `.git` directory stands for the work tree. `.git` then comes off the end, once.
pub(super) fn plain(path: &[u8]) -> &[u8] {
    let path = path.strip_prefix(b"/").unwrap_or(path);
    let path = path.strip_suffix(b"/.git").unwrap_or(path);
    path.strip_suffix(b".git").unwrap_or(path)
}

/// Where a push to `written` would make its repository.
pub(crate) fn path_for_new(written: &[u8], environment: &Environment) -> Option<PathBuf> {
    if written.starts_with(b"-") {
        return None;
    }
    let path = environment.expand_home(written)?;
    let path = path.components().as_path();
    if path.as_os_str().as_bytes().ends_with(b".git") {
        Some(path.to_owned())
    } else {
        Some(path.with_added_extension("git"))
    }
}

impl Policy {
    /// The name of the repository whose common directory is, or would be, `git_dir`. The error says
    /// why it has none, and so is denied to everyone.
    pub(crate) fn name_of(&self, git_dir: &Path) -> Result<Vec<u8>, &'static str> {
        const OUTSIDE: &str = "it is not below the policy's root";
        let real = paths::real(git_dir).ok_or(OUTSIDE)?;
        let name = plain(
            real.strip_prefix(&self.root)
                .map_err(|_| OUTSIDE)?
                .as_os_str()
                .as_bytes(),
        );
        if name.is_empty() {
            return Err(OUTSIDE);
        }
        if paths::is_nested(&real, &self.root) {
            return Err("it is inside another repository");
        }
        Ok(name.to_vec())
    }

    /// The name of what a client gets, or would create, by asking for `written` below the root. The
    /// error says why everyone is denied that.
    pub(super) fn find_name(&self, written: &[u8]) -> Result<Vec<u8>, &'static str> {
        if paths::has_odd_steps(written) {
            return Err("it is not a plain path");
        }
        let path = text::as_path(written);
        let starts = [
            self.root.as_path(),
            self.written_root.as_path(),
            "~".as_ref(),
            "/".as_ref(),
        ];
        let inner = starts
            .iter()
            .find_map(|start| path.strip_prefix(start).ok())
            .unwrap_or(path);
        let path = self.root.join(inner);
        let path = path.as_os_str().as_bytes();
        let environment = Environment::default();
        match Located::find(path, PathRule::Lenient, &environment) {
            Ok(found) => {
                let [_, common_dir, _] = found.directories(&environment);
                self.name_of(&common_dir)
            }
            Err(_) => {
                self.name_of(&path_for_new(path, &environment).ok_or("it is not a plain path")?)
            }
        }
    }

    /// The real path for a new repository, or why its name will not do.
    pub(crate) fn new_path(&self, name: &[u8]) -> Result<PathBuf, String> {
        let refuse = |advice| Err(format!("cannot create {}: {advice}", Quoted(name)));
        for step in name.split_str("/") {
            let starts_well = step.first().is_some_and(|first| !b".-".contains(first));
            if !starts_well
                || !step
                    .iter()
                    .all(|byte| byte.is_ascii_alphanumeric() || b"._-+@".contains(byte))
            {
                return refuse("use letters, digits and ._-+@, and start with neither . nor -");
            }
            // `a.git.git` and `a.git/b.git` would take the path by which clients ask for `a`.
            if step.ends_with(b".git") {
                return refuse("only the end of the path may be .git, and only once");
            }
        }
        Ok(self.root.join(text::as_path(&[name, b".git"].concat())))
    }

    /// The repositories below the root, found as they are asked for.
    pub(crate) fn repositories(&self) -> impl Iterator<Item = PathBuf> + use<> {
        let mut pending = subdirectories(&self.root);
        std::iter::from_fn(move || {
            loop {
                let directory = pending.pop()?;
                if Located::is_repository(&directory) {
                    return Some(directory);
                }
                pending.extend(subdirectories(&directory));
            }
        })
    }

    /// The names of those that are in each of `roots` too.
    pub(super) fn existing(&self, roots: &[PathBuf]) -> BTreeSet<Vec<u8>> {
        let paths = self
            .repositories()
            .filter(|path| paths::is_inside(path, roots));
        // A linked work tree or a gitfile goes by the repository that it leads to.
        paths
            .filter_map(|path| self.find_name(path.as_os_str().as_bytes()).ok())
            .collect()
    }
}

/// Without links, and without hidden ones such as the draft of a new repository.
fn subdirectories(directory: &Path) -> Vec<PathBuf> {
    let mut found = Vec::new();
    for entry in directory.read_dir().into_iter().flatten().flatten() {
        if entry.file_type().is_ok_and(|kind| kind.is_dir())
            && !entry.file_name().as_bytes().starts_with(b".")
        {
            found.push(entry.path());
        }
    }
    found
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_ending_comes_off_once() {
        let cases = [
            ("a", "a"),
            ("/a.git", "a"),
            ("a/.git", "a"),
            ("a.git/.git", "a"),
            ("a.git.git", "a.git"),
            ("a.git/b.git", "a.git/b"),
            ("a.github", "a.github"),
        ];
        for (path, name) in cases {
            assert_eq!(super::plain(path.as_bytes()), name.as_bytes(), "{path}");
        }
    }
}
