//! Rules that can have an effect, but probably not the one that was meant.

use std::collections::BTreeSet;

use bstr::ByteSlice;
use packwire_core::text::{self, Quoted};

use super::{Action, Policy, Rule};

impl Policy {
    /// A warning for each, which starts with its place in the file. It lists all repositories.
    pub fn doubts(&self) -> Vec<String> {
        let file = self.file.display();
        let existing = self.existing(&[]);
        let mut doubts = Vec::new();
        if existing.is_empty() {
            doubts.push(format!(
                "{file}: there is no repository below the root, {:?}",
                self.root
            ));
        }
        let mut judged = BTreeSet::new();
        for rule in &self.rules {
            let mut problems = Vec::from_iter(
                rule.allowed
                    .iter()
                    .filter_map(|word| self.doubt_about_user(word)),
            );
            if judged.insert((&rule.repositories, &rule.refs)) {
                problems.extend(rule.refs.as_deref().and_then(doubt_about_refs));
                if !existing.is_empty()
                    && !self.is_for_new(rule)
                    && !self.matches_any(&rule.repositories, &existing)
                {
                    problems.push(format!(
                        "{} matches no repository",
                        Quoted(&rule.repositories)
                    ));
                }
            }
            doubts.extend(
                problems
                    .into_iter()
                    .map(|problem| format!("{file}:{}: {problem}", rule.line)),
            );
        }
        doubts
    }

    /// Whether its pattern is one under which users may create repositories.
    fn is_for_new(&self, rule: &Rule) -> bool {
        self.rules
            .iter()
            .any(|other| other.action == Action::Create && other.repositories == rule.repositories)
    }

    /// For any user.
    pub(super) fn matches_any(&self, pattern: &[u8], names: &BTreeSet<Vec<u8>>) -> bool {
        let pattern = pattern.replace("%u", "*");
        names.contains(&pattern)
            || names
                .iter()
                .any(|name| text::glob_matches(&pattern, name, false))
    }

    fn doubt_about_user(&self, word: &[u8]) -> Option<String> {
        let advice = if self
            .groups
            .contains_key(&[b"@", &word.to_ascii_lowercase()[..]].concat())
        {
            "the group is written with @"
        } else if word.find_byteset("*%").is_some() {
            "a list has no patterns, and @users is everyone"
        } else if word.chars().any(char::is_whitespace) {
            "it has a special space in it"
        } else {
            return None;
        };
        Some(format!(
            "{} is taken for one user's name: {advice}",
            Quoted(word)
        ))
    }
}

fn doubt_about_refs(pattern: &[u8]) -> Option<String> {
    let advice = if pattern.find_byteset("$(|{,").is_some() {
        "it is a single glob, in which $ ( | { and a comma stand for themselves"
    } else if pattern.starts_with(b"refs/head/") || pattern.starts_with(b"refs/tag/") {
        "branches are below refs/heads, and tags below refs/tags"
    } else {
        return None;
    };
    Some(format!("check {}: {advice}", Quoted(pattern)))
}
