//! Finds rules that are well formed but can never have an effect.
//!
//! A server still loads such a policy, so that an upgrade does not lock users out. Only
//! `packwire-policy` fails on it.
//!
//! A pattern is tested through one example: the name that results from putting a harmless letter
//! for each wildcard. If that name is invalid, so is every other name that the pattern matches.

use std::os::unix::ffi::OsStrExt;

use bstr::ByteSlice;
use foldhash::HashSet;
use packwire_core::refs;
use packwire_core::text::{self, Quoted};
use packwire_receive_pack::RefChange;

use super::warnings::matches_any_name;
use super::{Action, Policy, PolicyRule, USER_PLACEHOLDER};
use crate::{check, paths};

impl Policy {
    /// A sentence for each error, starting with the file and, for a rule, its line.
    pub(crate) fn faults(&self) -> Vec<String> {
        let file = self.file.display();
        let mut faults = Vec::new();
        if let Err(error) = check::enterable_directory(&self.root) {
            faults.push(format!(
                "{file}: cannot use the root {:?}: {error}",
                self.root
            ));
        }
        if !self.lets_anyone(Action::Read) {
            faults.push(format!(
                "{file}: no rule lets anyone read, so every request is refused"
            ));
        }
        for rule in &self.rules {
            if let Some((pattern, problem)) = self.dead_pattern(rule) {
                faults.push(format!(
                    "{file}:{}: {} can never match: {problem}",
                    rule.line,
                    Quoted(pattern)
                ));
            }
        }
        faults
    }

    /// Whether some rule for `action` that no later rule overrides has a user in its list.
    pub(crate) fn lets_anyone(&self, action: Action) -> bool {
        let mut later_patterns = HashSet::default();
        for rule in self.rules.iter().rev() {
            if rule.action != action {
                continue;
            }
            let is_last_with_pattern = later_patterns.insert(&rule.repository_pattern);
            if is_last_with_pattern && self.names_a_user(&rule.allowed) {
                return true;
            }
            // This pattern matches every repository, so it overrides all earlier rules.
            if rule.repository_pattern == b"**" {
                break;
            }
        }
        false
    }

    /// False if `list` holds nothing but groups without members.
    fn names_a_user(&self, list: &[Vec<u8>]) -> bool {
        let mut pending = Vec::from_iter(list);
        let mut seen = HashSet::default();
        while let Some(word) = pending.pop() {
            // A word that is not in `groups` is a user or a built-in group.
            let Some(members) = self.groups.get(word) else {
                return true;
            };
            if seen.insert(word) {
                pending.extend(members);
            }
        }
        false
    }

    /// The pattern of `rule` that can never match, and the reason.
    fn dead_pattern<'r>(&self, rule: &'r PolicyRule) -> Option<(&'r [u8], &'static str)> {
        if let Some(problem) = self.repository_problem(&rule.repository_pattern) {
            return Some((&rule.repository_pattern, problem));
        }
        if let Some(pattern) = &rule.ref_pattern
            && let Some(problem) = ref_problem(pattern, rule.action)
        {
            return Some((pattern, problem));
        }
        None
    }

    fn repository_problem(&self, pattern: &[u8]) -> Option<&'static str> {
        if let Some(problem) = syntax_problem(pattern) {
            return Some(problem);
        }
        let name = example_name(pattern)?;
        if name.is_empty() || name.starts_with(b"/") || paths::has_unsafe_components(&name) {
            return Some("a name is a plain path, without empty, . or .. steps");
        }
        if is_unlikely_name(&name) && !matches_any_name(pattern, &self.existing_names(&[])) {
            return Some(
                "no repository has such a name, and no push can create one; a pattern is a single glob",
            );
        }

        // A name that starts with the root's own path or with `~` is possible. So it counts as a
        // mistake only if there is no such directory below the root.
        let prefixes = [
            self.root.as_os_str().as_bytes(),
            self.written_root.as_os_str().as_bytes(),
            b"~",
        ];
        for prefix in prefixes {
            let prefix = text::as_path(prefix.strip_prefix(b"/").unwrap_or(prefix));
            if text::as_path(&name).starts_with(prefix) && !self.root.join(prefix).exists() {
                return Some("a name starts below the root");
            }
        }
        None
    }
}

/// Whether `name` has characters that come from a regular expression, a list or a refspec, or
/// invisible ones that come from pasting text.
fn is_unlikely_name(name: &[u8]) -> bool {
    let is_invisible = |letter: char| {
        matches!(
            letter,
            '\u{a0}' | '\u{200b}'..='\u{200f}' | '\u{2060}' | '\u{feff}'
        )
    };
    name.trim_ascii() != name
        || name.find_byteset("^$(){}|,:").is_some()
        || name.chars().any(is_invisible)
}

fn ref_problem(pattern: &[u8], action: Action) -> Option<&'static str> {
    if let Some(problem) = syntax_problem(pattern) {
        return Some(problem);
    }
    let name = example_name(pattern)?;
    if !refs::is_valid_name(&name) {
        return Some("no ref can have such a name; a pattern is a glob, not a regular expression");
    }

    // A push can delete a ref such as `refs/stash`, but can neither create nor update one.
    let is_one_level = name.iter().filter(|&&byte| byte == b'/').count() < 2;
    let is_directory = matches!(&name[..], b"refs/heads" | b"refs/tags");
    if is_directory || (is_one_level && action != Action::Ref(RefChange::Delete)) {
        return Some("it stops short of a branch or tag; end it with /** for all that is below");
    }
    None
}

/// The mistakes that a repository pattern and a ref pattern can both have.
fn syntax_problem(pattern: &[u8]) -> Option<&'static str> {
    if pattern.ends_with(b"/") {
        return Some("no name ends with a slash; end it with /** for all that is below");
    }
    if example_name(pattern).is_none() {
        return Some("it has an unfinished or empty [set], or ends with a backslash");
    }
    None
}

/// The most ordinary name that `pattern` matches. `None` if it matches none at all.
fn example_name(pattern: &[u8]) -> Option<Vec<u8>> {
    let pattern = pattern.replace(USER_PLACEHOLDER, "x");
    let mut name = Vec::new();
    let mut rest = &pattern[..];
    loop {
        rest = match rest {
            [] => return Some(name),
            [b'\\'] => return None,
            [b'\\', literal, after @ ..] => {
                name.push(*literal);
                after
            }
            [b'*', ..] => {
                let stars = rest.iter().take_while(|&&byte| byte == b'*').count();
                let after = &rest[stars..];
                let is_whole_component =
                    matches!(name[..], [] | [.., b'/']) && matches!(after, [] | [b'/', ..]);
                let crosses_slashes = is_whole_component && stars >= 2;
                name.extend_from_slice(if crosses_slashes { b"x/x" } else { b"x" });
                after
            }
            [b'?', after @ ..] => {
                name.push(b'x');
                after
            }
            [b'[', ..] => {
                let (member, len) = member_of_bracket_expression(rest)?;
                name.push(member);
                &rest[len..]
            }
            [literal, after @ ..] => {
                name.push(*literal);
                after
            }
        };
    }
}

/// A byte that the `[...]` at the start of `pattern` matches, and the length of that expression.
///
/// Each possible end is tried on the glob matcher, so that its grammar is not repeated here.
fn member_of_bracket_expression(pattern: &[u8]) -> Option<(u8, usize)> {
    let harmless = (0..=u8::MAX)
        .filter(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(byte) || !byte.is_ascii());
    let candidates: Vec<u8> = harmless.chain(b' '..=b'~').collect();
    for end in pattern.find_iter("]") {
        let set = &pattern[..=end];
        if let Some(&member) = candidates
            .iter()
            .find(|&&byte| text::glob_matches(set, &[byte], false))
        {
            return Some((member, set.len()));
        }
    }
    None
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_ref_pattern_is_dead_only_if_no_pushed_name_fits_it() {
        let problem =
            |pattern: &str| ref_problem(pattern.as_bytes(), Action::Ref(RefChange::Force));
        let live = [
            "refs/**",
            "refs/*/*",
            "refs/**/main",
            "refs/heads/%u/**",
            "refs/tags/v[0-9].*",
            "refs/tags/v[[:digit:]]?",
            "refs/heads/[]a]",
            "refs/heads/[!a-z]*",
            "refs/heads/[.x]y",
        ];
        for pattern in live {
            assert_eq!(problem(pattern), None, "{pattern}");
        }
        let dead = [
            "refs/*",
            "refs/tags",
            "refs/heads/release/",
            "refs/heads/release/.*",
            "refs/heads//main",
            "refs/heads/main ",
            "refs/heads/*.lock",
            "refs/heads/[^/]+/^x",
            "refs/heads/[a-z",
            "refs/heads/a\\",
            "refs/heads/a\\*",
            "refs/heads/a refs/heads/b",
        ];
        for pattern in dead {
            assert!(problem(pattern).is_some(), "{pattern}");
        }
        assert_eq!(
            ref_problem(b"refs/stash", Action::Ref(RefChange::Delete)),
            None
        );
    }
}
