//! The name by which the policy knows a repository: its real path below the root, without `.git`.
//!
//! The servers, the shell's `info` and `packwire-policy` all get names from [`Policy::name_of`], so
//! they agree. A repository has at most one name, whichever path or link a client reaches it by.

use std::collections::{BTreeMap, BTreeSet};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use bstr::ByteSlice;
use packwire_core::text::{self, Quoted};
use packwire_core::{Environment, Located, PathRule};

use super::Policy;
use crate::paths;

/// The logged reason why a repository outside the root is denied to everyone.
pub(crate) const OUTSIDE_ROOT: &str = "it is not below the policy's root";
const NOT_PLAIN: &str = "it is not a plain path";

/// Turns a path below the root, or a pattern for such paths, into the form that names have.
///
/// A leading slash is dropped, and a work tree's `.git` directory stands for the work tree. After
/// that, one `.git` suffix is removed.
pub(super) fn without_git_suffix(path: &[u8]) -> &[u8] {
    let path = path.strip_prefix(b"/").unwrap_or(path);
    let path = path.strip_suffix(b"/.git").unwrap_or(path);
    path.strip_suffix(b".git").unwrap_or(path)
}

/// Where a push to the path `requested` would create its repository.
pub(crate) fn path_for_new(requested: &[u8], environment: &Environment) -> Option<PathBuf> {
    if requested.starts_with(b"-") {
        return None;
    }

    let path = environment.expand_home(requested)?;
    // This drops a trailing slash.
    let path = path.components().as_path();
    if path.as_os_str().as_bytes().ends_with(b".git") {
        Some(path.to_owned())
    } else {
        Some(path.with_added_extension("git"))
    }
}

impl Policy {
    /// The name of the repository whose common directory is, or would be, `git_dir`.
    ///
    /// The error says why it has no name. Such a repository is denied to everyone.
    pub(crate) fn name_of(&self, git_dir: &Path) -> Result<Vec<u8>, &'static str> {
        let Some(real) = paths::real_path(git_dir) else {
            return Err(OUTSIDE_ROOT);
        };
        let Ok(relative) = real.strip_prefix(&self.root) else {
            return Err(OUTSIDE_ROOT);
        };

        let name = without_git_suffix(relative.as_os_str().as_bytes());
        if name.is_empty() {
            return Err(OUTSIDE_ROOT);
        }
        if paths::is_nested(&real, &self.root) {
            return Err("it is inside another repository");
        }
        Ok(name.to_vec())
    }

    /// The name of the repository that a client gets, or would create, by asking for `requested`
    /// below the root. The error says why that path is denied to everyone.
    pub(super) fn find_name(&self, requested: &[u8]) -> Result<Vec<u8>, &'static str> {
        let Some(path) = paths::path_below_root(requested, &self.root, Some(&self.written_root))
        else {
            return Err(NOT_PLAIN);
        };
        let path = path.as_os_str().as_bytes();

        let environment = Environment::default();
        if let Ok(found) = Located::find(path, PathRule::Lenient, &environment) {
            let [_, common_dir, _] = found.directories(&environment);
            return self.name_of(&common_dir);
        }
        match path_for_new(path, &environment) {
            Some(git_dir) => self.name_of(&git_dir),
            None => Err(NOT_PLAIN),
        }
    }

    /// The repository that a client gets by asking for `requested` below the root, if there is one.
    pub(crate) fn locate(&self, requested: &[u8]) -> Option<Located> {
        let path = paths::path_below_root(requested, &self.root, Some(&self.written_root))?;
        Located::find(
            path.as_os_str().as_bytes(),
            PathRule::Lenient,
            &Environment::default(),
        )
        .ok()
    }

    /// The real common directories of the repositories below the root, by name. `a` and `a.git`
    /// share one.
    pub(super) fn directories_by_name(&self) -> BTreeMap<Vec<u8>, BTreeSet<PathBuf>> {
        let mut by_name: BTreeMap<_, BTreeSet<_>> = BTreeMap::new();
        for path in self.repositories() {
            let Some(found) = self.locate(path.as_os_str().as_bytes()) else {
                continue;
            };
            let [_, common_dir, _] = found.directories(&Environment::default());
            if let Ok(name) = self.name_of(&common_dir)
                && let Some(real) = paths::real_path(&common_dir)
            {
                by_name.entry(name).or_default().insert(real);
            }
        }
        by_name
    }

    /// The real path for a new repository called `name`. The error says why the name is not valid.
    pub(crate) fn new_path(&self, name: &[u8]) -> Result<PathBuf, String> {
        let refuse = |advice| Err(format!("cannot create {}: {advice}", Quoted(name)));
        for component in name.split_str("/") {
            if !is_valid_new_component(component) {
                return refuse("use letters, digits and ._-+@, and start with neither . nor -");
            }
            // `a.git.git` and `a.git/b.git` would take over the path by which clients ask for `a`.
            if component.ends_with(b".git") {
                return refuse("only the end of the path may be .git, and only once");
            }
        }
        Ok(self.root.join(text::as_path(&[name, b".git"].concat())))
    }

    /// The paths of the repositories below the root. Directories are read only as the iterator
    /// advances.
    pub(crate) fn repositories(&self) -> impl Iterator<Item = PathBuf> + use<> {
        let mut pending = subdirectories(&self.root);
        std::iter::from_fn(move || {
            while let Some(directory) = pending.pop() {
                if Located::is_repository(&directory) {
                    return Some(directory);
                }
                pending.extend(subdirectories(&directory));
            }
            None
        })
    }

    /// The names of the repositories that lie below the policy's root and in every one of `roots`.
    pub(super) fn existing_names(&self, roots: &[PathBuf]) -> BTreeSet<Vec<u8>> {
        let mut names = BTreeSet::new();
        for path in self.repositories() {
            if !paths::is_inside_all(&path, roots) {
                continue;
            }
            // A linked work tree or a gitfile gets the name of the repository that it leads to.
            if let Ok(name) = self.find_name(path.as_os_str().as_bytes()) {
                names.insert(name);
            }
        }
        names
    }
}

fn is_valid_new_component(component: &[u8]) -> bool {
    if matches!(component, [] | [b'.' | b'-', ..]) {
        return false;
    }
    component
        .iter()
        .all(|byte| byte.is_ascii_alphanumeric() || b"._-+@".contains(byte))
}

/// Leaves out symbolic links, and hidden directories such as a repository that is still being
/// created.
fn subdirectories(directory: &Path) -> Vec<PathBuf> {
    let Ok(entries) = directory.read_dir() else {
        return Vec::new();
    };
    let mut found = Vec::new();
    for entry in entries.flatten() {
        let is_directory = entry.file_type().is_ok_and(|file_type| file_type.is_dir());
        if is_directory && !entry.file_name().as_bytes().starts_with(b".") {
            found.push(entry.path());
        }
    }
    found
}

#[cfg(test)]
mod tests {
    use std::fs;
    use std::os::unix::fs::symlink;

    use super::*;

    #[test]
    fn the_git_suffix_is_removed_once() {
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
            assert_eq!(
                without_git_suffix(path.as_bytes()),
                name.as_bytes(),
                "{path}"
            );
        }
    }

    #[test]
    fn a_repository_is_named_by_its_real_path_below_the_root() {
        let top = tempfile::tempdir().unwrap();
        let root = top.path().join("root");
        for git_dir in [
            "a.git",
            "a.git/inner.git",
            "team/b.git",
            "work/.git",
            "../outside.git",
        ] {
            let git_dir = root.join(git_dir);
            fs::create_dir_all(git_dir.join("objects")).unwrap();
            fs::create_dir_all(git_dir.join("refs")).unwrap();
            fs::write(git_dir.join("HEAD"), "ref: refs/heads/main\n").unwrap();
        }
        symlink("team/b.git", root.join("alias.git")).unwrap();
        symlink("../outside.git", root.join("escape.git")).unwrap();
        let policy = Policy::for_test(&root, "");

        let cases = [
            ("a", Ok("a")),
            ("/a.git/", Ok("a")),
            ("~/team/b", Ok("team/b")),
            ("alias", Ok("team/b")),
            ("work", Ok("work")),
            ("work/.git", Ok("work")),
            ("team/new", Ok("team/new")),
            ("escape", Err(OUTSIDE_ROOT)),
            ("a.git/inner", Err("it is inside another repository")),
            ("work/new", Err("it is inside another repository")),
            ("../outside", Err(NOT_PLAIN)),
        ];
        for (requested, expected) in cases {
            let name = policy.find_name(requested.as_bytes());
            assert_eq!(name, expected.map(Vec::from), "{requested}");
        }
        let names = BTreeSet::from(["a", "team/b", "work"].map(Vec::from));
        assert_eq!(policy.existing_names(&[]), names);
    }

    #[test]
    fn a_new_repository_needs_a_plain_name() {
        let policy = Policy::for_test(Path::new("/"), "");
        for name in ["a", "team/a-1.0", "c++", "ann@example.com/_x", "a.github"] {
            let expected = PathBuf::from(format!("/{name}.git"));
            assert_eq!(policy.new_path(name.as_bytes()), Ok(expected));
        }
        for name in [
            "", ".a", "-a", "a/.b", "a/-b", "a//b", "a b", "é", "a.git", "a.git/b",
        ] {
            assert!(policy.new_path(name.as_bytes()).is_err(), "{name}");
        }
    }
}
