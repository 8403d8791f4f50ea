//! Finds rules that can have an effect, but probably not the one that the operator meant.
//!
//! `packwire-policy` prints these as warnings. They change no decision.

use std::collections::{BTreeMap, BTreeSet};

use bstr::ByteSlice;
use packwire_core::text::{self, Quoted};

use super::{Action, Policy, PolicyRule, USER_PLACEHOLDER, group_key};

impl Policy {
    /// A warning for each likely mistake, starting with the file and, for a rule, its line. This
    /// lists every repository below the root, so it is not meant to be called for each request.
    pub fn warnings(&self) -> Vec<String> {
        let file = self.file.display();
        let existing = self.existing_names(&[]);
        let mut warnings = Vec::new();
        if existing.is_empty() {
            warnings.push(format!(
                "{file}: there is no repository below the root, {:?}",
                self.root
            ));
        }

        for (name, directories) in self.directories_by_name() {
            if directories.len() > 1 {
                warnings.push(format!(
                    "{file}: {} names more than one repository, and its rules apply to each: {:?}",
                    Quoted(&name),
                    Vec::from_iter(directories)
                ));
            }
        }
        for (group, members) in BTreeMap::from_iter(&self.groups) {
            for word in members {
                // A user may have a group of the same name.
                if group_key(word) != *group
                    && let Some(problem) = self.user_name_warning(word)
                {
                    warnings.push(format!("{file}: in {}, {problem}", Quoted(group)));
                }
            }
        }

        let mut checked_headers = BTreeSet::new();
        for rule in &self.rules {
            let mut add = |problem| warnings.push(format!("{file}:{}: {problem}", rule.line));
            for word in &rule.allowed {
                if let Some(problem) = self.user_name_warning(word) {
                    add(problem);
                }
            }

            // Several rules can have the same patterns. Warn about those only once.
            if !checked_headers.insert((&rule.repository_pattern, &rule.ref_pattern)) {
                continue;
            }
            if let Some(pattern) = &rule.ref_pattern
                && let Some(problem) = ref_pattern_warning(pattern)
            {
                add(problem);
            }
            if !existing.is_empty()
                && !self.has_create_rule_for(rule)
                && !matches_any_name(&rule.repository_pattern, &existing)
            {
                let pattern = Quoted(&rule.repository_pattern);
                add(format!("{pattern} matches no repository"));
            }
        }
        warnings
    }

    /// The former name of [`warnings`](Self::warnings).
    #[deprecated(note = "renamed to `warnings`")]
    pub fn doubts(&self) -> Vec<String> {
        self.warnings()
    }

    /// Whether a `create` rule has the same repository pattern, which then need not match anything
    /// yet.
    fn has_create_rule_for(&self, rule: &PolicyRule) -> bool {
        self.rules.iter().any(|other| {
            other.action == Action::Create && other.repository_pattern == rule.repository_pattern
        })
    }

    fn user_name_warning(&self, word: &[u8]) -> Option<String> {
        let advice = if self.groups.contains_key(&group_key(word)) {
            "the group is written with @"
        } else if matches!(word, [b'!' | b'-' | b'^', ..]) {
            "a list cannot leave anyone out"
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

/// Whether `pattern` matches one of `names`, with any user's name for `%u`.
pub(super) fn matches_any_name(pattern: &[u8], names: &BTreeSet<Vec<u8>>) -> bool {
    let pattern = pattern.replace(USER_PLACEHOLDER, "*");
    names.contains(&pattern)
        || names
            .iter()
            .any(|name| text::glob_matches(&pattern, name, false))
}

fn ref_pattern_warning(pattern: &[u8]) -> Option<String> {
    let advice = if pattern.find_byteset("$(|{,").is_some() {
        "it is a single glob, in which $ ( | { and a comma stand for themselves"
    } else if pattern.starts_with(b"refs/head/") || pattern.starts_with(b"refs/tag/") {
        "branches are below refs/heads, and tags below refs/tags"
    } else {
        return None;
    };
    Some(format!("check {}: {advice}", Quoted(pattern)))
}
