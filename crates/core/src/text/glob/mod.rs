//! git's globs, for patterns and names that a peer chooses.
//!
//! One match takes at most about as many steps as the pattern's length times the name's, and no
//! memory. All the matches of a request draw on one [`Budget`], which bounds their sum.

mod budget;
mod class;
mod fragments;
mod list;

pub use budget::Budget;
pub use list::PatternList;

use crate::error::Result;

/// A pattern with `*`, `?`, `[...]` and `\`. One that is malformed matches nothing.
#[derive(Clone, Copy)]
pub struct Glob<'p> {
    pattern: &'p [u8],
    /// A slash is matched only by a slash, or by a `**` that stands between slashes.
    is_path: bool,
    ignore_case: bool,
}

/// How far a match has come in the pattern and in the text.
#[derive(Clone, Copy)]
struct Place {
    pattern: usize,
    text: usize,
}

impl<'p> Glob<'p> {
    /// Only `**` crosses a slash.
    pub fn for_paths(pattern: &'p [u8], ignore_case: bool) -> Self {
        Self {
            pattern,
            is_path: true,
            ignore_case,
        }
    }

    /// A slash is a byte like any other.
    pub fn for_text(pattern: &'p [u8], ignore_case: bool) -> Self {
        Self {
            pattern,
            is_path: false,
            ignore_case,
        }
    }

    /// The length of the pattern's start that stands only for itself.
    pub fn literal_len(pattern: &[u8]) -> usize {
        pattern
            .iter()
            .position(|byte| b"*?[\\".contains(byte))
            .unwrap_or(pattern.len())
    }

    /// Fails only if the budget runs out.
    ///
    /// After a mismatch only the latest `*` and the latest `**` are given more of the text. Whatever
    /// an earlier one could have taken, the latest can take as well, so no match is missed.
    pub fn matches(&self, text: &[u8], budget: &mut Budget) -> Result<bool> {
        if !self.ending_fits(text, budget)? {
            return Ok(false);
        }
        let mut at = Place {
            pattern: 0,
            text: 0,
        };
        let mut after_star = None;
        let mut after_directories = None;
        loop {
            budget.spend(1)?;
            let rest = &self.pattern[at.pattern..];
            if rest.first() == Some(&b'*') {
                let stars = rest.iter().take_while(|&&byte| byte == b'*').count();
                budget.spend(stars)?;
                let starts_name = at.pattern == 0 || self.pattern[at.pattern - 1] == b'/';
                let may_cross = self.is_path && stars > 1 && starts_name;
                at.pattern += stars;
                match &rest[stars..] {
                    [] if may_cross || !self.is_path => return Ok(true),
                    [b'/', ..] if may_cross => {
                        at.pattern += 1;
                        after_directories = Some(at);
                        continue;
                    }
                    // With an escaped slash it stands for at least one directory, so one is taken below.
                    [b'\\', b'/', ..] if may_cross => {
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
                    if self.separates(byte) {
                        after_star = None;
                    }
                    continue;
                }
            } else if rest.is_empty() {
                return Ok(true);
            }

            if let Some(place) = &mut after_star
                && text
                    .get(place.text)
                    .is_some_and(|&byte| !self.separates(byte))
            {
                place.text += 1;
                let skipped =
                    self.skippable_len(&self.pattern[place.pattern..], &text[place.text..]);
                budget.spend(skipped / 4)?;
                place.text += skipped;
                at = *place;
            } else if let Some(place) = &mut after_directories {
                let untaken = &text[place.text..];
                let slash = memchr::memchr(b'/', untaken);
                budget.spend(slash.unwrap_or(untaken.len()) / 16)?;
                let Some(slash) = slash else { return Ok(false) };
                place.text += slash + 1;
                at = *place;
                after_star = None;
            } else {
                return Ok(false);
            }
        }
    }

    /// How much of `text` a `*` has to take before the `pattern` that follows it has a chance.
    fn skippable_len(&self, pattern: &[u8], text: &[u8]) -> usize {
        let wanted = match pattern.first() {
            Some(b'?' | b'[' | b'\\') => return 0,
            first => first.map(|&byte| self.fold(byte)),
        };
        text.iter()
            .position(|&byte| Some(self.fold(byte)) == wanted || self.separates(byte))
            .unwrap_or(text.len())
    }

    /// Most patterns are like `*.c`, and most names fail them by their last bytes.
    fn ending_fits(&self, text: &[u8], budget: &mut Budget) -> Result<bool> {
        for (&wanted, &byte) in self.pattern.iter().rev().zip(text.iter().rev()) {
            budget.spend(1)?;
            if matches!(wanted, b'*' | b'?' | b']' | b'\\' | b'/') {
                break;
            }
            if self.fold(wanted) != self.fold(byte) {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// The length of the first element of `pattern`, if that matches `byte`.
    #[inline]
    fn match_byte(&self, pattern: &[u8], byte: u8, budget: &mut Budget) -> Result<Option<usize>> {
        let byte = self.fold(byte);
        Ok(match *pattern {
            [] | [b'\\'] => None,
            [b'?' | b'[', ..] if self.separates(byte) => None,
            [b'?', ..] => Some(1),
            [b'[', ..] => {
                let class = class::test(pattern, byte, self.ignore_case);
                budget.spend(class.map_or(pattern.len(), |class| class.len))?;
                class.filter(|class| class.has_byte).map(|class| class.len)
            }
            // As in git, an escaped capital keeps its case.
            [b'\\', wanted, ..] => (wanted == byte).then_some(2),
            [wanted, ..] => (self.fold(wanted) == byte).then_some(1),
        })
    }

    #[inline]
    fn separates(&self, byte: u8) -> bool {
        self.is_path && byte == b'/'
    }

    #[inline]
    fn fold(&self, byte: u8) -> u8 {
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
        fn it_agrees_with_a_matcher_that_tries_everything(
            pattern in r"(a|b|/|\*|\*\*|\*\*/|\?|\\/|\\a|\[ab\]|\[!a\]|\[\[:alpha:\]\]){0,7}",
            text in "[ab/]{0,8}",
        ) {
            let pattern = pattern.as_bytes();
            for (glob, mode) in [
                (Glob::for_paths(pattern, false), Mode::NO_MATCH_SLASH_LITERAL),
                (Glob::for_text(pattern, false), Mode::empty()),
            ] {
                // That matcher takes the slash of `**\/` for optional, and git does not.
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
        assert!(crate::text::glob_matches(
            "*a".repeat(500).as_bytes(),
            "ba".repeat(500).as_bytes(),
            false
        ));
    }
}
