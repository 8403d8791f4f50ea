//! git's glob patterns (wildmatch), made safe for patterns and names that a peer chooses.
//!
//! One match allocates nothing, and its number of steps is at most about the pattern's length times
//! the name's. All the matches of a request are charged to one [`Budget`], which bounds their sum.

mod budget;
mod class;
mod fragments;
mod list;

pub use budget::Budget;
pub use list::PatternList;

use crate::error::Result;

/// The bytes that have a special meaning in a pattern.
const SPECIAL_BYTES: &[u8] = b"*?[\\";

/// Whether `pattern` matches the path `text`. Only `**` crosses a slash.
///
/// The time is at most proportional to the product of the two lengths. For patterns that a peer
/// chooses, use [`Glob`] with a [`Budget`].
pub fn glob_matches(pattern: &[u8], text: &[u8], ignore_case: bool) -> bool {
    // No pattern and text that fit in memory can use this budget up.
    let mut budget = Budget::of(u64::MAX);
    let glob = Glob::for_paths(pattern, ignore_case);
    matches!(glob.matches(text, &mut budget), Ok(true))
}

/// Returns a pattern that matches only `literal`.
pub fn escape_glob(literal: &[u8]) -> Vec<u8> {
    let mut pattern = Vec::with_capacity(literal.len());
    for &byte in literal {
        if SPECIAL_BYTES.contains(&byte) {
            pattern.push(b'\\');
        }
        pattern.push(byte);
    }
    pattern
}

/// A pattern with `*`, `?`, `[...]` and `\`. A malformed pattern matches nothing.
#[derive(Clone, Copy)]
pub struct Glob<'p> {
    pattern: &'p [u8],
    /// If set, a slash is matched only by a slash, or by a `**` that is a whole path component.
    is_path: bool,
    ignore_case: bool,
}

/// How far a match has come in the pattern and in the text.
#[derive(Clone, Copy)]
struct MatchPosition {
    pattern: usize,
    text: usize,
}

impl<'p> Glob<'p> {
    /// A pattern for paths, in which only `**` crosses a slash.
    pub fn for_paths(pattern: &'p [u8], ignore_case: bool) -> Self {
        Self {
            pattern,
            is_path: true,
            ignore_case,
        }
    }

    /// A pattern for plain text, in which wildcards match a slash like any other byte.
    pub fn for_text(pattern: &'p [u8], ignore_case: bool) -> Self {
        Self {
            pattern,
            is_path: false,
            ignore_case,
        }
    }

    /// The number of bytes before the first wildcard or backslash in `pattern`.
    pub fn literal_len(pattern: &[u8]) -> usize {
        pattern
            .iter()
            .position(|byte| SPECIAL_BYTES.contains(byte))
            .unwrap_or(pattern.len())
    }

    /// Whether the pattern matches all of `text`. Fails only if the budget runs out.
    ///
    /// After a mismatch, only the latest `*` and the latest `**` are retried with more of the text.
    /// The latest one can take whatever an earlier one could have taken, so no match is missed.
    pub fn matches(&self, text: &[u8], budget: &mut Budget) -> Result<bool> {
        if !self.suffix_may_match(text, budget)? {
            return Ok(false);
        }

        let mut at = MatchPosition {
            pattern: 0,
            text: 0,
        };
        // Where to retry after a mismatch: just after the latest `*`, or else the latest `**/`.
        let mut after_star = None;
        let mut after_directories = None;
        loop {
            budget.spend(1)?;
            let rest = &self.pattern[at.pattern..];
            if rest.first() == Some(&b'*') {
                let stars = rest.iter().take_while(|&&byte| byte == b'*').count();
                budget.spend(stars)?;

                let starts_component = at.pattern == 0 || self.pattern[at.pattern - 1] == b'/';
                let crosses_slashes = self.is_path && stars > 1 && starts_component;
                at.pattern += stars;

                match &rest[stars..] {
                    [] if crosses_slashes || !self.is_path => return Ok(true),
                    [b'/', ..] if crosses_slashes => {
                        at.pattern += 1;
                        after_directories = Some(at);
                        continue;
                    }
                    // `**\/` stands for at least one directory, which the retry below takes.
                    [b'\\', b'/', ..] if crosses_slashes => {
                        at.pattern += 2;
                        after_directories = Some(at);
                    }
                    _ => {
                        after_star = Some(at);
                        continue;
                    }
                }
            } else if let Some(&byte) = text.get(at.text) {
                if let Some(len) = self.match_byte(rest, byte, budget)? {
                    at.pattern += len;
                    at.text += 1;
                    if self.is_separator(byte) {
                        after_star = None;
                    }
                    continue;
                }
            } else if rest.is_empty() {
                return Ok(true);
            }

            // A mismatch. Let the `*` take another byte, or else let the `**/` take another
            // directory.
            if let Some(retry) = &mut after_star
                && text
                    .get(retry.text)
                    .is_some_and(|&byte| !self.is_separator(byte))
            {
                retry.text += 1;
                let skipped =
                    self.skippable_len(&self.pattern[retry.pattern..], &text[retry.text..]);
                budget.spend(skipped / 4)?;
                retry.text += skipped;
                at = *retry;
            } else if let Some(retry) = &mut after_directories {
                let remaining = &text[retry.text..];
                let slash = memchr::memchr(b'/', remaining);
                budget.spend(slash.unwrap_or(remaining.len()) / 16)?;
                let Some(slash) = slash else { return Ok(false) };
                retry.text += slash + 1;
                at = *retry;
                after_star = None;
            } else {
                return Ok(false);
            }
        }
    }

    /// How many bytes of `text` a `*` must take before `pattern`, which follows it, can match.
    fn skippable_len(&self, pattern: &[u8], text: &[u8]) -> usize {
        let wanted = match pattern.first() {
            Some(b'?' | b'[' | b'\\') => return 0,
            first => first.map(|&byte| self.fold_case(byte)),
        };
        text.iter()
            .position(|&byte| Some(self.fold_case(byte)) == wanted || self.is_separator(byte))
            .unwrap_or(text.len())
    }

    /// Compares the literal end of the pattern with the end of `text`. Most patterns are like
    /// `*.c`, so this rejects most names at once.
    fn suffix_may_match(&self, text: &[u8], budget: &mut Budget) -> Result<bool> {
        for (&wanted, &byte) in self.pattern.iter().rev().zip(text.iter().rev()) {
            budget.spend(1)?;
            if matches!(wanted, b'*' | b'?' | b']' | b'\\' | b'/') {
                break;
            }
            if self.fold_case(wanted) != self.fold_case(byte) {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// If the first element of `pattern` matches `byte`, returns the length of that element.
    #[inline]
    fn match_byte(&self, pattern: &[u8], byte: u8, budget: &mut Budget) -> Result<Option<usize>> {
        let byte = self.fold_case(byte);
        Ok(match *pattern {
            [] | [b'\\'] => None,
            [b'?' | b'[', ..] if self.is_separator(byte) => None,
            [b'?', ..] => Some(1),
            [b'[', ..] => {
                let class = class::test(pattern, byte, self.ignore_case);
                budget.spend(class.map_or(pattern.len(), |class| class.len))?;
                match class {
                    Some(class) if class.matches => Some(class.len),
                    _ => None,
                }
            }
            // As in git, an escaped capital keeps its case.
            [b'\\', wanted, ..] if wanted == byte => Some(2),
            [b'\\', ..] => None,
            [wanted, ..] if self.fold_case(wanted) == byte => Some(1),
            _ => None,
        })
    }

    #[inline]
    fn is_separator(&self, byte: u8) -> bool {
        self.is_path && byte == b'/'
    }

    #[inline]
    fn fold_case(&self, byte: u8) -> u8 {
        if self.ignore_case {
            byte.to_ascii_lowercase()
        } else {
            byte
        }
    }
}

#[cfg(test)]
mod tests {
    use gix_glob::wildmatch::Mode;
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig::with_cases(20_000))]

        #[test]
        fn the_result_agrees_with_a_backtracking_matcher(
            pattern in r"(a|b|/|\*|\*\*|\*\*/|\?|\\/|\\a|\[ab\]|\[!a\]|\[\[:alpha:\]\]){0,7}",
            text in "[ab/]{0,8}",
        ) {
            let pattern = pattern.as_bytes();
            for (glob, mode) in [
                (Glob::for_paths(pattern, false), Mode::NO_MATCH_SLASH_LITERAL),
                (Glob::for_text(pattern, false), Mode::empty()),
            ] {
                // gix-glob treats the slash of `**\/` as optional, and git does not.
                if !pattern.windows(4).any(|window| window == br"**\/") {
                    let expected = gix_glob::wildmatch(pattern.into(), text.as_str().into(), mode);
                    prop_assert_eq!(glob.matches(text.as_bytes(), &mut Budget::default()).unwrap(), expected);
                }
            }
        }
    }

    #[test]
    fn a_match_takes_no_more_steps_than_the_product_of_the_lengths() {
        let text = "aaaaaaaa/".repeat(40) + "a";
        for (element, count) in [
            ("**/", 200),
            ("**/*a*/", 30),
            ("*a", 100),
            ("*[a]", 100),
            ("**/?*/", 30),
            ("[[:", 200),
        ] {
            let pattern = element.repeat(count) + "x?";
            for glob in [
                Glob::for_paths(pattern.as_bytes(), false),
                Glob::for_text(pattern.as_bytes(), true),
            ] {
                let mut budget = Budget::of((pattern.len() * text.len()) as u64);
                assert!(
                    !glob.matches(text.as_bytes(), &mut budget).unwrap(),
                    "{element}"
                );
            }
        }
    }

    #[test]
    fn any_number_of_stars_can_match() {
        assert!(glob_matches(
            "*a".repeat(500).as_bytes(),
            "ba".repeat(500).as_bytes(),
            false
        ));
    }
}
