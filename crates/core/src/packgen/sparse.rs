//! The `sparse:oid` filter: blobs chosen by the patterns of a sparse checkout.
//!
//! The answer depends on the path, so a tree is read once for each path that it has. A few trees
//! that hold each other many times can have billions of paths, so memory and work are both bounded.

use bstr::ByteSlice;
use foldhash::HashSet;
use gix_glob::Pattern;

use crate::error::{Error, Result};
use crate::object::{self, Kind};
use crate::store::{ObjectNumber, ObjectSet, ObjectStore};
use crate::text::{Budget, PatternList};

/// The memory for paths, beyond one of usual length for each tree.
const MAX_EXTRA_BYTES: usize = 64 << 20;
const USUAL_PATH_LEN: usize = 512;

#[derive(Default)]
struct Patterns {
    list: PatternList,
    /// By the pattern's number.
    is_negative: Vec<bool>,
    /// What holds for the paths that no pattern decides.
    includes_root: bool,
}

impl Patterns {
    fn parse(text: &[u8]) -> Self {
        let mut patterns = Self::default();
        let lines = text.strip_prefix(b"\xef\xbb\xbf").unwrap_or(text).lines();
        for line in lines.filter(|line| !line.starts_with(b"#")) {
            let line = without_trailing_spaces(line);
            if matches_root(line.strip_prefix(b"!").unwrap_or(line)) {
                patterns.includes_root = !line.starts_with(b"!");
            }
            if let Some(pattern) = Pattern::from_bytes(line) {
                patterns.is_negative.push(pattern.is_negative());
                patterns.list.push(pattern);
            }
        }
        patterns
    }

    /// The last pattern that matches decides. `None` if none does.
    fn includes(
        &self,
        path: &[u8],
        is_directory: bool,
        budget: &mut Budget,
    ) -> Result<Option<bool>> {
        let number = self.list.last_match(path, is_directory, budget)?;
        Ok(number.map(|number| !self.is_negative[number]))
    }
}

/// git takes the root for a directory whose name is empty, so `*/` matches it, and `/*/` does not.
fn matches_root(pattern: &[u8]) -> bool {
    !pattern.is_empty()
        && pattern
            .strip_suffix(b"/")
            .unwrap_or(pattern)
            .iter()
            .all(|&byte| byte == b'*')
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
    roots: &[ObjectNumber],
    opened: &ObjectSet,
) -> Result<ObjectSet> {
    let patterns = Patterns::parse(patterns);
    let mut reader = store.reader();
    let mut budget = Budget::default();
    let matching = ObjectSet::new(store);
    let met_before = ObjectSet::new(store);
    let read_before = ObjectSet::new(store);
    let mut visited = HashSet::default();
    let mut extra_bytes = 0;
    let mut pending = Vec::new();
    for &root in roots.iter().rev() {
        if met_before.insert(root) {
            pending.push((root, Vec::new(), patterns.includes_root));
        }
    }
    while let Some((tree, mut path, inherited)) = pending.pop() {
        let name_start = path.len();
        if !opened.contains(tree) {
            continue;
        }
        let is_first_reading = read_before.insert(tree);
        for entry in object::tree_entries(store.hash(), &reader.read_as(tree, Kind::Tree)?) {
            let entry = entry?;
            path.truncate(name_start);
            path.extend_from_slice(entry.name);
            if is_first_reading {
                budget.earn();
            }
            budget.visit(&path)?;
            // A name with a slash is invalid, and the matcher must not be given one.
            let Some(kind) = entry.kind.filter(|_| !entry.name.contains(&b'/')) else {
                continue;
            };
            let slot = store.number_of(&entry.id());
            if kind == Kind::Blob {
                if !matching.contains(slot)
                    && patterns
                        .includes(&path, false, &mut budget)?
                        .unwrap_or(inherited)
                {
                    matching.insert(slot);
                }
            } else if visited.insert((slot, path.clone())) {
                let is_new = met_before.insert(slot);
                extra_bytes += if is_new {
                    path.len().saturating_sub(USUAL_PATH_LEN)
                } else {
                    path.len() + 64
                };
                if extra_bytes > MAX_EXTRA_BYTES {
                    return Err(Error::Request(
                        "the trees have too many paths for a sparse filter".into(),
                    ));
                }
                let is_included = patterns
                    .includes(&path, true, &mut budget)?
                    .unwrap_or(inherited);
                pending.push((slot, [&path[..], b"/"].concat(), is_included));
            }
        }
    }
    Ok(matching)
}
