//! Checks on the path that a client asks for, and on where that path really leads.
//!
//! Whether a path lies in a directory is always decided on real paths, after symbolic links have
//! been resolved. A path that cannot be resolved lies in no directory.

use std::path::{Component, Path, PathBuf};

use bstr::ByteSlice;
use packwire_core::{Located, text};

/// Whether `path` has a `.`, `..` or empty component, or a control character.
///
/// Such a path could give a repository a second name, or lead out of a directory. One leading and
/// one trailing slash do not count as empty components.
pub fn has_unsafe_components(path: &[u8]) -> bool {
    if path.iter().any(u8::is_ascii_control) || path.starts_with(b"//") {
        return true;
    }

    let inner = path.strip_prefix(b"/").unwrap_or(path);
    let inner = inner.strip_suffix(b"/").unwrap_or(inner);
    if inner.is_empty() {
        return false;
    }
    inner
        .split_str("/")
        .any(|component| matches!(component, b"" | b"." | b".."))
}

/// The former name of [`has_unsafe_components`].
#[deprecated(note = "renamed to `has_unsafe_components`")]
pub fn has_odd_steps(path: &[u8]) -> bool {
    has_unsafe_components(path)
}

/// The path below `root` that a client means by `requested`, or `None` if [`has_unsafe_components`]
/// is true of `requested`.
///
/// `a`, `/a` and `~/a` all mean `root/a`. So does a path that starts with `root` itself, or with
/// `root_alias`, which is another spelling of the same directory. Symbolic links are not resolved.
pub fn path_below_root(
    requested: &[u8],
    root: &Path,
    root_alias: Option<&Path>,
) -> Option<PathBuf> {
    if has_unsafe_components(requested) {
        return None;
    }

    let requested = text::as_path(requested);
    let root_alias = root_alias.unwrap_or(root);
    for prefix in [root, root_alias, Path::new("~"), Path::new("/")] {
        if let Ok(relative) = requested.strip_prefix(prefix) {
            return Some(root.join(relative));
        }
    }
    Some(root.join(requested))
}

/// The absolute form of `path` with every symbolic link resolved. The last components need not
/// exist, but those that do not exist must be plain names.
pub(crate) fn real_path(path: &Path) -> Option<PathBuf> {
    let path = std::path::absolute(path).ok()?;
    for ancestor in path.ancestors() {
        let Ok(real_ancestor) = ancestor.canonicalize() else {
            continue;
        };
        let missing = path.strip_prefix(ancestor).ok()?;
        let is_plain = missing
            .components()
            .all(|component| matches!(component, Component::Normal(_)));
        if !is_plain {
            return None;
        }
        return Some(real_ancestor.iter().chain(missing).collect());
    }
    None
}

/// Whether `path` really lies in every one of `roots`. True if there are no roots.
pub(crate) fn is_inside_all(path: &Path, roots: &[PathBuf]) -> bool {
    for root in roots {
        let Some(real) = real_path(path) else {
            return false;
        };
        let Ok(real_root) = root.canonicalize() else {
            return false;
        };
        if !real.starts_with(real_root) {
            return false;
        }
    }
    true
}

/// Whether `git_dir` lies inside another repository that is below `root`. Both must be real paths.
pub(crate) fn is_nested(git_dir: &Path, root: &Path) -> bool {
    // The work tree around a `.git` directory is not another repository.
    let top = if git_dir.ends_with(".git") {
        git_dir.parent().unwrap_or(git_dir)
    } else {
        git_dir
    };

    for ancestor in top.ancestors().skip(1) {
        if ancestor == root || !ancestor.starts_with(root) {
            break;
        }
        if Located::is_repository(ancestor) {
            return true;
        }
    }
    false
}

/// Whether `git_dir` is a bare repository inside another repository that is below `root`.
///
/// A git directory with a `.git` component in its path does not count, because git itself puts
/// those in a work tree, for example for submodules.
pub(crate) fn is_nested_and_bare(git_dir: &Path, root: &Path) -> bool {
    let Some(git_dir) = real_path(git_dir) else {
        return false;
    };
    let Some(root) = real_path(root) else {
        return false;
    };
    let Ok(relative) = git_dir.strip_prefix(&root) else {
        return false;
    };
    if relative.iter().any(|component| component == ".git") {
        return false;
    }
    is_nested(&git_dir, &root)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_plain_paths_pass() {
        for plain in ["/", "/a", "a/b.git/", "/a/.git", "/a..b/...", "~user/a"] {
            assert!(!has_unsafe_components(plain.as_bytes()), "{plain}");
        }
        for odd in [
            "..", "//", "//a", "/a//b", "/a/./b", "/a/..", "/a/../", "../a", "/a//", "/a\nb",
            "/a\0",
        ] {
            assert!(has_unsafe_components(odd.as_bytes()), "{odd}");
        }
    }

    #[test]
    fn every_spelling_of_a_path_stays_below_the_root() {
        let cases = [
            ("a", Some("/srv/git/a")),
            ("/a", Some("/srv/git/a")),
            ("~/a", Some("/srv/git/a")),
            ("/srv/git/a", Some("/srv/git/a")),
            ("/alias/a", Some("/srv/git/a")),
            ("/srv/github/a", Some("/srv/git/srv/github/a")),
            ("~bob/a", Some("/srv/git/~bob/a")),
            ("../a", None),
            ("/srv/git/../a", None),
            ("//a", None),
        ];
        let root = Path::new("/srv/git");
        for (requested, expected) in cases {
            let path = path_below_root(requested.as_bytes(), root, Some(Path::new("/alias")));
            assert_eq!(path.as_deref(), expected.map(Path::new), "{requested}");
        }
    }

    #[test]
    fn a_path_is_inside_a_root_only_if_it_really_leads_there() {
        let directory = tempfile::tempdir().unwrap();
        let root = directory.path().join("root");
        std::fs::create_dir_all(root.join("a")).unwrap();
        std::os::unix::fs::symlink(directory.path(), root.join("out")).unwrap();

        let cases = [
            ("a", true),
            ("a/not/yet", true),
            ("out/root/a", true),
            ("out", false),
            ("out/new", false),
            ("../root2", false),
            ("absent/../../b", false),
        ];
        let roots = [root.clone()];
        for (path, expected) in cases {
            assert_eq!(is_inside_all(&root.join(path), &roots), expected, "{path}");
        }
        assert!(!is_inside_all(&root, &[root.clone(), root.join("a")]));
        assert!(!is_inside_all(&root.join("absent"), &[root.join("absent")]));
    }
}
