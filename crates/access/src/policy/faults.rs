//! Rules that are well formed but can have no effect.
//!
//! A server still loads such a policy, as earlier releases did. `packwire-policy` fails on it.
//!
//! A pattern is tried on an example: the name that it gives with a harmless letter for each wildcard.
//! Wildcards filled in any other way cannot mend what is wrong with that name.

use std::os::unix::ffi::OsStrExt;

use bstr::ByteSlice;
use foldhash::HashSet;
use packwire_core::refs;
use packwire_core::text::{self, Quoted};
use packwire_receive_pack::RefChange;

use super::{Action, Policy, Rule};
use crate::{check, paths};

impl Policy {
    /// A sentence for each, which starts with its place in the file.
    pub(crate) fn faults(&self) -> Vec<String> {
        let file = self.file.display();
        let mut faults = Vec::new();
        if let Err(error) = check::enterable(&self.root) {
            faults.push(format!(
                "{file}: cannot use the root {:?}: {error}",
                self.root
            ));
        }
        if !self.lets_anyone_read() {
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

    fn lets_anyone_read(&self) -> bool {
        let mut replaced = HashSet::default();
        for rule in self
            .rules
            .iter()
            .rev()
            .filter(|rule| rule.action == Action::Read)
        {
            if replaced.insert(&rule.repositories) && self.names_a_user(&rule.allowed) {
                return true;
            }
            if rule.repositories == b"**" {
                break;
            }
        }
        false
    }

    /// False if `listed` holds nothing but groups without members.
    fn names_a_user(&self, listed: &[Vec<u8>]) -> bool {
        let mut pending = Vec::from_iter(listed);
        let mut seen = HashSet::default();
        while let Some(word) = pending.pop() {
            // Users and the built-in groups are not in there.
            let Some(members) = self.groups.get(word) else {
                return true;
            };
            if seen.insert(word) {
                pending.extend(members);
            }
        }
        false
    }

    fn dead_pattern<'r>(&self, rule: &'r Rule) -> Option<(&'r [u8], &'static str)> {
        if let Some(problem) = self.repository_problem(&rule.repositories) {
            return Some((&rule.repositories, problem));
        }
        let refs = rule.refs.as_deref()?;
        Some((refs, ref_problem(refs, rule.action)?))
    }

    fn repository_problem(&self, pattern: &[u8]) -> Option<&'static str> {
        if let Some(problem) = shape_problem(pattern) {
            return Some(problem);
        }
        let name = example(pattern)?;
        if name.is_empty() || name.starts_with(b"/") || paths::has_odd_steps(&name) {
            return Some("a name is a plain path, without empty, . or .. steps");
        }
        if is_unlikely_name(&name) && !self.matches_any(pattern, &self.existing(&[])) {
            return Some(
                "no repository has such a name, and no push can create one; a pattern is a single glob",
            );
        }
        // Such a name is possible, so it counts as a mistake only if there is no such directory.
        let is_mistaken_start = |start: &[u8]| {
            let start = text::as_path(start.strip_prefix(b"/").unwrap_or(start));
            text::as_path(&name).starts_with(start) && !self.root.join(start).exists()
        };
        let starts = [
            self.root.as_os_str().as_bytes(),
            self.written_root.as_os_str().as_bytes(),
            b"~",
        ];
        starts
            .into_iter()
            .any(is_mistaken_start)
            .then_some("a name starts below the root")
    }
}

/// Whether it has what a regular expression, a list, a refspec or a careless paste leaves in a pattern.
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
    if let Some(problem) = shape_problem(pattern) {
        return Some(problem);
    }
    let name = example(pattern)?;
    if !refs::is_valid_name(&name) {
        return Some("no ref can have such a name; a pattern is a glob, not a regular expression");
    }
    // A push can delete a ref such as `refs/stash`, but can neither make nor move one.
    let is_one_level = name.iter().filter(|&&byte| byte == b'/').count() < 2;
    let is_directory = matches!(&name[..], b"refs/heads" | b"refs/tags");
    if is_directory || is_one_level && action != Action::Ref(RefChange::Delete) {
        return Some("it stops short of a branch or tag; end it with /** for all that is below");
    }
    None
}

fn shape_problem(pattern: &[u8]) -> Option<&'static str> {
    if pattern.ends_with(b"/") {
        return Some("no name ends with a slash; end it with /** for all that is below");
    }
    if example(pattern).is_none() {
        return Some("it has an unfinished or empty [set], or ends with a backslash");
    }
    None
}

/// The most ordinary name that `pattern` matches. `None` if it matches none at all.
fn example(pattern: &[u8]) -> Option<Vec<u8>> {
    let pattern = pattern.replace("%u", "x");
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
                let after = &rest[rest.iter().take_while(|&&byte| byte == b'*').count()..];
                let is_whole_step =
                    matches!(name[..], [] | [.., b'/']) && matches!(after, [] | [b'/', ..]);
                let crosses_slashes = is_whole_step && rest.starts_with(b"**");
                name.extend_from_slice(if crosses_slashes { b"x/x" } else { b"x" });
                after
            }
            [b'?', after @ ..] => {
                name.push(b'x');
                after
            }
            [b'[', ..] => {
                let (member, len) = member_of_set(rest)?;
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

/// A byte that the set at the start of `pattern` matches, and the set's length. The matcher itself
/// is asked, so that there is one grammar of sets.
fn member_of_set(pattern: &[u8]) -> Option<(u8, usize)> {
    let harmless = (0..=u8::MAX)
        .filter(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(byte) || *byte > 127);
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
