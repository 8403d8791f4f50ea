//! The pathspecs by which a client limits an archive to some paths.
//!
//! The client chooses the patterns, so all matching is charged to a [`Budget`].

use std::path::Path;

use bstr::ByteSlice;
use foldhash::HashSet;
use gix_pathspec::{Defaults, MagicSignature, SearchMode};
use packwire_core::text::{Budget, Glob, Quoted};
use packwire_core::{Error, ObjectId, Repository, Result};

use crate::mode::TreeEntryMode;
use crate::walk::max_depth;

struct Pathspec {
    /// The pattern, with `.` and `..` resolved and any trailing slash kept. Empty for the whole
    /// tree.
    path: Vec<u8>,
    /// The length of what comes before the first wildcard.
    literal_len: usize,
    /// The `glob` magic: `*` does not match a slash, and only `**` does.
    is_glob: bool,
    ignore_case: bool,
    is_excluded: bool,
}

impl Pathspec {
    fn parse(written: &[u8]) -> Result<Self> {
        let mut pattern = gix_pathspec::parse(written, Defaults::default())
            .map_err(|_| bad_pathspec(written, "is not valid"))?;
        if !pattern.attributes.is_empty() {
            return Err(bad_pathspec(written, "uses 'attr', which is not supported"));
        }
        // The parser strips a trailing slash, so `/` arrives as an empty path that must be a
        // directory.
        let is_absolute = pattern.path().starts_with(b"/")
            || (pattern.path().is_empty()
                && pattern.signature.contains(MagicSignature::MUST_BE_DIR));
        // `a/.` and `a/b/..` both mean `a/`.
        let ends_in_dots = pattern.path().ends_with(b"/.") || pattern.path().ends_with(b"/..");
        if is_absolute || pattern.normalize(Path::new(""), Path::new("")).is_err() {
            return Err(bad_pathspec(written, "is outside the repository"));
        }

        let mut path = pattern.path().to_vec();
        if pattern.always_matches() {
            path.clear();
        } else if ends_in_dots || pattern.signature.contains(MagicSignature::MUST_BE_DIR) {
            path.push(b'/');
        }
        Ok(Self {
            literal_len: if pattern.search_mode == SearchMode::Literal {
                path.len()
            } else {
                Glob::literal_len(&path)
            },
            path,
            is_glob: pattern.search_mode == SearchMode::PathAwareGlob,
            ignore_case: pattern.signature.contains(MagicSignature::ICASE),
            is_excluded: pattern.is_excluded(),
        })
    }

    /// Whether `text` starts with `start`, ignoring case if this pathspec does.
    fn starts_with(&self, text: &[u8], start: &[u8]) -> bool {
        let Some(found) = text.get(..start.len()) else {
            return false;
        };
        if self.ignore_case {
            found.eq_ignore_ascii_case(start)
        } else {
            found == start
        }
    }

    /// Whether `path` equals this pathspec or lies below it, with wildcards taken literally.
    fn covers(&self, path: &[u8], is_directory: bool) -> bool {
        let (spec_path, wants_directory) = match self.path.strip_suffix(b"/") {
            Some(spec_path) => (spec_path, true),
            None => (&self.path[..], false),
        };
        if spec_path.is_empty() {
            return true;
        }
        match path.get(spec_path.len()) {
            Some(b'/') => self.starts_with(path, spec_path),
            None => self.starts_with(path, spec_path) && (is_directory || !wants_directory),
            Some(_) => false,
        }
    }

    fn matches(&self, path: &[u8], is_directory: bool, budget: &mut Budget) -> Result<bool> {
        budget.spend(2 + self.path.len().min(path.len()) / 4)?;
        if self.covers(path, is_directory) {
            return Ok(true);
        }
        let (literal, wildcard_part) = self.path.split_at(self.literal_len);
        if wildcard_part.is_empty() || !self.starts_with(path, literal) {
            return Ok(false);
        }
        // As in git, the glob starts at the first wildcard, so the stars of `a**/b` cross slashes.
        if self
            .glob(wildcard_part)
            .matches(&path[literal.len()..], budget)?
        {
            return Ok(true);
        }

        // As in git, `app/[id]/*.js` also matches the files of a directory whose name is literally
        // `[id]`.
        let name_start = path.rfind_byte(b'/').map_or(0, |slash| slash + 1);
        if name_start <= literal.len() || !self.starts_with(&self.path, &path[..name_start]) {
            return Ok(false);
        }
        self.glob(&self.path[name_start..])
            .matches(&path[name_start..], budget)
    }

    fn glob<'p>(&self, pattern: &'p [u8]) -> Glob<'p> {
        if self.is_glob {
            Glob::for_paths(pattern, self.ignore_case)
        } else {
            Glob::for_text(pattern, self.ignore_case)
        }
    }

    /// Whether a path below `directory` could match. If not, a walk need not enter the directory.
    fn may_match_below(&self, directory: &[u8], budget: &mut Budget) -> Result<bool> {
        budget.spend(2 + self.path.len().min(directory.len()) / 4)?;
        let (literal, wildcard_part) = self.path.split_at(self.literal_len);
        let is_ancestor =
            literal.get(directory.len()) == Some(&b'/') && self.starts_with(literal, directory);
        Ok(is_ancestor
            || self.covers(directory, true)
            || (!wildcard_part.is_empty() && self.starts_with(directory, literal)))
    }
}

fn bad_pathspec(written: &[u8], reason: &str) -> Error {
    Error::Request(format!("pathspec {} {reason}", Quoted(written)))
}

/// The pathspecs of one request.
pub(crate) struct Pathspecs {
    /// If there are none, all paths are included.
    included: Vec<Pathspec>,
    excluded: Vec<Pathspec>,
}

impl Pathspecs {
    /// Parses the pathspecs, and fails unless each matches something in `tree`. This is checked
    /// before any of the archive is sent.
    pub(crate) fn check(
        repository: &Repository,
        tree: &ObjectId,
        written: &[Vec<u8>],
    ) -> Result<Self> {
        let parsed = written
            .iter()
            .map(|spec| Pathspec::parse(spec))
            .collect::<Result<Vec<_>>>()?;
        if let Some(number) = first_unmatched(repository, tree, &parsed)? {
            return Err(bad_pathspec(&written[number], "did not match any files"));
        }
        let (excluded, included) = parsed.into_iter().partition(|spec| spec.is_excluded);
        Ok(Self { included, excluded })
    }

    pub(crate) fn may_match_below(&self, directory: &[u8], budget: &mut Budget) -> Result<bool> {
        for spec in &self.included {
            if spec.may_match_below(directory, budget)? {
                return Ok(true);
            }
        }
        Ok(self.included.is_empty())
    }

    pub(crate) fn matches(
        &self,
        path: &[u8],
        is_directory: bool,
        budget: &mut Budget,
    ) -> Result<bool> {
        let mut any_of = |specs: &[Pathspec]| -> Result<bool> {
            for spec in specs {
                if spec.matches(path, is_directory, budget)? {
                    return Ok(true);
                }
            }
            Ok(false)
        };
        Ok((self.included.is_empty() || any_of(&self.included)?) && !any_of(&self.excluded)?)
    }
}

/// The index of the first of `specs` that matches nothing below `root`.
///
/// One walk looks for all of them, and stops once each has matched. As in git, an excluding
/// pathspec counts as matched by the first path that it does not exclude.
fn first_unmatched(
    repository: &Repository,
    root: &ObjectId,
    specs: &[Pathspec],
) -> Result<Option<usize>> {
    let mut unmatched: Vec<_> = (0..specs.len()).collect();
    if unmatched.is_empty() {
        return Ok(None);
    }
    let mut reader = repository.objects()?.reader();
    let max_depth = max_depth(repository)?;
    let mut budget = Budget::default();
    let mut seen_trees = HashSet::default();
    let mut path = Vec::new();

    // Each item is the length of the parent's path, the name with a slash, the tree, and its depth.
    // The walk is depth-first, so `path` still starts with the parent's path when an item is
    // popped.
    let mut pending = vec![(0, Vec::new(), *root, 0)];
    while let Some((parent_len, name, tree, depth)) = pending.pop() {
        path.truncate(parent_len);
        path.extend(name);
        let directory_len = path.len();
        let is_new = seen_trees.insert(tree);
        for item in reader.tree(&tree)? {
            path.truncate(directory_len);
            path.extend(&item.name);
            if is_new {
                budget.earn();
            }
            budget.visit(&path)?;

            let mode = TreeEntryMode::of(item.mode);
            let mut may_match_below = false;
            for position in (0..unmatched.len()).rev() {
                let spec = &specs[unmatched[position]];
                let is_match = spec.matches(&path, mode.is_directory(), &mut budget)?;
                let is_selected = if spec.is_excluded {
                    !is_match
                } else {
                    is_match
                };
                if is_selected {
                    unmatched.remove(position);
                } else if mode == TreeEntryMode::Directory && !may_match_below {
                    may_match_below = spec.may_match_below(&path, &mut budget)?;
                }
            }
            if unmatched.is_empty() {
                return Ok(None);
            }
            if may_match_below && depth < max_depth {
                pending.push((
                    directory_len,
                    [&item.name[..], b"/"].concat(),
                    item.id,
                    depth + 1,
                ));
            }
        }
    }
    Ok(unmatched.first().copied())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn files_match_as_in_git() {
        for (written, path, expected) in [
            (".", "a/b", true),
            ("a", "a/b", true),
            ("a", "ab", false),
            ("a/", "a", false),
            ("a/b/..", "a/c", true),
            ("*.c", "a/b.c", true),
            (":(glob)*.c", "a/b.c", false),
            (":(glob)**/*.c", "a/b.c", true),
            (":(literal)*.c", "b.c", false),
            (":(icase)README", "readme", true),
            ("app/[id]/*.js", "app/[id]/page.js", true),
        ] {
            let spec = Pathspec::parse(written.as_bytes()).unwrap();
            let is_match = spec.matches(path.as_bytes(), false, &mut Budget::default());
            assert_eq!(is_match.unwrap(), expected, "{written} on {path}");
        }
    }

    #[test]
    fn a_pathspec_cannot_leave_the_tree() {
        for written in ["/", "/a", "..", "a/../../b"] {
            assert!(Pathspec::parse(written.as_bytes()).is_err(), "{written}");
        }
    }
}
