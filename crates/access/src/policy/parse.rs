//! Parses a policy file, which has git's config syntax.
//!
//! Anything that is not understood is an error, because it may have been meant to deny access.

use std::borrow::Cow;
use std::path::{Path, PathBuf};

use bstr::ByteSlice;
use foldhash::HashMap;
use packwire_core::config::Entry;
use packwire_core::text::{self, Quoted};

use super::{ANYONE, Action, NAMED_USERS, Policy, PolicyRule, group_key, is_group, names};

const BUILT_IN_GROUPS: [&[u8]; 2] = [ANYONE, NAMED_USERS];

/// What is wrong with a policy file, and where.
#[derive(Debug)]
pub(super) struct PolicyError {
    /// Counted from 1. An error in the file as a whole is put on line 1.
    pub(super) line: usize,
    pub(super) problem: String,
}

impl PolicyError {
    fn new(line: usize, problem: impl Into<String>) -> Self {
        Self {
            line,
            problem: problem.into(),
        }
    }
}

/// Parses `text`. The path `file` is kept only for messages.
pub(super) fn parse(file: &Path, text: &[u8]) -> Result<Policy, PolicyError> {
    let text = as_utf8(text);
    // Such a file would be read as one line, and a comment in it would hide every later rule.
    if text.trim_ascii_end().contains(&b'\r') && !text.contains(&b'\n') {
        return Err(PolicyError::new(
            1,
            "its lines end with CR alone; save it with LF",
        ));
    }
    let sections = Entry::parse_sections(&text)
        .map_err(|line| PolicyError::new(line, "this is not git's config syntax"))?;

    let mut builder = PolicyBuilder::default();
    for section in &sections {
        builder.section_start = builder.rules.len();
        for (line, entry) in section {
            if let Err(problem) = builder.add_entry(*line, entry) {
                return Err(PolicyError::new(*line, problem));
            }
        }
    }
    builder.finish(file)
}

/// Converts a file that starts with a UTF-16 byte order mark, as some Windows editors save it.
fn as_utf8(file: &[u8]) -> Cow<'_, [u8]> {
    match file {
        [0xff, 0xfe, rest @ ..] => utf16_to_utf8(rest, u16::from_le_bytes).into(),
        [0xfe, 0xff, rest @ ..] => utf16_to_utf8(rest, u16::from_be_bytes).into(),
        _ => file.into(),
    }
}

fn utf16_to_utf8(bytes: &[u8], decode_unit: fn([u8; 2]) -> u16) -> Vec<u8> {
    let (pairs, _odd_byte) = bytes.as_chunks();
    let units: Vec<u16> = pairs.iter().copied().map(decode_unit).collect();
    String::from_utf16_lossy(&units).into_bytes()
}

#[derive(Default)]
struct PolicyBuilder {
    root: Option<PathBuf>,
    written_root: PathBuf,
    groups: HashMap<Vec<u8>, Vec<Vec<u8>>>,
    rules: Vec<PolicyRule>,
    /// The index in `rules` of the current section's first rule.
    section_start: usize,
    /// Each use of a group, with its line. They are checked last, as a group may be defined later.
    group_uses: Vec<(usize, Vec<u8>)>,
}

impl PolicyBuilder {
    fn add_entry(&mut self, line: usize, entry: &Entry) -> Result<(), String> {
        let value = entry.string().map_err(|error| error.to_string())?;
        if entry.key() == b"policy.root" {
            return self.set_root(value);
        }

        let list = self.parse_list(line, value);
        if let Some((name, b"member")) = entry.within("group") {
            return self.add_members(name, list);
        }

        let unknown = || format!("unknown setting {}", Quoted(entry.key()));
        if let Some((repository_pattern, key)) = entry.within("repository") {
            let action = Action::parse(key, false).ok_or_else(unknown)?;
            self.add_rule(line, repository_pattern, None, action, list);
            return Ok(());
        }
        if let Some((patterns, key)) = entry.within("ref") {
            let Some(colon) = patterns.rfind(":refs/") else {
                return Err("write the section as [ref \"REPOSITORIES:refs/...\"]".into());
            };
            let repository_pattern = &patterns[..colon];
            let ref_pattern = &patterns[colon + 1..];
            let action = Action::parse(key, true).ok_or_else(unknown)?;
            self.add_rule(line, repository_pattern, Some(ref_pattern), action, list);
            return Ok(());
        }
        Err(unknown())
    }

    fn set_root(&mut self, value: &[u8]) -> Result<(), String> {
        let written_root = text::as_path(value);
        if !written_root.is_absolute() {
            return Err("root must be an absolute path".into());
        }
        let root = written_root
            .canonicalize()
            .map_err(|error| format!("cannot use the root {}: {error}", Quoted(value)))?;

        self.root = Some(root);
        self.written_root = written_root.to_owned();
        Ok(())
    }

    /// Splits a list of users and groups at spaces and commas, and notes the groups that it uses.
    fn parse_list(&mut self, line: usize, value: &[u8]) -> Vec<Vec<u8>> {
        let mut list = Vec::new();
        for word in value.split(|byte| byte.is_ascii_whitespace() || *byte == b',') {
            if is_group(word) {
                let group = word.to_ascii_lowercase();
                self.group_uses.push((line, group.clone()));
                list.push(group);
            } else if !word.is_empty() {
                list.push(word.to_vec());
            }
        }
        list
    }

    fn add_members(&mut self, group_name: &[u8], members: Vec<Vec<u8>>) -> Result<(), String> {
        let group = group_key(group_name);
        if BUILT_IN_GROUPS.contains(&&group[..]) {
            return Err(format!("the group {} is built in", Quoted(&group)));
        }
        self.groups.entry(group).or_default().extend(members);
        Ok(())
    }

    /// Within a section, lines for the same action add up to one rule. A later section makes a new
    /// rule, which overrides the earlier one even if both have the same header.
    fn add_rule(
        &mut self,
        line: usize,
        repository_pattern: &[u8],
        ref_pattern: Option<&[u8]>,
        action: Action,
        allowed: Vec<Vec<u8>>,
    ) {
        let section_rules = &mut self.rules[self.section_start..];
        if let Some(rule) = section_rules.iter_mut().find(|rule| rule.action == action) {
            rule.allowed.extend(allowed);
            return;
        }
        self.rules.push(PolicyRule {
            line,
            repository_pattern: names::without_git_suffix(repository_pattern).to_vec(),
            ref_pattern: ref_pattern.map(<[u8]>::to_vec),
            action,
            allowed,
        });
    }

    fn finish(self, file: &Path) -> Result<Policy, PolicyError> {
        for (line, group) in &self.group_uses {
            if !self.groups.contains_key(group) && !BUILT_IN_GROUPS.contains(&&group[..]) {
                let problem = format!("there is no group {}", Quoted(group));
                return Err(PolicyError::new(*line, problem));
            }
        }
        let Some(root) = self.root else {
            let problem = "[policy] needs root, the folder of the repositories";
            return Err(PolicyError::new(1, problem));
        };

        Ok(Policy {
            file: file.to_owned(),
            root,
            written_root: self.written_root,
            groups: self.groups,
            rules: self.rules,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn anything_unknown_is_an_error_on_its_line() {
        let cases = [
            ("", 1, "needs root"),
            ("[policy]\nroot = srv", 2, "absolute path"),
            ("[policy]\nroot = /dev/null/a", 2, "cannot use the root"),
            ("[policy]\nroot = /\nowner = ann", 3, "unknown setting"),
            ("[policy]\nroot = /\n[repository \"a\"", 3, "config syntax"),
            ("# A note\r[policy]\rroot = /\r", 1, "CR alone"),
            ("[include]\npath = other", 2, "unknown setting"),
            ("[repository]\nread = ann", 2, "unknown setting"),
            ("[repository \"a\"]\nread", 2, "repository.a.read"),
            ("[repository \"a\"]\nforce = ann", 2, "unknown setting"),
            ("[repository \"a\"]\nread = @team", 2, "no group '@team'"),
            ("[ref \"a:refs/**\"]\nread = ann", 2, "unknown setting"),
            ("[ref \"refs/**\"]\nforce = ann", 2, "write the section as"),
            ("[ref \"a:main\"]\nforce = ann", 2, "write the section as"),
            ("[group \"a\"]\nmembers = ann", 2, "unknown setting"),
            ("[group \"Users\"]\nmember = ann", 2, "built in"),
        ];
        for (text, line, problem) in cases {
            let error = parse(Path::new("policy"), text.as_bytes()).unwrap_err();
            assert_eq!(error.line, line, "{text}");
            assert!(error.problem.contains(problem), "{text}: {error:?}");
        }
    }

    #[test]
    fn case_is_ignored_except_in_user_names_and_patterns() {
        let sections =
            "[REF \"/Team/*.git:refs/heads/Main\"]\nForce = Ann,@Users\tbob\nforce = eve";
        let policy = Policy::for_test(Path::new("/"), sections);

        let [rule] = &policy.rules[..] else {
            panic!("{policy:?}");
        };
        assert_eq!(rule.line, 3);
        assert_eq!(rule.repository_pattern, b"Team/*");
        assert_eq!(rule.ref_pattern, Some("refs/heads/Main".into()));
        assert_eq!(rule.action.key(), "force");
        assert_eq!(rule.allowed, ["Ann", "@users", "bob", "eve"].map(Vec::from));
    }

    #[test]
    fn utf16_is_read_in_both_byte_orders() {
        for file in [
            &b"a\xc3\xa9"[..],
            b"\xff\xfea\0\xe9\0",
            b"\xfe\xff\0a\0\xe9",
        ] {
            assert_eq!(as_utf8(file), "aé".as_bytes());
        }
    }
}
