//! git's configuration: its grammar, its sources and its value types.

mod command_line;
mod include;
mod parse;
mod sources;

use bstr::ByteSlice;
pub(crate) use parse::parse_start;
pub(crate) use sources::Location;

use crate::error::{Error, Result};
use crate::text::{self, Quoted};

/// Where a setting came from, in rising order of precedence.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Scope {
    System,
    Global,
    Repository,
    Command,
}

/// One `name = value`.
#[derive(Clone, Debug)]
pub struct Entry {
    key: Vec<u8>,
    value: Option<Vec<u8>>,
    scope: Scope,
}

/// Every setting in the order read, so that the last one wins.
///
/// Keys are looked up with their section and name in lower case.
#[derive(Clone, Debug, Default)]
pub struct Config {
    entries: Vec<Entry>,
}

impl Config {
    pub fn entries(&self) -> impl DoubleEndedIterator<Item = &Entry> {
        self.entries.iter()
    }

    pub fn last(&self, key: impl AsRef<[u8]>) -> Option<&Entry> {
        self.entries().rfind(|entry| entry.key == key.as_ref())
    }

    /// As [`last`](Self::last), but blind to the repository's own files, whose owner we may
    /// not trust.
    pub fn protected(&self, key: &str) -> Option<&Entry> {
        self.all_protected(key).next_back()
    }

    pub(crate) fn all_protected(&self, key: &str) -> impl DoubleEndedIterator<Item = &Entry> {
        self.entries().filter(move |entry| entry.scope != Scope::Repository && entry.key == key.as_bytes())
    }

    pub fn string(&self, key: impl AsRef<[u8]>) -> Result<Option<&[u8]>> {
        self.last(key).map(Entry::string).transpose()
    }

    pub fn boolean(&self, key: &str) -> Result<Option<bool>> {
        self.last(key).map(Entry::boolean).transpose()
    }

    /// A zlib level from `key`, or else from `core.compression`.
    pub(crate) fn compression(&self, key: &str) -> Result<Option<i32>> {
        let level = |entry: &Entry| {
            Some(entry.integer()?)
                .filter(|level| (-1..=9).contains(level))
                .ok_or_else(|| entry.bad("compression level"))
        };
        self.last(key).or(self.last("core.compression")).map(level).transpose()
    }

    pub fn integer<T: TryFrom<i64>>(&self, key: &str) -> Result<Option<T>> {
        self.last(key).map(Entry::integer).transpose()
    }
}

impl Entry {
    /// `section.name` or `section.subsection.name`, in lower case but for the subsection.
    pub fn key(&self) -> &[u8] {
        &self.key
    }

    /// The subsection and the name, if the key lies in a subsection of `section`.
    pub fn within(&self, section: &str) -> Option<(&[u8], &[u8])> {
        self.key.strip_prefix(section.as_bytes())?.strip_prefix(b".")?.rsplit_once_str(".")
    }

    pub fn string(&self) -> Result<&[u8]> {
        let key = Quoted(&self.key);
        let missing = || {
            Error::Setup(match self.scope {
                Scope::Command => format!("missing value for {key}: unable to parse {key} from command-line config"),
                _ => format!("missing value for {key}"),
            })
        };
        self.value.as_deref().ok_or_else(missing)
    }

    pub fn boolean(&self) -> Result<bool> {
        let Some(value) = &self.value else { return Ok(true) };
        text::parse_boolean(value).ok_or_else(|| self.bad("boolean"))
    }

    pub fn integer<T: TryFrom<i64>>(&self) -> Result<T> {
        let number = text::parse_scaled(self.string()?);
        number.and_then(|number| T::try_from(number).ok()).ok_or_else(|| self.bad("numeric"))
    }

    /// The error for a value that is not of the `expected` sort.
    pub fn bad(&self, expected: &str) -> Error {
        let value = Quoted(self.value.as_deref().unwrap_or_default());
        Error::Setup(format!("bad {expected} config value {value} for {}", Quoted(&self.key)))
    }
}
