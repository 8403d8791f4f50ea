//! The rules of `transfer.hideRefs`, `uploadpack.hideRefs` and `receive.hideRefs`.
//!
//! A rule covers the ref that it names and all refs below that name, and the last rule that covers
//! a ref decides. A rule that starts with `!` reveals refs. A name that starts with `^` is a full
//! name, and any other is taken to be inside the namespace.

use crate::config::Config;
use crate::error::Result;
use crate::refs::Prefixes;

/// The rules, in the order of the config.
#[derive(Default)]
pub(super) struct HiddenRefs(Vec<HideRule>);

struct HideRule {
    /// A full name, with any namespace, and without a slash at its end.
    name: Vec<u8>,
    hides: bool,
}

impl HiddenRefs {
    /// Reads `transfer.hideRefs` and `SECTION.hideRefs`.
    pub(super) fn read(config: &Config, section: &str, namespace: &[u8]) -> Result<Self> {
        let own_key = format!("{section}.hiderefs");
        let mut rules = Vec::new();
        for entry in config.entries() {
            if entry.key() == b"transfer.hiderefs" || entry.key() == own_key.as_bytes() {
                rules.push(HideRule::parse(entry.string()?, namespace));
            }
        }
        Ok(Self(rules))
    }

    #[inline]
    pub(super) fn hides(&self, full_name: &[u8]) -> bool {
        let deciding_rule = self.0.iter().rfind(|rule| rule.covers(full_name));
        deciding_rule.is_some_and(|rule| rule.hides)
    }

    /// Returns directories in which every ref is hidden, so that a listing can skip them.
    pub(super) fn whole_directories(&self) -> Prefixes {
        let mut directories = Vec::new();
        for (index, rule) in self.0.iter().enumerate() {
            let reveals_some = |later: &HideRule| !later.hides && later.overlaps(rule);
            if rule.hides && !self.0[index + 1..].iter().any(reveals_some) {
                directories.push([&rule.name[..], b"/"].concat());
            }
        }
        Prefixes::from_iter(directories)
    }
}

impl HideRule {
    fn parse(mut value: &[u8], namespace: &[u8]) -> Self {
        while let Some(shorter) = value.strip_suffix(b"/") {
            value = shorter;
        }

        let hides = !value.starts_with(b"!");
        let pattern = value.strip_prefix(b"!").unwrap_or(value);
        let name = match pattern.strip_prefix(b"^") {
            Some(full_name) => full_name.to_vec(),
            None => [namespace, pattern].concat(),
        };
        Self { name, hides }
    }

    fn covers(&self, name: &[u8]) -> bool {
        name.strip_prefix(&self.name[..])
            .is_some_and(|rest| matches!(rest, [] | [b'/', ..]))
    }

    /// Whether some ref is covered by both rules.
    fn overlaps(&self, other: &Self) -> bool {
        self.covers(&other.name) || other.covers(&self.name)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn rules(values: &[&str], namespace: &str) -> HiddenRefs {
        let mut config = Config::default();
        for value in values {
            config.add_override("transfer.hiderefs", value);
        }
        HiddenRefs::read(&config, "uploadpack", namespace.as_bytes()).unwrap()
    }

    #[test]
    fn the_last_rule_that_covers_a_ref_decides() {
        let cases: &[(&[&str], &str, bool)] = &[
            (&[], "refs/pull/1", false),
            (&["refs/pull"], "refs/pull", true),
            (&["refs/pull"], "refs/pull/1/head", true),
            (&["refs/pull//"], "refs/pull/1", true),
            (&["refs/pull"], "refs/pulled", false),
            (&["refs/pull/*"], "refs/pull/1", false),
            (&["refs/pull", "!refs/pull/1"], "refs/pull/1/head", false),
            (&["refs/pull", "!refs/pull/1"], "refs/pull/10", true),
            (&["!refs/pull/1", "refs/pull"], "refs/pull/1", true),
            (&["HEAD"], "HEAD", true),
        ];
        for &(values, name, is_hidden) in cases {
            assert_eq!(
                rules(values, "").hides(name.as_bytes()),
                is_hidden,
                "{values:?} {name}"
            );
        }
    }

    #[test]
    fn only_a_caret_matches_the_name_with_its_namespace() {
        let cases: &[(&[&str], bool)] = &[
            (&["refs/tags"], true),
            (&["^refs/tags"], false),
            (&["refs/namespaces/a/refs/tags"], false),
            (&["^refs/namespaces/a/refs/tags"], true),
            (&["refs/tags", "!^refs/namespaces/a/refs/tags/v1"], false),
        ];
        for &(values, is_hidden) in cases {
            let hidden = rules(values, "refs/namespaces/a/");
            assert_eq!(
                hidden.hides(b"refs/namespaces/a/refs/tags/v1"),
                is_hidden,
                "{values:?}"
            );
        }
    }

    #[test]
    fn a_service_ignores_the_rules_of_another() {
        let mut config = Config::default();
        config.add_override("receive.hiderefs", "refs/pull");
        for (section, is_hidden) in [("receive", true), ("uploadpack", false)] {
            let hidden = HiddenRefs::read(&config, section, b"").unwrap();
            assert_eq!(hidden.hides(b"refs/pull/1"), is_hidden, "{section}");
        }
    }

    #[test]
    fn a_directory_is_skipped_only_if_no_later_rule_reveals_part_of_it() {
        let cases: &[(&[&str], &[&str])] = &[
            (&["refs/pull"], &["refs/pull/"]),
            (&["refs/pull", "!refs/pull/1"], &[]),
            (&["refs/pull", "!refs"], &[]),
            (&["refs/pull", "!refs/pulled"], &["refs/pull/"]),
            (&["!refs/pull/1", "refs/pull"], &["refs/pull/"]),
        ];
        for &(values, expected) in cases {
            let expected: Prefixes = expected
                .iter()
                .map(|name| name.as_bytes().to_vec())
                .collect();
            let skipped = rules(values, "").whole_directories();
            assert_eq!(
                format!("{skipped:?}"),
                format!("{expected:?}"),
                "{values:?}"
            );
        }
    }
}
