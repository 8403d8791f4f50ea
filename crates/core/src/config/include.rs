//! The conditions of `includeIf`.

use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::Path;

use bstr::ByteSlice;

use crate::environment::Environment;
use crate::text::{escape_glob, glob_matches};

#[derive(Clone, Copy)]
pub(super) enum Condition<'a> {
    GitDir {
        pattern: &'a [u8],
        ignore_case: bool,
    },
    Branch(&'a [u8]),
    RemoteUrl(&'a [u8]),
    /// Left for later versions of git, and false until then.
    Unknown,
}

impl<'a> Condition<'a> {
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
            Some((b"hasconfig", rest)) => rest
                .strip_prefix(b"remote.*.url:")
                .map_or(Self::Unknown, Self::RemoteUrl),
            _ => Self::Unknown,
        }
    }
}

/// A pattern that ends with `/` takes in everything below.
fn with_contents(pattern: &[u8]) -> Vec<u8> {
    [pattern, if pattern.ends_with(b"/") { b"**" } else { b"" }].concat()
}

pub(super) fn branch_matches(pattern: &[u8], full_name: &[u8]) -> bool {
    full_name
        .strip_prefix(b"refs/heads/")
        .is_some_and(|name| glob_matches(&with_contents(pattern), name, false))
}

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
    absolute_patterns(pattern, config_file, environment)
        .iter()
        .any(|pattern| {
            let matches = |path: &std::path::PathBuf| {
                glob_matches(
                    &with_contents(pattern),
                    path.as_os_str().as_bytes(),
                    ignore_case,
                )
            };
            spellings.iter().flatten().any(matches)
        })
}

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
            file.as_deref()
                .and_then(Path::parent)
                .map(|directory| below(directory, &pattern[1..]))
                .into_iter()
                .collect()
        }
        [b'~', ..] => {
            // HOME may be a symlink, and the repository may be reached by either name.
            let real_home = environment
                .path("HOME")
                .and_then(|home| home.canonicalize().ok());
            let through_real_home = real_home
                .filter(|_| pattern.starts_with(b"~/"))
                .map(|home| below(&home, &pattern[1..]));
            let as_written = environment
                .expand_home(pattern)
                .map(|path| path.into_os_string().into_vec());
            as_written.into_iter().chain(through_real_home).collect()
        }
        _ => vec![[b"**/", pattern].concat()],
    }
}
