//! The `sparse:oid` filter, which chooses blobs by the patterns of a sparse checkout.
//!
//! Whether a blob is chosen depends on its path, so a tree is read once for each path that it has.
//! A few trees that hold each other many times can have billions of paths, so both memory and work
//! must be bounded.

use bstr::ByteSlice;
use foldhash::HashSet;
use gix_glob::Pattern;

use crate::error::{Error, Result};
use crate::object::{self, Kind};
use crate::store::{ObjectNumber, ObjectSet, ObjectStore};
use crate::text::{Budget, PatternList};

/// The most memory for paths, on top of one path of `USUAL_PATH_LEN` bytes for each tree.
const MAX_EXTRA_BYTES: usize = 64 << 20;
const USUAL_PATH_LEN: usize = 512;
/// What remembering one more path of a tree costs, besides the bytes of the path.
const PATH_OVERHEAD: usize = 64;
const UTF8_BOM: &[u8] = b"\xef\xbb\xbf";

#[derive(Default)]
struct SparsePatterns {
    list: PatternList,
    /// Whether each pattern of `list` starts with `!`.
    is_negative: Vec<bool>,
    /// Whether the root is included. A path that no pattern matches inherits from its directory.
    includes_root: bool,
}

impl SparsePatterns {
    fn parse(text: &[u8]) -> Self {
        let mut patterns = Self::default();
        let lines = text.strip_prefix(UTF8_BOM).unwrap_or(text).lines();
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

    /// Whether the last pattern that matches `path` includes it. Returns `None` if none matches.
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

/// Returns the blobs below `roots` that `patterns` include at one or more of their paths. Only the
/// trees in `opened` are read.
pub(super) fn matching_blobs(
    store: &ObjectStore,
    patterns: &[u8],
    roots: &[ObjectNumber],
    opened: &ObjectSet,
) -> Result<ObjectSet> {
    let patterns = SparsePatterns::parse(patterns);
    let mut reader = store.reader();
    let mut budget = Budget::default();
    let matching = ObjectSet::new(store);
    let seen_trees = ObjectSet::new(store);
    let read_trees = ObjectSet::new(store);
    let mut visited = HashSet::default();
    let mut extra_bytes = 0;

    // Each item is a tree, its path with a final slash, and whether that directory is included.
    let mut pending = Vec::new();
    for &root in roots.iter().rev() {
        if seen_trees.insert(root) {
            pending.push((root, Vec::new(), patterns.includes_root));
        }
    }

    while let Some((tree, mut path, parent_is_included)) = pending.pop() {
        let name_start = path.len();
        if !opened.contains(tree) {
            continue;
        }

        let is_first_reading = read_trees.insert(tree);
        for entry in object::tree_entries(store.hash(), &reader.read_as(tree, Kind::Tree)?) {
            let entry = entry?;
            path.truncate(name_start);
            path.extend_from_slice(entry.name);

            // Only an entry's first path earns budget, so repeated trees run out of it.
            if is_first_reading {
                budget.earn();
            }
            budget.visit(&path)?;

            let Some(kind) = entry.kind else {
                continue;
            };
            // A name with a slash is invalid, and the matcher must not be given one.
            if entry.name.contains(&b'/') {
                continue;
            }

            let object = store.number_of(&entry.id());
            if kind == Kind::Blob {
                if matching.contains(object) {
                    continue;
                }
                let decision = patterns.includes(&path, false, &mut budget)?;
                if decision.unwrap_or(parent_is_included) {
                    matching.insert(object);
                }
            } else if visited.insert((object, path.clone())) {
                let is_first_path = seen_trees.insert(object);
                extra_bytes += if is_first_path {
                    path.len().saturating_sub(USUAL_PATH_LEN)
                } else {
                    path.len() + PATH_OVERHEAD
                };
                if extra_bytes > MAX_EXTRA_BYTES {
                    return Err(Error::Request(
                        "the trees have too many paths for a sparse filter".into(),
                    ));
                }

                let decision = patterns.includes(&path, true, &mut budget)?;
                let is_included = decision.unwrap_or(parent_is_included);
                pending.push((object, [&path[..], b"/"].concat(), is_included));
            }
        }
    }
    Ok(matching)
}
