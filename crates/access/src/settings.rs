//! The `packwire.*` settings, and the mistakes that would turn one off in silence.

use bstr::ByteSlice;
use packwire_core::config::{Config, Entry};
use packwire_core::text::{Escaped, Quoted};
use packwire_core::{Environment, Result};

use crate::{Refusal, RefusalKind};

/// What a setting holds.
#[derive(Clone, Copy)]
enum Value {
    Boolean,
    Count,
    Seconds,
    Path,
    Text,
    /// `fetch` or `push`.
    Direction,
}

/// Whose config a setting is read from.
#[derive(Clone, Copy, PartialEq)]
enum Source {
    Operator,
    /// The repository's own config too.
    Any,
}

/// Every key that a program reads. One that is missing here is warned of as unknown.
const SETTINGS: &[(&str, Value, Source)] = &[
    ("packwire.cacheAge", Value::Seconds, Source::Operator),
    ("packwire.cacheDir", Value::Path, Source::Operator),
    ("packwire.cacheSize", Value::Count, Source::Operator),
    ("packwire.draftHttp", Value::Boolean, Source::Operator),
    ("packwire.extraDeltaRoom", Value::Count, Source::Operator),
    ("packwire.idleTimeout", Value::Seconds, Source::Any),
    ("packwire.lfsAuthenticate", Value::Text, Source::Operator),
    ("packwire.lfsTransfer", Value::Text, Source::Operator),
    ("packwire.logFile", Value::Path, Source::Operator),
    ("packwire.logToSyslog", Value::Boolean, Source::Operator),
    ("packwire.maxJobs", Value::Count, Source::Operator),
    ("packwire.maxJobsPerUser", Value::Count, Source::Operator),
    ("packwire.maxObjectSize", Value::Count, Source::Any),
    ("packwire.maxQueue", Value::Count, Source::Operator),
    ("packwire.maxRefsPerPush", Value::Count, Source::Any),
    ("packwire.objectProtocol", Value::Boolean, Source::Operator),
    ("packwire.policy", Value::Path, Source::Operator),
    ("packwire.queueTimeout", Value::Seconds, Source::Operator),
    ("packwire.sandbox", Value::Boolean, Source::Any),
    ("packwire.shellOnly", Value::Direction, Source::Operator),
    ("packwire.shellRoot", Value::Path, Source::Operator),
    ("packwire.slotFile", Value::Path, Source::Operator),
    ("packwire.stallTimeout", Value::Seconds, Source::Any),
    ("packwire.strictWants", Value::Boolean, Source::Any),
    ("packwire.syslogSocket", Value::Path, Source::Operator),
];

const SECTION: &str = "packwire";
/// Those under which a line of ours may end up by mistake. None has a key that is named like one of ours.
const GITS_SECTIONS: &[&[u8]] = &[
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

/// Refuses if a file of the operator's could not be read. The peer is not told its path.
pub fn require_readable_settings(config: &Config) -> Result<(), Refusal> {
    config.check_complete().map_err(|error| Refusal {
        kind: RefusalKind::Broken,
        message: "the server's settings cannot be read; packwire-policy tells its operator why"
            .into(),
        reason: error.to_string(),
    })
}

/// A sentence for each key of the operator's that looks like one of ours, but is not.
pub fn setting_warnings(config: &Config) -> Vec<String> {
    warnings(config.entries().filter(|entry| !entry.is_from_repository()))
}

/// Likewise for a repository's own config, and for the keys that do not count there.
pub(crate) fn repository_warnings(config: &Config) -> Vec<String> {
    warnings(config.entries().filter(|entry| entry.is_from_repository()))
}

fn warnings<'c>(entries: impl Iterator<Item = &'c Entry>) -> Vec<String> {
    const MOST: usize = 20;
    let mut warnings = Vec::new();
    for warning in entries.filter_map(warning).take(MOST) {
        if !warnings.contains(&warning) {
            warnings.push(warning);
        }
    }
    warnings
}

fn warning(entry: &Entry) -> Option<String> {
    let key = entry.key();
    if let Some((name, value, source)) = SETTINGS
        .iter()
        .find(|(name, ..)| key.eq_ignore_ascii_case(name.as_bytes()))
    {
        if entry.is_from_repository() && *source == Source::Operator {
            return Some(format!("{name} is ignored in a repository's own config"));
        }
        let text = entry.string().ok()?;
        if matches!(value, Value::Seconds) && matches!(text, [.., b'm' | b'M']) {
            return Some(format!(
                "{name} is in seconds, and the m of {} means 1,048,576, not minutes",
                Quoted(text)
            ));
        }
        return None;
    }
    let (section, own_name) = key.split_once_str(".")?;
    if GITS_SECTIONS.contains(&section) {
        let is_meant =
            |name: &&str| name.as_bytes()[SECTION.len() + 1..].eq_ignore_ascii_case(own_name);
        let meant = SETTINGS.iter().map(|(name, ..)| *name).find(is_meant)?;
        return Some(format!(
            "unknown setting {}; did you mean {meant}?",
            Quoted(key)
        ));
    }
    if section != SECTION.as_bytes() && !is_misspelt_section(section) {
        return None;
    }
    // A key can be of any length, and the comparison is quadratic.
    let written = Escaped(key).to_string();
    let distance = |name: &&str| strsim::osa_distance(&written, &name.to_ascii_lowercase());
    let nearest = SETTINGS
        .iter()
        .map(|(name, ..)| *name)
        .min_by_key(distance)?;
    Some(format!(
        "unknown setting {}; did you mean {nearest}?",
        Quoted(key)
    ))
}

/// None of git's own sections is this near to ours.
fn is_misspelt_section(section: &[u8]) -> bool {
    const MOST_EDITS: usize = 2;
    section.len().abs_diff(SECTION.len()) <= MOST_EDITS
        && section.starts_with(b"p")
        && strsim::osa_distance(&section.to_str_lossy(), SECTION) <= MOST_EDITS
}

/// What is wrong with each of the operator's values.
pub(crate) fn bad_values(config: &Config, environment: &Environment) -> Vec<String> {
    let mut faults = Vec::new();
    for (name, value, _) in SETTINGS {
        if let Err(error) = read(&name.to_ascii_lowercase(), *value, config, environment) {
            faults.push(error.to_string());
        }
    }
    faults
}

fn read(key: &str, value: Value, config: &Config, environment: &Environment) -> Result<()> {
    let Some(entry) = config.protected(key) else {
        return Ok(());
    };
    match value {
        Value::Boolean => entry.boolean().map(drop),
        Value::Count | Value::Seconds => entry.integer::<u64>().map(drop),
        Value::Path => config.protected_path(key, environment).map(drop),
        Value::Text => entry.string().map(drop),
        Value::Direction => match &entry.string()?.to_ascii_lowercase()[..] {
            b"fetch" | b"push" | b"" => Ok(()),
            _ => Err(entry.bad("'fetch' or 'push'")),
        },
    }
}
