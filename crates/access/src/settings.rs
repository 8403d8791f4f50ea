//! The table of `packwire.*` settings, and the checks for mistakes that would silently turn one
//! off.
//!
//! git ignores a key that it does not know, so a misspelt limit or policy would simply not apply.

use bstr::ByteSlice;
use packwire_core::config::{Config, Entry};
use packwire_core::text::{Escaped, Quoted};
use packwire_core::{Environment, Result};

use crate::Refusal;

/// A restriction of a key or an account to one direction of transfer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Only {
    /// Only fetches and archives are allowed.
    Fetch,
    /// Only pushes are allowed.
    Push,
}

impl Only {
    /// The value of `packwire.shellOnly`. `None` if that is unset or empty.
    pub fn configured(config: &Config) -> Result<Option<Self>> {
        let Some(entry) = config.protected("packwire.shellonly") else {
            return Ok(None);
        };
        match &entry.string()?.to_ascii_lowercase()[..] {
            b"fetch" => Ok(Some(Self::Fetch)),
            b"push" => Ok(Some(Self::Push)),
            b"" => Ok(None),
            _ => Err(entry.bad("'fetch' or 'push'")),
        }
    }
}

/// The type of a setting's value.
#[derive(Clone, Copy)]
enum ValueType {
    Boolean,
    Count,
    Seconds,
    Path,
    Text,
    /// The value of `packwire.shellOnly`: see [`Only`].
    ShellOnly,
}

/// The config scopes that a setting is read from.
#[derive(Clone, Copy, PartialEq)]
enum ReadFrom {
    /// Only git's protected configuration: the system, global and command scopes.
    Protected,
    /// The repository's own config too.
    Any,
}

/// Every `packwire.*` key that a program reads. A key that is missing here causes a warning.
const SETTINGS: &[(&str, ValueType, ReadFrom)] = &[
    ("packwire.cacheAge", ValueType::Seconds, ReadFrom::Protected),
    ("packwire.cacheDir", ValueType::Path, ReadFrom::Protected),
    ("packwire.cacheSize", ValueType::Count, ReadFrom::Protected),
    (
        "packwire.draftHttp",
        ValueType::Boolean,
        ReadFrom::Protected,
    ),
    (
        "packwire.extraDeltaRoom",
        ValueType::Count,
        ReadFrom::Protected,
    ),
    ("packwire.idleTimeout", ValueType::Seconds, ReadFrom::Any),
    (
        "packwire.lfsAuthenticate",
        ValueType::Text,
        ReadFrom::Protected,
    ),
    ("packwire.lfsTransfer", ValueType::Text, ReadFrom::Protected),
    ("packwire.logFile", ValueType::Path, ReadFrom::Protected),
    (
        "packwire.logToSyslog",
        ValueType::Boolean,
        ReadFrom::Protected,
    ),
    ("packwire.maxJobs", ValueType::Count, ReadFrom::Protected),
    (
        "packwire.maxJobsPerUser",
        ValueType::Count,
        ReadFrom::Protected,
    ),
    ("packwire.maxObjectSize", ValueType::Count, ReadFrom::Any),
    ("packwire.maxQueue", ValueType::Count, ReadFrom::Protected),
    ("packwire.maxRefsPerPush", ValueType::Count, ReadFrom::Any),
    (
        "packwire.objectProtocol",
        ValueType::Boolean,
        ReadFrom::Protected,
    ),
    ("packwire.policy", ValueType::Path, ReadFrom::Protected),
    (
        "packwire.queueTimeout",
        ValueType::Seconds,
        ReadFrom::Protected,
    ),
    ("packwire.sandbox", ValueType::Boolean, ReadFrom::Any),
    (
        "packwire.shellOnly",
        ValueType::ShellOnly,
        ReadFrom::Protected,
    ),
    ("packwire.shellRoot", ValueType::Path, ReadFrom::Protected),
    ("packwire.slotFile", ValueType::Path, ReadFrom::Protected),
    ("packwire.stallTimeout", ValueType::Seconds, ReadFrom::Any),
    ("packwire.strictWants", ValueType::Boolean, ReadFrom::Any),
    (
        "packwire.syslogSocket",
        ValueType::Path,
        ReadFrom::Protected,
    ),
];

const SECTION: &str = "packwire";
/// git's sections under which one of our keys may be put by mistake. git has no key in any of them
/// that is named like one of ours.
const GIT_SECTIONS: &[&[u8]] = &[
    b"core",
    b"daemon",
    b"gc",
    b"http",
    b"init",
    b"pack",
    b"receive",
    b"safe",
    b"transfer",
    b"uploadpack",
    b"user",
];

/// Refuses if one of the operator's config files could not be read, since that file might restrict
/// access. The client is not told which file it is.
pub fn require_readable_settings(config: &Config) -> Result<(), Refusal> {
    config
        .check_complete()
        .map_err(|error| Refusal::unreadable_settings(&error))
}

/// A warning for each likely mistake in the operator's config, such as a misspelt `packwire.*` key.
pub fn setting_warnings(config: &Config) -> Vec<String> {
    warnings(config.entries().filter(|entry| !entry.is_from_repository()))
}

/// Like [`setting_warnings`] for a repository's own config. Also names the keys that are ignored
/// there.
pub(crate) fn repository_warnings(config: &Config) -> Vec<String> {
    warnings(config.entries().filter(|entry| entry.is_from_repository()))
}

fn warnings<'c>(entries: impl Iterator<Item = &'c Entry>) -> Vec<String> {
    const MAX_WARNINGS: usize = 20;
    let mut warnings = Vec::new();
    for warning in entries.filter_map(warning).take(MAX_WARNINGS) {
        if !warnings.contains(&warning) {
            warnings.push(warning);
        }
    }
    warnings
}

fn warning(entry: &Entry) -> Option<String> {
    let key = entry.key();
    let known = SETTINGS
        .iter()
        .find(|(name, ..)| key.eq_ignore_ascii_case(name.as_bytes()));
    let Some(&(name, value_type, read_from)) = known else {
        let intended = intended_setting(key)?;
        return Some(format!(
            "unknown setting {}; did you mean {intended}?",
            Quoted(key)
        ));
    };

    if entry.is_from_repository() && read_from == ReadFrom::Protected {
        return Some(format!("{name} is ignored in a repository's own config"));
    }
    let text = entry.string().ok()?;
    if matches!(value_type, ValueType::Seconds) && matches!(text, [.., b'm' | b'M']) {
        return Some(format!(
            "{name} is in seconds, and the m of {} means 1,048,576, not minutes",
            Quoted(text)
        ));
    }
    None
}

/// The setting that the unknown `key` was probably meant to be. `None` if it does not look like
/// ours.
fn intended_setting(key: &[u8]) -> Option<&'static str> {
    let mut names = SETTINGS.iter().map(|(name, ..)| *name);
    let (section, variable) = key.split_once_str(".")?;
    if GIT_SECTIONS.contains(&section) {
        let variable_start = SECTION.len() + ".".len();
        return names.find(|name| name.as_bytes()[variable_start..].eq_ignore_ascii_case(variable));
    }
    if section != SECTION.as_bytes() && !is_misspelt_section(section) {
        return None;
    }

    // The distance (optimal string alignment) takes quadratic time, and a key can be of any length.
    // `Escaped` truncates it.
    let key = Escaped(key).to_string();
    names.min_by_key(|name| strsim::osa_distance(&key, &name.to_ascii_lowercase()))
}

/// Whether `section` starts with `p` and is within two edits of `packwire`. None of git's own
/// sections is that close.
fn is_misspelt_section(section: &[u8]) -> bool {
    const MAX_EDITS: usize = 2;
    section.len().abs_diff(SECTION.len()) <= MAX_EDITS
        && section.starts_with(b"p")
        && strsim::osa_distance(&section.to_str_lossy(), SECTION) <= MAX_EDITS
}

/// A sentence for each of the operator's `packwire.*` settings whose value cannot be parsed.
pub(crate) fn bad_values(config: &Config, environment: &Environment) -> Vec<String> {
    let mut errors = Vec::new();
    for &(name, value_type, _) in SETTINGS {
        let key = name.to_ascii_lowercase();
        if let Err(error) = check_value(&key, value_type, config, environment) {
            errors.push(error.to_string());
        }
    }
    errors
}

fn check_value(
    key: &str,
    value_type: ValueType,
    config: &Config,
    environment: &Environment,
) -> Result<()> {
    let Some(entry) = config.protected(key) else {
        return Ok(());
    };
    match value_type {
        ValueType::Boolean => entry.boolean().map(drop),
        ValueType::Count | ValueType::Seconds => entry.integer::<u64>().map(drop),
        ValueType::Path => config.protected_path(key, environment).map(drop),
        ValueType::Text => entry.string().map(drop),
        ValueType::ShellOnly => Only::configured(config).map(drop),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_unknown_key_is_matched_to_a_setting_only_if_it_looks_like_ours() {
        let cases = [
            ("packwire.polcy", Some("packwire.policy")),
            ("pakwire.strictwants", Some("packwire.strictWants")),
            ("receive.maxjobs", Some("packwire.maxJobs")),
            ("receive.maxinputsize", None),
            ("pack.window", None),
            ("protocol.version", None),
            ("other.policy", None),
        ];
        for (key, expected) in cases {
            assert_eq!(intended_setting(key.as_bytes()), expected, "{key}");
        }
    }
}
