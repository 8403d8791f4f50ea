//! The lines of a file of patterns, such as `.gitattributes`, in which later lines come first.
//!
//! Tools write such files with a line for each path. Lines without wildcards are therefore found
//! by their hash, and cost nothing to the paths that they do not name.

use std::collections::BTreeSet;
use std::hash::BuildHasher;

use bstr::ByteSlice;
use gix_glob::Pattern;
use gix_glob::pattern::Mode;

use super::{Budget, Glob};
use crate::error::Result;

#[derive(Default)]
pub struct PatternList {
    patterns: Vec<Pattern>,
    /// The hash and the number of each pattern without wildcards.
    literal: BTreeSet<(u64, usize)>,
    /// The numbers of the others, in order.
    wild: Vec<usize>,
    hasher: foldhash::fast::RandomState,
}

struct Candidate<'a> {
    path: &'a [u8],
    name: &'a [u8],
    is_folder: bool,
}

impl PatternList {
    /// Patterns are numbered from 0 as they are added.
    pub fn push(&mut self, pattern: Pattern) {
        let number = self.patterns.len();
        if pattern.first_wildcard_pos.is_some() {
            self.wild.push(number);
        } else {
            self.literal.insert((self.hasher.hash_one(pattern.text.as_bytes()), number));
        }
        self.patterns.push(pattern);
    }

    /// The highest number under `before` whose pattern matches `path`, which counts from the file's folder.
    pub fn last_match(
        &self,
        path: &[u8],
        is_folder: bool,
        before: usize,
        budget: &mut Budget,
    ) -> Result<Option<usize>> {
        budget.spend(1)?;
        if self.patterns.is_empty() {
            return Ok(None);
        }
        budget.visit(path)?;
        let name = &path[path.rfind_byte(b'/').map_or(0, |slash| slash + 1)..];
        let candidate = Candidate { path, name, is_folder };
        let mut last_literal = None;
        for text in [name, path] {
            let hash = self.hasher.hash_one(text);
            for &(_, number) in self.literal.range((hash, 0)..(hash, before)).rev() {
                if candidate.matches(&self.patterns[number], budget)? {
                    last_literal = last_literal.max(Some(number));
                    break;
                }
            }
        }
        for &number in self.wild[..self.wild.partition_point(|&number| number < before)].iter().rev() {
            if Some(number) < last_literal {
                break;
            }
            if candidate.matches(&self.patterns[number], budget)? {
                return Ok(Some(number));
            }
        }
        Ok(last_literal)
    }
}

impl Candidate<'_> {
    #[inline]
    fn matches(&self, pattern: &Pattern, budget: &mut Budget) -> Result<bool> {
        budget.spend(1)?;
        if pattern.mode.contains(Mode::MUST_BE_DIR) && !self.is_folder {
            return Ok(false);
        }
        let is_for_names = pattern.mode.contains(Mode::NO_SUB_DIR) && !pattern.mode.contains(Mode::ABSOLUTE);
        Glob::for_paths(&pattern.text, false).matches(if is_for_names { self.name } else { self.path }, budget)
    }
}
