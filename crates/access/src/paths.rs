//! Where a path that a peer wrote really leads.

use std::path::{Component, Path, PathBuf};

use bstr::ByteSlice;
use packwire_core::Located;

/// Whether `path` has a `.`, `..` or empty step, or a control character. Any of those gives a
/// repository a second name, or leads out of a directory.
pub fn has_odd_steps(path: &[u8]) -> bool {
    let inner = path.strip_prefix(b"/").unwrap_or(path);
    let inner = inner.strip_suffix(b"/").unwrap_or(inner);
    path.iter().any(u8::is_ascii_control)
        || path.starts_with(b"//")
        || !inner.is_empty()
            && inner
                .split_str("/")
                .any(|step| matches!(step, b"" | b"." | b".."))
}

/// The absolute path with every link followed, of which the end need not exist.
pub(crate) fn real(path: &Path) -> Option<PathBuf> {
    let path = std::path::absolute(path).ok()?;
    let (existing, start) = path
        .ancestors()
        .find_map(|start| Some((start.canonicalize().ok()?, start)))?;
    let rest = path.strip_prefix(start).ok()?;
    rest.components()
        .all(|step| matches!(step, Component::Normal(_)))
        .then(|| existing.iter().chain(rest).collect())
}

pub(crate) fn is_inside(path: &Path, roots: &[PathBuf]) -> bool {
    roots.iter().all(|root| {
        real(path)
            .zip(root.canonicalize().ok())
            .is_some_and(|(path, root)| path.starts_with(root))
    })
}

/// Whether another repository below `root` holds `path`. Both are real paths.
pub(crate) fn is_nested(path: &Path, root: &Path) -> bool {
    let own_top = if path.ends_with(".git") {
        path.parent().unwrap_or(path)
    } else {
        path
    };
    let mut above = own_top
        .ancestors()
        .skip(1)
        .take_while(|above| above.starts_with(root) && *above != root);
    above.any(Located::is_repository)
}

/// Whether `git_dir` is a bare repository inside another, below `root`. Those with `.git` in their
/// path are what git itself puts in a work tree, such as submodules.
pub(crate) fn is_nested_and_bare(git_dir: &Path, root: &Path) -> bool {
    let (Some(path), Some(root)) = (real(git_dir), real(root)) else {
        return false;
    };
    let Ok(below) = path.strip_prefix(&root) else {
        return false;
    };
    !below.iter().any(|step| step == ".git") && is_nested(&path, &root)
}

#[cfg(test)]
mod tests {
    use super::has_odd_steps;

    #[test]
    fn only_plain_paths_pass() {
        for plain in ["/", "/a", "a/b.git/", "/a/.git", "/a..b/...", "~user/a"] {
            assert!(!has_odd_steps(plain.as_bytes()), "{plain}");
        }
        for odd in [
            "..", "//", "//a", "/a//b", "/a/./b", "/a/..", "/a/../", "../a", "/a//", "/a\nb",
            "/a\0",
        ] {
            assert!(has_odd_steps(odd.as_bytes()), "{odd}");
        }
    }
}
