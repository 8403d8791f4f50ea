//! A list of patterns, as in `.gitattributes`, in which a later pattern overrides an earlier one.
//!
//! Tools write such files with a line for each path, directory or extension, so trying every
//! pattern on every path would be too slow. Patterns without wildcards are found by their hash. The
//! others are indexed by their leading directory, and then by a [fragment](super::fragments) of
//! their text. The index must never miss a pattern that matches.

use std::collections::BTreeSet;
use std::hash::BuildHasher;

use bstr::ByteSlice;
use foldhash::HashMap;
use gix_glob::Pattern;
use gix_glob::pattern::Mode;

use super::fragments::FragmentIndex;
use super::{Budget, Glob};
use crate::error::Result;

/// Patterns in the syntax of `.gitignore`, indexed so that a path is tried against few of them.
#[derive(Default)]
pub struct PatternList {
    patterns: Vec<IndexedPattern>,
    /// The hash and the number of each pattern without wildcards.
    literal: BTreeSet<(u64, usize)>,
    /// The other patterns, by the literal directory that they start with, including its slash.
    /// Patterns that start with no directory are under the empty key.
    with_wildcards: HashMap<Vec<u8>, FragmentIndex>,
    /// The length of the longest key of `with_wildcards`.
    longest_directory: usize,
    hasher: foldhash::fast::RandomState,
}

struct IndexedPattern {
    pattern: Pattern,
    /// The length of the directory that the pattern is indexed under. That much of a path is
    /// already known to match when the pattern is found.
    directory_len: usize,
}

impl PatternList {
    /// Adds a pattern. Patterns are numbered from 0 in the order in which they are added.
    pub fn push(&mut self, pattern: Pattern) {
        let number = self.patterns.len();
        let mut directory_len = 0;
        if let Some(wildcard) = pattern.first_wildcard_pos {
            directory_len = basename_start(&pattern.text[..wildcard]);
            let (directory, rest) = pattern.text.split_at(directory_len);
            self.with_wildcards
                .entry(directory.to_vec())
                .or_default()
                .insert(rest, number);
            self.longest_directory = self.longest_directory.max(directory_len);
        } else {
            self.literal
                .insert((self.hasher.hash_one(pattern.text.as_bytes()), number));
        }

        self.patterns.push(IndexedPattern {
            pattern,
            directory_len,
        });
    }

    /// The number of the last pattern that matches `path`, which is relative to the directory of
    /// the pattern file. Fails only if the budget runs out.
    pub fn last_match(
        &self,
        path: &[u8],
        is_directory: bool,
        budget: &mut Budget,
    ) -> Result<Option<usize>> {
        for number in self.candidates(path, budget)?.into_iter().rev() {
            if self.patterns[number].matches(path, is_directory, budget)? {
                return Ok(Some(number));
            }
        }
        Ok(None)
    }

    /// Like [`last_match`](Self::last_match), but returns every match, from the highest number
    /// down.
    pub fn all_matches(
        &self,
        path: &[u8],
        is_directory: bool,
        budget: &mut Budget,
    ) -> Result<Vec<usize>> {
        let mut numbers = Vec::new();
        for number in self.candidates(path, budget)?.into_iter().rev() {
            if self.patterns[number].matches(path, is_directory, budget)? {
                numbers.push(number);
            }
        }
        Ok(numbers)
    }

    /// The numbers of the patterns that may match, in ascending order.
    fn candidates(&self, path: &[u8], budget: &mut Budget) -> Result<Vec<usize>> {
        budget.spend(1)?;
        let mut numbers = Vec::new();
        if self.patterns.is_empty() {
            return Ok(numbers);
        }
        budget.visit(path)?;

        for text in [&path[basename_start(path)..], path] {
            let hash = self.hasher.hash_one(text);
            numbers.extend(
                self.literal
                    .range((hash, 0)..=(hash, usize::MAX))
                    .map(|&(_, number)| number),
            );
        }

        let slashes = memchr::memchr_iter(b'/', &path[..path.len().min(self.longest_directory)]);
        for directory_len in [0].into_iter().chain(slashes.map(|slash| slash + 1)) {
            budget.spend(4 + directory_len / 8)?;
            if let Some(index) = self.with_wildcards.get(&path[..directory_len]) {
                index.find(&path[directory_len..], &mut numbers, budget)?;
            }
        }

        budget.spend(2 * numbers.len())?;
        // The numbers form a few sorted runs, which the stable sort only has to merge.
        numbers.sort();
        numbers.dedup();
        Ok(numbers)
    }
}

impl IndexedPattern {
    fn matches(&self, path: &[u8], is_directory: bool, budget: &mut Budget) -> Result<bool> {
        let mode = self.pattern.mode;
        if mode.contains(Mode::MUST_BE_DIR) && !is_directory {
            return Ok(false);
        }

        let mut start = self.directory_len;
        if mode.contains(Mode::NO_SUB_DIR) && !mode.contains(Mode::ABSOLUTE) {
            start = basename_start(path);
            budget.spend(1 + (path.len() - start) / 32)?;
        }
        Glob::for_paths(&self.pattern.text[self.directory_len..], false)
            .matches(&path[start..], budget)
    }
}

fn basename_start(path: &[u8]) -> usize {
    path.rfind_byte(b'/').map_or(0, |slash| slash + 1)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn the_index_misses_no_match(
            lines in prop::collection::vec(
                r"(a|B|ab|abababab|/|/|\*|\*\*|\*\*/|\?|\\/|\\a|\[bB\]|\[ab\]|\[!a\]|\[\]a\]|\[){1,5}",
                200,
            ),
            paths in prop::collection::vec("(a|b|B|abab){1,3}(/(a|b|B|abab){1,3}){0,3}", 20),
        ) {
            let mut list = PatternList::default();
            let mut plain = Vec::new();
            for pattern in lines.iter().filter_map(|line| Pattern::from_bytes(line.as_bytes())) {
                list.push(pattern.clone());
                plain.push(IndexedPattern { pattern, directory_len: 0 });
            }
            let budget = &mut Budget::default();
            for path in paths.iter().map(String::as_bytes) {
                let numbers = (0..plain.len()).rev();
                let expected: Vec<_> = numbers.filter(|&at| plain[at].matches(path, true, budget).unwrap()).collect();
                prop_assert_eq!(list.last_match(path, true, budget).unwrap(), expected.first().copied());
                prop_assert_eq!(list.all_matches(path, true, budget).unwrap(), expected);
            }
        }
    }

    /// If each path earns more than it costs, no number of paths can use the budget up.
    #[test]
    fn a_path_earns_more_than_many_usual_lines_cost_it() {
        let shapes = [
            "/services/backend/svc#/gen/**",
            "/services/backend/svc#/*",
            "/services/**/Handler#.java",
            "services/*/svc#/**/*.java",
            "*.ext#",
            "*.[pP][sS][dD]#",
            "**/name#",
            "**/module#/**",
            "Request#*",
            "*Handler#*",
            "My[[:space:]]File#.psd",
        ];
        let mut list = PatternList::default();
        for number in 0..5000 {
            for shape in shapes {
                list.push(
                    Pattern::from_bytes(shape.replace('#', &format!("{number:04}")).as_bytes())
                        .unwrap(),
                );
            }
        }
        for number in (0..5000).step_by(7) {
            let path = format!(
                "services/backend/svc{number:04}/src/main/java/com/example/RequestHandler{number:04}.java"
            );
            let mut budget = Budget::of(0);
            budget.earn();
            assert_eq!(
                list.all_matches(path.as_bytes(), false, &mut budget)
                    .unwrap()
                    .len(),
                2
            );
        }
    }
}
