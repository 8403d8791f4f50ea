//! git's configuration: its grammar, its sources and its value types.
//!
//! Settings are read in git's order: the system's file, the user's files, the repository's files,
//! and the command line. The last value of a key wins.
//!
//! A repository may belong to someone whom the operator does not trust. So a setting that grants a
//! privilege must be read with [`Config::protected`], and a restriction with
//! [`Config::is_guard_on`] or [`Config::limit`], which a repository cannot loosen.

mod command_line;
mod entry;
mod include;
mod operator;
mod parse;
mod sources;

use std::path::PathBuf;

pub use entry::Entry;
pub(crate) use parse::parse_until_error;
pub(crate) use sources::Location;

use crate::environment::Environment;
use crate::error::{Error, Result};
use crate::text;

/// git's default for `transfer.unpackLimit`.
const DEFAULT_UNPACK_LIMIT: u32 = 100;

/// Where a setting came from, in rising order of precedence.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum ConfigScope {
    System,
    Global,
    Repository,
    Command,
}

/// Every setting, in the order in which it was read.
///
/// A key that is looked up must have its section and its name in lower case.
#[derive(Clone, Debug, Default)]
pub struct Config {
    entries: Vec<Entry>,
    /// Why one of the operator's files could not be read, if that happened.
    unreadable: Option<String>,
    missing_includes: Vec<PathBuf>,
    /// The home directory from the user database, if `HOME` is unset or cannot be entered. It is
    /// what `~` then means in the operator's paths.
    account_home: Option<PathBuf>,
}

impl Config {
    /// Fails if one of the operator's files could not be read. A server must then refuse to serve,
    /// because that file may hold its access rules.
    pub fn check_complete(&self) -> Result<()> {
        match &self.unreadable {
            Some(reason) => Err(Error::Setup(reason.clone())),
            None => Ok(()),
        }
    }

    /// The files that the operator's settings include, but that do not exist.
    pub fn missing_includes(&self) -> &[PathBuf] {
        &self.missing_includes
    }

    /// Adds a setting that overrides all others, like `git -c`.
    pub(crate) fn add_override(&mut self, key: &str, value: &str) {
        self.entries.push(Entry {
            key: key.into(),
            value: Some(value.into()),
            scope: ConfigScope::Command,
        });
    }

    /// Iterates over all settings, from the lowest precedence to the highest.
    pub fn entries(&self) -> impl DoubleEndedIterator<Item = &Entry> {
        self.entries.iter()
    }

    /// Returns the last setting of `key`, which is the one that takes effect.
    pub fn last(&self, key: impl AsRef<[u8]>) -> Option<&Entry> {
        self.entries().rfind(|entry| entry.key == key.as_ref())
    }

    /// Like [`last`](Self::last), but ignores the repository's own files, whose owner may not be
    /// trusted. git calls the remaining scopes the protected configuration.
    pub fn protected(&self, key: &str) -> Option<&Entry> {
        self.all_protected(key).next_back()
    }

    pub(crate) fn all_protected(&self, key: &str) -> impl DoubleEndedIterator<Item = &Entry> {
        self.entries().filter(move |entry| {
            entry.scope != ConfigScope::Repository && entry.key == key.as_bytes()
        })
    }

    /// Returns a protected setting as a path, with a leading `~` expanded. An empty value counts as
    /// unset. Fails if the path is not absolute.
    pub fn protected_path(&self, key: &str, environment: &Environment) -> Result<Option<PathBuf>> {
        let Some(entry) = self.protected(key) else {
            return Ok(None);
        };
        let written = entry.string()?;
        if written.is_empty() {
            return Ok(None);
        }
        let path = match (&self.account_home, written) {
            (Some(home), b"~") => Some(home.clone()),
            (Some(home), [b'~', b'/', rest @ ..]) => Some(home.join(text::as_path(rest))),
            _ => environment.expand_home(written),
        };
        match path {
            Some(path) if path.is_absolute() => Ok(Some(path)),
            _ => Err(entry.bad("absolute path")),
        }
    }

    /// Returns a protected setting as a non-negative integer.
    pub(crate) fn protected_count(&self, key: &str) -> Result<Option<u64>> {
        self.protected(key).map(Entry::integer).transpose()
    }

    /// Reads a boolean that a repository's own files can turn on, but not off.
    pub fn is_guard_on(&self, key: &str, default: bool) -> Result<bool> {
        let on_for_operator = match self.protected(key) {
            Some(entry) => entry.boolean()?,
            None => default,
        };
        let on_for_repository = self.boolean(key)?.unwrap_or(default);
        Ok(on_for_operator || on_for_repository)
    }

    /// Reads a limit that a repository's own files can lower, but not raise. Zero means no limit.
    pub fn limit(&self, key: &str) -> Result<Option<u64>> {
        let for_operator = self.protected_count(key)?;
        let for_repository = self.integer::<u64>(key)?;
        let limits = [for_operator, for_repository].into_iter().flatten();
        Ok(limits.filter(|&limit| limit > 0).min())
    }

    /// The number of objects from which a received pack is kept as a pack. It is
    /// `SECTION.unpackLimit`, or else `transfer.unpackLimit`, or else 100. A negative value counts
    /// as unset.
    pub fn unpack_limit(&self, section: &str) -> Result<u32> {
        let read = |key: &str| -> Result<Option<u32>> {
            let limit = self.integer::<i32>(key)?;
            Ok(limit.and_then(|limit| u32::try_from(limit).ok()))
        };

        let specific = read(&format!("{section}.unpacklimit"))?;
        let general = read("transfer.unpacklimit")?;
        Ok(specific.or(general).unwrap_or(DEFAULT_UNPACK_LIMIT))
    }

    /// Reads the last setting of `key` with [`Entry::string`]. Returns `None` if it is unset.
    pub fn string(&self, key: impl AsRef<[u8]>) -> Result<Option<&[u8]>> {
        self.last(key).map(Entry::string).transpose()
    }

    /// Reads the last setting of `key` with [`Entry::boolean`]. Returns `None` if it is unset.
    pub fn boolean(&self, key: &str) -> Result<Option<bool>> {
        self.last(key).map(Entry::boolean).transpose()
    }

    /// Reads a zlib level from `key`, or else from `core.compression`.
    pub(crate) fn compression(&self, key: &str) -> Result<Option<i32>> {
        let Some(entry) = self.last(key).or(self.last("core.compression")) else {
            return Ok(None);
        };

        let level = entry.integer()?;
        if !(-1..=9).contains(&level) {
            return Err(entry.bad("compression level"));
        }
        Ok(Some(level))
    }

    /// Reads the last setting of `key` with [`Entry::integer`]. Returns `None` if it is unset.
    pub fn integer<T: TryFrom<i64>>(&self, key: &str) -> Result<Option<T>> {
        self.last(key).map(Entry::integer).transpose()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A config in which the operator and the repository each set `s.k`, unless given `None`.
    fn config(operator: Option<&str>, repository: Option<&str>) -> Config {
        let mut config = Config::default();
        for (scope, value) in [
            (ConfigScope::Global, operator),
            (ConfigScope::Repository, repository),
        ] {
            if let Some(value) = value {
                config.entries.push(Entry {
                    key: "s.k".into(),
                    value: Some(value.into()),
                    scope,
                });
            }
        }
        config
    }

    #[test]
    fn a_repository_can_turn_a_guard_on_but_not_off() {
        for (operator, repository, default, expected) in [
            (None, None, false, Some(false)),
            (None, None, true, Some(true)),
            (None, Some("off"), true, Some(true)),
            (None, Some("on"), false, Some(true)),
            (Some("on"), Some("off"), false, Some(true)),
            (Some("off"), Some("on"), false, Some(true)),
            (Some("off"), None, true, Some(false)),
            (Some("on"), Some("word"), false, None),
        ] {
            let guard = config(operator, repository).is_guard_on("s.k", default);
            assert_eq!(guard.ok(), expected, "{operator:?} {repository:?}");
        }
    }

    #[test]
    fn a_repository_can_lower_a_limit_but_not_raise_it() {
        for (operator, repository, expected) in [
            (None, None, None),
            (Some("0"), None, None),
            (Some("0"), Some("5"), Some(5)),
            (Some("9"), Some("5"), Some(5)),
            (Some("9"), Some("1k"), Some(9)),
            (Some("9"), Some("0"), Some(9)),
        ] {
            let limit = config(operator, repository).limit("s.k").unwrap();
            assert_eq!(limit, expected, "{operator:?} {repository:?}");
        }
    }

    #[test]
    fn a_protected_path_is_absolute_and_comes_from_the_operator() {
        let mut environment = Environment::default();
        environment.set("HOME", "/home/me");
        for (operator, expected) in [
            (None, Ok(None)),
            (Some(""), Ok(None)),
            (Some("/a"), Ok(Some("/a"))),
            (Some("~/a"), Ok(Some("/home/me/a"))),
            (Some("a"), Err(())),
        ] {
            let path = config(operator, Some("/untrusted")).protected_path("s.k", &environment);
            let expected = expected.map(|path| path.map(PathBuf::from));
            assert_eq!(path.map_err(drop), expected, "{operator:?}");
        }
    }

    #[test]
    fn the_unpack_limit_falls_back_to_the_transfer_section() {
        for (fetch, transfer, expected) in [
            ("1", "2", 1),
            ("0", "2", 0),
            ("-1", "2", 2),
            ("-1", "-1", 100),
        ] {
            let mut config = Config::default();
            config.add_override("fetch.unpacklimit", fetch);
            config.add_override("transfer.unpacklimit", transfer);
            assert_eq!(config.unpack_limit("fetch").unwrap(), expected);
        }
    }

    #[test]
    fn a_compression_level_is_from_minus_one_to_nine() {
        for (level, expected) in [("-2", None), ("-1", Some(-1)), ("9", Some(9)), ("10", None)] {
            let outcome = config(Some(level), None).compression("s.k");
            assert_eq!(outcome.ok(), expected.map(Some), "{level}");
        }
    }
}
