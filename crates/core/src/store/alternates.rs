//! Alternates: the other object directories whose objects a repository may use.
//!
//! An unreadable alternate, or list of alternates, is ignored until an object is not found.
//! No message may contain an alternate's path. An ssh client sees the messages, and may not be
//! allowed to know of that repository.

use std::collections::VecDeque;
use std::fmt;
use std::path::{Path, PathBuf};

use crate::error::{Error, Result};
use crate::trace::warn;
use crate::{file, text};

/// As in git, alternates of alternates are followed this far.
const MAX_DEPTH: usize = 6;

/// Where an alternate is listed. Messages give this in place of its path.
#[derive(Clone, Copy)]
enum AlternateOrigin {
    Environment,
    /// A line of the repository's own `objects/info/alternates`.
    OwnLine(usize),
    /// A line of another alternate's list.
    NestedLine(usize),
}

impl fmt::Display for AlternateOrigin {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Environment => write!(out, "GIT_ALTERNATE_OBJECT_DIRECTORIES"),
            Self::OwnLine(line) => write!(out, "line {line} of objects/info/alternates"),
            Self::NestedLine(line) => {
                write!(out, "line {line} of an alternate's objects/info/alternates")
            }
        }
    }
}

/// All object directories, each once: `objects`, then `extra` and the alternates, breadth first.
pub(crate) fn directories(objects: &Path, extra: &[PathBuf]) -> Result<Vec<PathBuf>> {
    collect_directories(objects, extra, |message| warn(message))
}

/// The alternates that have been added since [`directories`] returned `known`.
pub(super) fn added_since(known: &[PathBuf]) -> Result<Vec<PathBuf>> {
    let mut all = collect_directories(&known[0], &[], |_| ())?;
    all.retain(|directory| !known.contains(directory));
    Ok(all)
}

/// Whether [`added_since`] may find any. This reads only inside `known`, as the sandbox allows.
pub(super) fn may_have_grown(known: &[PathBuf]) -> Result<bool> {
    for objects in known {
        let listed = match listed_in(objects) {
            Err(error) if file::affects_only_one_path(&error) => continue,
            outcome => outcome?,
        };
        for (_, path) in listed {
            if path.canonicalize().is_ok_and(|real| !known.contains(&real)) {
                return Ok(true);
            }
        }
    }
    Ok(false)
}

/// Fails if one of the `known` directories has an unreadable list of alternates, or lists one whose
/// path cannot be followed. No object may then be reported as absent.
pub(super) fn check_lists(known: &[PathBuf]) -> Result<()> {
    for objects in known {
        let listed = match listed_in(objects) {
            Ok(listed) => listed,
            Err(error) if file::affects_only_one_path(&error) => {
                return Err(hide_alternate_path(error, &known[0]));
            }
            Err(_) => continue,
        };
        for (_, path) in listed {
            // An alternate that no longer exists holds nothing, and git tolerates such a line.
            if let Err(error) = path.canonicalize()
                && !file::is_absent(&error)
            {
                return Err(Error::file(Path::new("(alternate)"), error));
            }
        }
    }
    Ok(())
}

/// `path` as a message may show it. A path outside `own`, the repository's own objects directory,
/// is reduced to its file name.
pub(super) fn shown_path(path: &Path, own: &Path) -> PathBuf {
    if path.starts_with(own) {
        return path.to_owned();
    }
    Path::new("(alternate)").join(path.file_name().unwrap_or_default())
}

/// Replaces the path in `error` by its [`shown_path`].
pub(super) fn hide_alternate_path(error: Error, own: &Path) -> Error {
    match error {
        Error::File { path, source } => Error::File {
            path: shown_path(&path, own),
            source,
        },
        other => other,
    }
}

/// Does the work of [`directories`], and calls `report` for each alternate that it has to ignore.
fn collect_directories(
    objects: &Path,
    extra: &[PathBuf],
    report: impl Fn(fmt::Arguments<'_>),
) -> Result<Vec<PathBuf>> {
    let readable_list =
        |directory: &Path, origin: Option<AlternateOrigin>| match listed_in(directory) {
            Err(error) if file::affects_only_one_path(&error) => {
                let reason = error.for_peer();
                match origin {
                    Some(origin) => report(format_args!(
                        "ignoring the alternates of the alternate from {origin}: {reason}"
                    )),
                    None => report(format_args!("ignoring objects/info/alternates: {reason}")),
                }
                Ok(Vec::new())
            }
            outcome => outcome.map_err(|error| hide_alternate_path(error, objects)),
        };

    let mut found = vec![objects.to_owned()];
    let mut pending: VecDeque<_> = extra
        .iter()
        .map(|path| (path.clone(), AlternateOrigin::Environment, 1))
        .collect();
    for (line, path) in readable_list(objects, None)? {
        pending.push_back((path, AlternateOrigin::OwnLine(line), 1));
    }
    let own = if pending.is_empty() {
        None
    } else {
        objects.canonicalize().ok()
    };

    while let Some((path, origin, depth)) = pending.pop_front() {
        match path.canonicalize() {
            Ok(real) if own.as_ref() == Some(&real) || found.contains(&real) => {}
            Ok(real) => {
                if depth < MAX_DEPTH {
                    for (line, path) in readable_list(&real, Some(origin))? {
                        pending.push_back((path, AlternateOrigin::NestedLine(line), depth + 1));
                    }
                }
                found.push(real);
            }
            Err(error) if file::is_absent(&error) => {
                report(format_args!(
                    "an alternate object directory does not exist; check {origin}"
                ));
            }
            Err(error) => report(format_args!(
                "ignoring the alternate from {origin}: {error}"
            )),
        }
    }
    Ok(found)
}

/// The paths in the `info/alternates` file of `objects`, each with its line number.
fn listed_in(objects: &Path) -> Result<Vec<(usize, PathBuf)>> {
    let list = file::read(&objects.join("info/alternates"))?.unwrap_or_default();
    Ok(numbered_paths(&list, b'\n')
        .into_iter()
        .map(|(line, path)| (line, objects.join(path)))
        .collect())
}

/// Splits a list of paths, some of which may be C-quoted or commented out.
pub(crate) fn split_list(list: &[u8], separator: u8) -> Vec<PathBuf> {
    numbered_paths(list, separator)
        .into_iter()
        .map(|(_, path)| path)
        .collect()
}

/// Like [`split_list`], but gives each path's position in the list, counted from one.
fn numbered_paths(mut list: &[u8], separator: u8) -> Vec<(usize, PathBuf)> {
    let mut paths = Vec::new();
    let mut number = 0;
    while !list.is_empty() {
        number += 1;
        let (path, rest) = text::unquote_c(list).unwrap_or_else(|| {
            let end = memchr::memchr(separator, list).unwrap_or(list.len());
            let (path, rest) = list.split_at(end);
            let is_comment = path.starts_with(b"#");
            if is_comment {
                (Vec::new(), rest)
            } else {
                (path.to_vec(), rest)
            }
        });
        if !path.is_empty() {
            paths.push((number, text::as_path(&path).to_owned()));
        }
        list = rest.get(1..).unwrap_or_default();
    }
    paths
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn lists_are_split_and_numbered() {
        let cases: &[(_, _, &[(usize, &str)])] = &[
            ("", b'\n', &[]),
            ("/a\n../b\n", b'\n', &[(1, "/a"), (2, "../b")]),
            ("# comment\n\n/a", b'\n', &[(3, "/a")]),
            ("/a:b\n", b'\n', &[(1, "/a:b")]),
            ("/a::/b", b':', &[(1, "/a"), (3, "/b")]),
            (r#""/a:\tb":/c"#, b':', &[(1, "/a:\tb"), (2, "/c")]),
            (r#""unclosed:/c"#, b':', &[(1, "\"unclosed"), (2, "/c")]),
        ];
        for &(list, separator, expected) in cases {
            let expected: Vec<_> = expected
                .iter()
                .map(|&(number, path)| (number, PathBuf::from(path)))
                .collect();
            assert_eq!(
                numbered_paths(list.as_bytes(), separator),
                expected,
                "{list:?}"
            );
        }
    }

    #[test]
    fn only_the_repositorys_own_paths_are_shown() {
        let own = Path::new("/own/objects");
        for (path, shown) in [
            ("/own/objects/pack/a.pack", "/own/objects/pack/a.pack"),
            ("/secret/objects/pack/a.pack", "(alternate)/a.pack"),
            ("/own/objects2/pack", "(alternate)/pack"),
        ] {
            assert_eq!(shown_path(Path::new(path), own), Path::new(shown));
        }
    }
}
