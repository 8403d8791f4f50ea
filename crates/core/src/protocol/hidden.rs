//! The rules of `transfer.hideRefs` and its per-service forms.

use crate::config::Config;
use crate::error::Result;
use crate::refs::Prefixes;

#[derive(Default)]
pub(super) struct HiddenRefs(Vec<Rule>);

struct Rule {
    /// A full name, with any namespace. It stands for that ref and all below it.
    name: Vec<u8>,
    hides: bool,
}

impl HiddenRefs {
    pub(super) fn read(config: &Config, section: &str, namespace: &[u8]) -> Result<Self> {
        let own_key = format!("{section}.hiderefs");
        let mut rules = Vec::new();
        for entry in config.entries().filter(|entry| {
            entry.key() == b"transfer.hiderefs" || entry.key() == own_key.as_bytes()
        }) {
            let mut pattern = entry.string()?;
            while let Some(shorter) = pattern.strip_suffix(b"/") {
                pattern = shorter;
            }
            let (hides, pattern) = pattern
                .strip_prefix(b"!")
                .map_or((true, pattern), |rest| (false, rest));
            let name = pattern
                .strip_prefix(b"^")
                .map_or_else(|| [namespace, pattern].concat(), <[u8]>::to_vec);
            rules.push(Rule { name, hides });
        }
        Ok(Self(rules))
    }

    /// The last rule that matches decides.
    #[inline]
    pub(super) fn hides(&self, full_name: &[u8]) -> bool {
        self.0
            .iter()
            .rfind(|rule| rule.covers(full_name))
            .is_some_and(|rule| rule.hides)
    }

    /// Directories with nothing visible in them, which a listing can jump over.
    pub(super) fn whole_directories(&self) -> Prefixes {
        let stands = |place: usize, rule: &Rule| {
            rule.hides
                && !self.0[place..].iter().any(|later| {
                    !later.hides && (later.covers(&rule.name) || rule.covers(&later.name))
                })
        };
        self.0
            .iter()
            .enumerate()
            .filter(|&(place, rule)| stands(place, rule))
            .map(|(_, rule)| [&rule.name[..], b"/"].concat())
            .collect()
    }
}

impl Rule {
    fn covers(&self, name: &[u8]) -> bool {
        name.strip_prefix(&self.name[..])
            .is_some_and(|rest| matches!(rest, [] | [b'/', ..]))
    }
}
