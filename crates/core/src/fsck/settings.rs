//! The settings that turn the checks on and change the severity of each problem.

use bstr::ByteSlice;

use super::problem::{Problem, Severity};
use crate::config::Config;
use crate::error::{Error, Result};
use crate::text::{self, Escaped, Quoted};
use crate::trace::warn;

/// The longest name of a tree entry, unless `largePathname` sets another limit.
const DEFAULT_MAX_NAME_LEN: usize = 4096;

/// The `receive.fsck.*` or `fetch.fsck.*` settings.
pub struct FsckSettings {
    /// Severities as they were written. They are parsed only when a pack arrives.
    configured_severities: Vec<(Problem, Vec<u8>)>,
    /// The paths of the `skipList` files, as they were written.
    pub(super) skip_lists: Vec<Vec<u8>>,
    pub(super) max_name_len: usize,
}

impl FsckSettings {
    /// Reads the settings of `section`, which is `receive` or `fetch`. Returns `None` unless that
    /// section's `fsckObjects`, or else `transfer.fsckObjects`, is true.
    pub fn read(config: &Config, section: &str) -> Result<Option<Self>> {
        let mut settings = Self {
            configured_severities: Vec::new(),
            skip_lists: Vec::new(),
            max_name_len: DEFAULT_MAX_NAME_LEN,
        };
        for entry in config.entries() {
            let Some((b"fsck", name)) = entry.within(section) else {
                continue;
            };
            let value = entry.string()?;
            if name == b"skiplist" {
                settings.skip_lists.push(value.to_vec());
                continue;
            }
            let Some(problem) = Problem::from_id(name) else {
                warn(format_args!("skipping unknown msg id {}", Quoted(name)));
                continue;
            };

            // `largePathname` may also set its limit, as in `warn:1024`.
            let mut severity = value;
            if problem == Problem::LargePathname
                && let Some((before_colon, len)) = value.split_once_str(":")
            {
                severity = before_colon;
                settings.max_name_len = text::parse_scaled(len)
                    .and_then(|len| len.try_into().ok())
                    .ok_or_else(|| entry.bad("numeric"))?;
            }
            settings
                .configured_severities
                .push((problem, severity.to_vec()));
        }

        let for_section = config.boolean(&format!("{section}.fsckobjects"))?;
        let for_all_transfers = config.boolean("transfer.fsckobjects")?;
        if for_section.or(for_all_transfers) == Some(true) {
            Ok(Some(settings))
        } else {
            Ok(None)
        }
    }

    /// The configured severities, in the order of the settings.
    pub(super) fn severities(&self) -> Result<Vec<(Problem, Severity)>> {
        self.configured_severities
            .iter()
            .map(|(problem, word)| Ok((*problem, parse_severity(*problem, word)?)))
            .collect()
    }
}

fn parse_severity(problem: Problem, word: &[u8]) -> Result<Severity> {
    let severity = match word.to_ascii_lowercase().as_slice() {
        b"error" => Severity::Error,
        b"warn" => Severity::Warn,
        b"ignore" => Severity::Ignore,
        _ => {
            return Err(Error::Setup(format!(
                "Unknown fsck message type: {}",
                Quoted(word)
            )));
        }
    };
    if severity != Severity::Error && problem.default_severity() == Severity::Fatal {
        return Err(Error::Setup(format!(
            "Cannot demote {} to {}",
            problem.id().to_lowercase(),
            Escaped(word)
        )));
    }
    Ok(severity)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_fatal_problem_cannot_be_demoted() {
        for (problem, word, expected) in [
            (Problem::BadDate, "Warn", Some(Severity::Warn)),
            (Problem::BadDate, "ignore", Some(Severity::Ignore)),
            (Problem::BadDate, "fatal", None),
            (Problem::NulInHeader, "error", Some(Severity::Error)),
            (Problem::NulInHeader, "warn", None),
            (Problem::NulInHeader, "ignore", None),
        ] {
            let parsed = parse_severity(problem, word.as_bytes()).ok();
            assert_eq!(parsed, expected, "{problem:?} {word}");
        }
    }
}
