//! The conditions of `includeIf.CONDITION.path`, as git-config(1) describes them.

use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::Path;

use bstr::ByteSlice;

use crate::environment::Environment;
use crate::text::{escape_glob, glob_matches};

#[derive(Clone, Copy)]
pub(super) enum IncludeCondition<'a> {
    /// `gitdir:` or `gitdir/i:`.
    GitDir {
        pattern: &'a [u8],
        ignore_case: bool,
    },
    /// `onbranch:`.
    Branch(&'a [u8]),
    /// `hasconfig:remote.*.url:`.
    RemoteUrl(&'a [u8]),
    /// A condition that a later version of git may define. As in git, it is never met.
    Unknown,
}

impl<'a> IncludeCondition<'a> {
    pub(super) fn parse(text: &'a [u8]) -> Self {
        match text.split_once_str(":") {
            Some((b"gitdir", pattern)) => Self::GitDir {
                pattern,
                ignore_case: false,
            },
            Some((b"gitdir/i", pattern)) => Self::GitDir {
                pattern,
                ignore_case: true,
            },
            Some((b"onbranch", pattern)) => Self::Branch(pattern),
            Some((b"hasconfig", rest)) => match rest.strip_prefix(b"remote.*.url:") {
                Some(pattern) => Self::RemoteUrl(pattern),
                None => Self::Unknown,
            },
            _ => Self::Unknown,
        }
    }
}

/// Appends `**` to a pattern that ends with `/`, so that it matches everything below that
/// directory.
fn expand_trailing_slash(pattern: &[u8]) -> Vec<u8> {
    if pattern.ends_with(b"/") {
        [pattern, b"**"].concat()
    } else {
        pattern.to_vec()
    }
}

pub(super) fn branch_matches(pattern: &[u8], full_name: &[u8]) -> bool {
    full_name
        .strip_prefix(b"refs/heads/")
        .is_some_and(|name| glob_matches(&expand_trailing_slash(pattern), name, false))
}

/// Whether a `gitdir:` pattern, which was read from `config_file`, matches `git_dir`. The directory
/// is tried both with and without its symbolic links resolved.
pub(super) fn git_dir_matches(
    pattern: &[u8],
    ignore_case: bool,
    git_dir: &Path,
    config_file: Option<&Path>,
    environment: &Environment,
) -> bool {
    let spellings = [
        git_dir.canonicalize().ok(),
        std::path::absolute(git_dir).ok(),
    ];

    for pattern in absolute_patterns(pattern, config_file, environment) {
        let pattern = expand_trailing_slash(&pattern);
        for path in spellings.iter().flatten() {
            if glob_matches(&pattern, path.as_os_str().as_bytes(), ignore_case) {
                return true;
            }
        }
    }
    false
}

/// Expands a `gitdir:` pattern into patterns for an absolute path. A leading `./` is the directory
/// of `config_file`, `~` is a home directory, and any other relative pattern matches at any depth.
fn absolute_patterns(
    pattern: &[u8],
    config_file: Option<&Path>,
    environment: &Environment,
) -> Vec<Vec<u8>> {
    let below = |directory: &Path, rest: &[u8]| {
        [&escape_glob(directory.as_os_str().as_bytes())[..], rest].concat()
    };
    match pattern {
        [b'/', ..] => vec![pattern.to_vec()],
        [b'.', b'/', ..] => {
            let file = config_file.and_then(|file| file.canonicalize().ok());
            match file.as_deref().and_then(Path::parent) {
                Some(directory) => vec![below(directory, &pattern[1..])],
                None => Vec::new(),
            }
        }
        [b'~', ..] => {
            let mut patterns = Vec::new();
            if let Some(expanded) = environment.expand_home(pattern) {
                patterns.push(expanded.into_os_string().into_vec());
            }
            // HOME may be a symlink, and the repository may be reached by either name.
            if pattern.starts_with(b"~/")
                && let Some(home) = environment.path("HOME")
                && let Ok(real_home) = home.canonicalize()
            {
                patterns.push(below(&real_home, &pattern[1..]));
            }
            patterns
        }
        _ => vec![[b"**/", pattern].concat()],
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn branch_conditions() {
        for (pattern, name, expected) in [
            ("main", "refs/heads/main", true),
            ("main", "refs/tags/main", false),
            ("topic/", "refs/heads/topic/a/b", true),
            ("topic/", "refs/heads/topic", false),
            ("topic/*", "refs/heads/topic/a/b", false),
        ] {
            let matches = branch_matches(pattern.as_bytes(), name.as_bytes());
            assert_eq!(matches, expected, "{pattern} {name}");
        }
    }

    #[test]
    fn git_dir_conditions() {
        let git_dir = Path::new("/no-such-home/work/a.git");
        let mut environment = Environment::default();
        environment.set("HOME", "/no-such-home");
        for (pattern, ignore_case, expected) in [
            ("/no-such-home/work/a.git", false, true),
            ("/no-such-home/", false, true),
            ("/no-such-home/*", false, false),
            ("/work/", false, false),
            ("work/", false, true),
            ("*.git", false, true),
            ("~/work/", false, true),
            ("./work/", false, false),
            ("WORK/", false, false),
            ("WORK/", true, true),
        ] {
            let matches =
                git_dir_matches(pattern.as_bytes(), ignore_case, git_dir, None, &environment);
            assert_eq!(matches, expected, "{pattern}");
        }
    }
}
