//! The object folders that a repository borrows from.

use std::collections::VecDeque;
use std::path::{Path, PathBuf};

use crate::error::Result;
use crate::trace::warn;
use crate::{file, text};

/// As in git, alternates of alternates are followed this far.
const MAX_DEPTH: usize = 6;

/// `objects`, then `extra` and every alternate, each once.
pub(crate) fn directories(objects: &Path, extra: &[PathBuf]) -> Result<Vec<PathBuf>> {
    gather(objects, extra, |path| {
        warn(format_args!("object directory {path:?} does not exist; check objects/info/alternates"));
    })
}

/// The alternates that have been added since [`directories`] gave `known`.
pub(super) fn added_since(known: &[PathBuf]) -> Result<Vec<PathBuf>> {
    let mut all = gather(&known[0], &[], |_| ())?;
    all.retain(|folder| !known.contains(folder));
    Ok(all)
}

/// Whether [`added_since`] may find any. This reads only inside `known`, as the sandbox allows.
pub(super) fn may_have_grown(known: &[PathBuf]) -> Result<bool> {
    for objects in known {
        for listed in listed_in(objects)? {
            if listed.canonicalize().is_ok_and(|real| !known.contains(&real)) {
                return Ok(true);
            }
        }
    }
    Ok(false)
}

fn gather(objects: &Path, extra: &[PathBuf], note_absent: impl Fn(&Path)) -> Result<Vec<PathBuf>> {
    let mut found = vec![objects.to_owned()];
    let mut pending: VecDeque<_> = extra.iter().cloned().chain(listed_in(objects)?).map(|path| (path, 1)).collect();
    let own = if pending.is_empty() { None } else { objects.canonicalize().ok() };
    while let Some((path, depth)) = pending.pop_front() {
        match path.canonicalize() {
            Ok(real) if own.as_ref() == Some(&real) || found.contains(&real) => {}
            Ok(real) => {
                if depth < MAX_DEPTH {
                    pending.extend(listed_in(&real)?.into_iter().map(|path| (path, depth + 1)));
                }
                found.push(real);
            }
            Err(_) => note_absent(&path),
        }
    }
    Ok(found)
}

fn listed_in(objects: &Path) -> Result<Vec<PathBuf>> {
    let list = file::read(&objects.join("info/alternates"))?.unwrap_or_default();
    Ok(split_list(&list, b'\n').into_iter().map(|path| objects.join(path)).collect())
}

/// Splits a list of paths, some of which may be C-quoted or commented out.
pub(crate) fn split_list(mut list: &[u8], separator: u8) -> Vec<PathBuf> {
    let mut paths = Vec::new();
    while !list.is_empty() {
        let (path, rest) = text::unquote_c(list).unwrap_or_else(|| {
            let (path, rest) = list.split_at(memchr::memchr(separator, list).unwrap_or(list.len()));
            (if path.starts_with(b"#") { Vec::new() } else { path.to_vec() }, rest)
        });
        paths.extend((!path.is_empty()).then(|| text::as_path(&path).to_owned()));
        list = rest.get(1..).unwrap_or_default();
    }
    paths
}
