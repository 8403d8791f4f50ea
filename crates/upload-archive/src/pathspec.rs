//! The paths that a client limits the archive to.
//!
//! All matching is paid for from a [`Budget`], as the client chooses the patterns.

use std::path::Path;

use bstr::ByteSlice;
use foldhash::HashSet;
use gix_pathspec::{Defaults, MagicSignature, SearchMode};
use packwire_core::text::{Budget, Glob, Quoted};
use packwire_core::{Error, ObjectId, Repository, Result};

use crate::walk::{Mode, max_depth};

struct Pathspec {
    /// Without `.` and `..`, but with its last slash. Empty for the whole tree.
    path: Vec<u8>,
    /// The length of what comes before the first wildcard.
    literal_len: usize,
    /// Only `**` crosses a slash.
    is_glob: bool,
    ignore_case: bool,
    is_excluded: bool,
}

impl Pathspec {
    fn parse(written: &[u8]) -> Result<Self> {
        let mut pattern = gix_pathspec::parse(written, Defaults::default())
            .map_err(|_| bad(written, "is not valid"))?;
        if !pattern.attributes.is_empty() {
            return Err(bad(written, "uses 'attr', which is not supported"));
        }
        // The parser takes a last slash off, and a lone slash with it.
        let is_absolute = pattern.path().starts_with(b"/")
            || pattern.path().is_empty() && pattern.signature.contains(MagicSignature::MUST_BE_DIR);
        // `a/.` and `a/b/..` both mean `a/`.
        let ends_in_dots = pattern.path().ends_with(b"/.") || pattern.path().ends_with(b"/..");
        if is_absolute || pattern.normalize(Path::new(""), Path::new("")).is_err() {
            return Err(bad(written, "is outside the repository"));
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

    /// Whether `path` is what this spells out, or lies below that. Wildcards stand for themselves.
    fn covers(&self, path: &[u8], is_directory: bool) -> bool {
        let (own, wants_directory) = match self.path.strip_suffix(b"/") {
            Some(own) => (own, true),
            None => (&self.path[..], false),
        };
        match path.get(own.len()) {
            _ if own.is_empty() => true,
            Some(b'/') => self.starts_with(path, own),
            None => self.starts_with(path, own) && (is_directory || !wants_directory),
            Some(_) => false,
        }
    }

    fn matches(&self, path: &[u8], is_directory: bool, budget: &mut Budget) -> Result<bool> {
        budget.spend(2 + self.path.len().min(path.len()) / 4)?;
        if self.covers(path, is_directory) {
            return Ok(true);
        }
        let (literal, wild) = self.path.split_at(self.literal_len);
        if wild.is_empty() || !self.starts_with(path, literal) {
            return Ok(false);
        }
        // As in git, the glob starts at the first wildcard, so the stars of `a**/b` cross slashes.
        if self.glob(wild).matches(&path[literal.len()..], budget)? {
            return Ok(true);
        }
        // git also takes `app/[id]/*.js` for the files of a directory that is really called `[id]`.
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

    fn may_match_below(&self, directory: &[u8], budget: &mut Budget) -> Result<bool> {
        budget.spend(2 + self.path.len().min(directory.len()) / 4)?;
        let (literal, wild) = self.path.split_at(self.literal_len);
        let leads_to_it =
            literal.get(directory.len()) == Some(&b'/') && self.starts_with(literal, directory);
        Ok(leads_to_it
            || self.covers(directory, true)
            || !wild.is_empty() && self.starts_with(directory, literal))
    }
}

fn bad(written: &[u8], reason: &str) -> Error {
    Error::Request(format!("pathspec {} {reason}", Quoted(written)))
}

pub(crate) struct Pathspecs {
    /// If there are none, all paths are included.
    included: Vec<Pathspec>,
    excluded: Vec<Pathspec>,
}

impl Pathspecs {
    /// Each must match something in `tree`, which is settled before the archive starts.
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
            return Err(bad(&written[number], "did not match any files"));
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

/// Looks for all of `specs` in one walk, which ends when the last is found. As in git, one that
/// excludes is found at the first path that it leaves in.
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
    let mut met = HashSet::default();
    let mut path = Vec::new();
    // The directories that lead to `path` are still at its start when one below them is taken up.
    let mut pending = vec![(0, Vec::new(), *root, 0)];
    while let Some((parent_len, name, tree, depth)) = pending.pop() {
        path.truncate(parent_len);
        path.extend(name);
        let directory_len = path.len();
        let is_new = met.insert(tree);
        for item in reader.tree(&tree)? {
            path.truncate(directory_len);
            path.extend(&item.name);
            if is_new {
                budget.earn();
            }
            budget.visit(&path)?;
            let mode = Mode::of(item.mode);
            let mut may_match_below = false;
            for place in (0..unmatched.len()).rev() {
                let spec = &specs[unmatched[place]];
                if spec.matches(&path, mode.is_directory(), &mut budget)? != spec.is_excluded {
                    unmatched.remove(place);
                } else if mode == Mode::Directory && !may_match_below {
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
