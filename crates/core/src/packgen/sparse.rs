//! The `sparse:oid` filter: blobs chosen by the patterns of a sparse checkout.

use bstr::ByteSlice;
use foldhash::HashSet;
use gix_glob::Pattern;
use gix_glob::pattern::Case;
use gix_glob::wildmatch::Mode;

use crate::error::{Error, Result};
use crate::object::{self, Kind};
use crate::store::{ObjectSet, ObjectStore, Slot};

/// The answer depends on the path, so a tree is read once for each path that it has. A few
/// trees that hold each other many times can have billions of paths, so the memory for
/// second and later paths is limited.
const MAX_REPEAT_BYTES: usize = 64 << 20;

struct Patterns(Vec<Pattern>);

impl Patterns {
    fn parse(text: &[u8]) -> Self {
        let lines = text.strip_prefix(b"\xef\xbb\xbf").unwrap_or(text).lines();
        Self(
            lines
                .filter(|line| !line.starts_with(b"#"))
                .filter_map(|line| Pattern::from_bytes(without_trailing_spaces(line)))
                .collect(),
        )
    }

    /// The last pattern that matches decides. `None` if none does.
    fn includes(&self, path: &[u8], name_start: usize, is_folder: bool) -> Option<bool> {
        let name_start = Some(name_start).filter(|&start| start > 0);
        let matches = |pattern: &&Pattern| {
            pattern.matches_repo_relative_path(
                path.as_bstr(),
                name_start,
                Some(is_folder),
                Case::Sensitive,
                Mode::NO_MATCH_SLASH_LITERAL,
            )
        };
        self.0.iter().rfind(matches).map(|pattern| !pattern.is_negative())
    }
}

fn without_trailing_spaces(mut line: &[u8]) -> &[u8] {
    while line.ends_with(b" ") && !line.ends_with(b"\\ ") {
        line = &line[..line.len() - 1];
    }
    line
}

/// The blobs below `roots` that `patterns` take in at one of their paths. Only the trees
/// in `opened` are looked into.
pub(super) fn matching_blobs(
    store: &ObjectStore,
    patterns: &[u8],
    roots: &[Slot],
    opened: &ObjectSet,
) -> Result<ObjectSet> {
    let patterns = Patterns::parse(patterns);
    let (mut reader, matching, met_before) = (store.reader(), ObjectSet::new(store), ObjectSet::new(store));
    let mut visited = HashSet::default();
    let mut repeats = 0;
    let mut pending: Vec<_> = roots.iter().rev().map(|&root| (root, Vec::new(), false)).collect();
    while let Some((tree, mut path, inherited)) = pending.pop() {
        let name_start = path.len();
        if !opened.contains(tree) {
            continue;
        }
        for entry in object::tree_entries(store.hash(), &reader.read_as(tree, Kind::Tree)?) {
            let entry = entry?;
            // A name with a slash is invalid, and the matcher must not be given one.
            let Some(kind) = entry.kind.filter(|_| !entry.name.contains(&b'/')) else { continue };
            let slot = store.slot(&entry.id());
            path.truncate(name_start);
            path.extend_from_slice(entry.name);
            let is_included = || patterns.includes(&path, name_start, kind == Kind::Tree).unwrap_or(inherited);
            if kind == Kind::Blob {
                matching.extend((!matching.contains(slot) && is_included()).then_some(slot));
            } else if visited.insert((slot, path.clone())) {
                repeats += if met_before.insert(slot) { 0 } else { path.len() + 64 };
                if repeats > MAX_REPEAT_BYTES {
                    return Err(Error::Request("the trees have too many paths for a sparse filter".into()));
                }
                pending.push((slot, [&path[..], b"/"].concat(), is_included()));
            }
        }
    }
    Ok(matching)
}
