//! The object directories that a repository borrows from.
//!
//! An alternate, or a list of them, that cannot be read is passed over until an object is not found.
//! No message gives an alternate's path: an ssh client sees it, and may have no right to know of that repository.

use std::collections::VecDeque;
use std::fmt;
use std::path::{Path, PathBuf};

use crate::error::{Error, Result};
use crate::trace::warn;
use crate::{file, text};

/// As in git, alternates of alternates are followed this far.
const MAX_DEPTH: usize = 6;

/// Where an alternate is named.
#[derive(Clone, Copy)]
enum Origin {
    Environment,
    OwnLine(usize),
    /// In the list of another alternate.
    BorrowedLine(usize),
}

impl fmt::Display for Origin {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Environment => write!(out, "GIT_ALTERNATE_OBJECT_DIRECTORIES"),
            Self::OwnLine(line) => write!(out, "line {line} of objects/info/alternates"),
            Self::BorrowedLine(line) => {
                write!(out, "line {line} of an alternate's objects/info/alternates")
            }
        }
    }
}

/// `objects`, then `extra` and every alternate, each once.
pub(crate) fn directories(objects: &Path, extra: &[PathBuf]) -> Result<Vec<PathBuf>> {
    gather(objects, extra, |message| warn(message))
}

/// The alternates that have been added since [`directories`] gave `known`.
pub(super) fn added_since(known: &[PathBuf]) -> Result<Vec<PathBuf>> {
    let mut all = gather(&known[0], &[], |_| ())?;
    all.retain(|directory| !known.contains(directory));
    Ok(all)
}

/// Whether [`added_since`] may find any. This reads only inside `known`, as the sandbox allows.
pub(super) fn may_have_grown(known: &[PathBuf]) -> Result<bool> {
    for objects in known {
        let listed = match listed_in(objects) {
            Err(error) if file::spoils_only_itself(&error) => continue,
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

/// Fails if one of `known` has a list that cannot be read. Nobody can then say that an object is absent.
pub(super) fn check_lists(known: &[PathBuf]) -> Result<()> {
    for objects in known {
        if let Err(error) = listed_in(objects)
            && file::spoils_only_itself(&error)
        {
            return Err(conceal(error, &known[0]));
        }
    }
    Ok(())
}

/// `path` as a message may show it: whole if it is in `own`, the repository's own objects directory.
pub(super) fn shown_path(path: &Path, own: &Path) -> PathBuf {
    if path.starts_with(own) {
        return path.to_owned();
    }
    Path::new("(alternate)").join(path.file_name().unwrap_or_default())
}

/// `error` with its [`shown_path`].
pub(super) fn conceal(error: Error, own: &Path) -> Error {
    match error {
        Error::File { path, source } => Error::File {
            path: shown_path(&path, own),
            source,
        },
        other => other,
    }
}

fn gather(
    objects: &Path,
    extra: &[PathBuf],
    note: impl Fn(fmt::Arguments<'_>),
) -> Result<Vec<PathBuf>> {
    let readable_list = |directory: &Path, origin: Option<Origin>| match listed_in(directory) {
        Err(error) if file::spoils_only_itself(&error) => {
            let reason = error.for_peer();
            match origin {
                Some(origin) => note(format_args!(
                    "ignoring the alternates of the alternate from {origin}: {reason}"
                )),
                None => note(format_args!("ignoring objects/info/alternates: {reason}")),
            }
            Ok(Vec::new())
        }
        outcome => outcome.map_err(|error| conceal(error, objects)),
    };
    let mut found = vec![objects.to_owned()];
    let mut pending: VecDeque<_> = extra
        .iter()
        .map(|path| (path.clone(), Origin::Environment, 1))
        .collect();
    for (line, path) in readable_list(objects, None)? {
        pending.push_back((path, Origin::OwnLine(line), 1));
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
                        pending.push_back((path, Origin::BorrowedLine(line), depth + 1));
                    }
                }
                found.push(real);
            }
            Err(error) if file::is_absent(&error) => {
                note(format_args!(
                    "an alternate object directory does not exist; check {origin}"
                ));
            }
            Err(error) => note(format_args!(
                "ignoring the alternate from {origin}: {error}"
            )),
        }
    }
    Ok(found)
}

/// Each path with the number of its line.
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

fn numbered_paths(mut list: &[u8], separator: u8) -> Vec<(usize, PathBuf)> {
    let mut paths = Vec::new();
    let mut number = 0;
    while !list.is_empty() {
        number += 1;
        let (path, rest) = text::unquote_c(list).unwrap_or_else(|| {
            let (path, rest) = list.split_at(memchr::memchr(separator, list).unwrap_or(list.len()));
            (
                if path.starts_with(b"#") {
                    Vec::new()
                } else {
                    path.to_vec()
                },
                rest,
            )
        });
        if !path.is_empty() {
            paths.push((number, text::as_path(&path).to_owned()));
        }
        list = rest.get(1..).unwrap_or_default();
    }
    paths
}
