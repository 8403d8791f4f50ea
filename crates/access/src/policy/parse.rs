//! Reading a policy. Anything that is not understood is an error, since it may have been meant to deny.

use std::borrow::Cow;
use std::path::{Path, PathBuf};

use bstr::ByteSlice;
use foldhash::HashMap;
use packwire_core::config::Entry;
use packwire_core::text::{self, Quoted};

use super::{Action, Policy, Rule, names};

const BUILT_IN_GROUPS: [&[u8]; 2] = [b"@anyone", b"@users"];

#[derive(Default)]
struct Draft {
    root: Option<PathBuf>,
    written_root: PathBuf,
    groups: HashMap<Vec<u8>, Vec<Vec<u8>>>,
    rules: Vec<Rule>,
    /// Where the rules of the section that is being read start.
    section_start: usize,
    /// The groups that lines refer to.
    mentions: Vec<(usize, Vec<u8>)>,
}

/// The error is a line's number, and what is wrong with it.
pub(super) fn parse(file: &Path, text: &[u8]) -> Result<Policy, (usize, String)> {
    let text = as_utf8(text);
    if text.trim_ascii_end().contains(&b'\r') && !text.contains(&b'\n') {
        return Err((1, "its lines end with CR alone; save it with LF".to_owned()));
    }
    let sections = Entry::parse_sections(&text)
        .map_err(|line| (line, "this is not git's config syntax".to_owned()))?;
    let mut draft = Draft::default();
    for section in &sections {
        draft.section_start = draft.rules.len();
        for (line, entry) in section {
            draft
                .take(*line, entry)
                .map_err(|problem| (*line, problem))?;
        }
    }
    let Draft {
        root,
        written_root,
        groups,
        rules,
        mentions,
        ..
    } = draft;
    if let Some((line, name)) = mentions
        .iter()
        .find(|(_, name)| !groups.contains_key(name) && !BUILT_IN_GROUPS.contains(&&name[..]))
    {
        return Err((*line, format!("there is no group {}", Quoted(name))));
    }
    Ok(Policy {
        root: root.ok_or((
            1,
            "[policy] needs root, the folder of the repositories".to_owned(),
        ))?,
        written_root,
        file: file.to_owned(),
        groups,
        rules,
    })
}

/// Some Windows editors save as UTF-16.
fn as_utf8(file: &[u8]) -> Cow<'_, [u8]> {
    let (unit, rest): (fn([u8; 2]) -> u16, _) = match file {
        [0xff, 0xfe, rest @ ..] => (u16::from_le_bytes, rest),
        [0xfe, 0xff, rest @ ..] => (u16::from_be_bytes, rest),
        _ => return file.into(),
    };
    String::from_utf16_lossy(
        &rest
            .as_chunks()
            .0
            .iter()
            .copied()
            .map(unit)
            .collect::<Vec<_>>(),
    )
    .into_bytes()
    .into()
}

impl Draft {
    fn take(&mut self, line: usize, entry: &Entry) -> Result<(), String> {
        let value = entry.string().map_err(|error| error.to_string())?;
        let unknown = || format!("unknown setting {}", Quoted(entry.key()));
        if entry.key() == b"policy.root" {
            let root = Some(text::as_path(value))
                .filter(|root| root.is_absolute())
                .ok_or("root must be an absolute path")?;
            self.root = Some(
                root.canonicalize()
                    .map_err(|error| format!("cannot use the root {}: {error}", Quoted(value)))?,
            );
            self.written_root = root.to_owned();
            return Ok(());
        }
        let words = value
            .split(|byte| byte.is_ascii_whitespace() || *byte == b',')
            .filter(|word| !word.is_empty());
        let listed: Vec<_> = words
            .map(|word| {
                if word.starts_with(b"@") {
                    word.to_ascii_lowercase()
                } else {
                    word.to_vec()
                }
            })
            .collect();
        self.mentions.extend(
            listed
                .iter()
                .filter(|word| word.starts_with(b"@"))
                .map(|group| (line, group.clone())),
        );

        let (repositories, refs, key) = match (
            entry.within("group"),
            entry.within("repository"),
            entry.within("ref"),
        ) {
            (Some((name, b"member")), ..) => {
                let name = [b"@", &name.to_ascii_lowercase()[..]].concat();
                if BUILT_IN_GROUPS.contains(&&name[..]) {
                    return Err(format!("the group {} is built in", Quoted(&name)));
                }
                self.groups.entry(name).or_default().extend(listed);
                return Ok(());
            }
            (_, Some((repositories, key)), _) => (repositories, None, key),
            (.., Some((patterns, key))) => match patterns.rfind(":refs/") {
                Some(colon) => (
                    &patterns[..colon],
                    Some(patterns[colon + 1..].to_vec()),
                    key,
                ),
                None => return Err("write the section as [ref \"REPOSITORIES:refs/...\"]".into()),
            },
            _ => return Err(unknown()),
        };
        let action = Action::parse(key, refs.is_some()).ok_or_else(unknown)?;
        let repositories = names::plain(repositories).to_vec();
        // Within a section, lines add up. A later section replaces them, even under the same header.
        match self.rules[self.section_start..]
            .iter_mut()
            .find(|rule| rule.action == action)
        {
            Some(rule) => rule.allowed.extend(listed),
            None => self.rules.push(Rule {
                line,
                repositories,
                refs,
                action,
                allowed: listed,
            }),
        }
        Ok(())
    }
}
