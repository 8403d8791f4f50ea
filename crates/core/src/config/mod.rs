//! git's configuration: its grammar, its sources and its value types.

mod command_line;
mod include;
mod operator;
mod parse;
mod sources;

use std::path::PathBuf;

use bstr::ByteSlice;
pub(crate) use parse::parse_start;
pub(crate) use sources::Location;

use crate::environment::Environment;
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
    /// Why one of the operator's files was passed over, if one was.
    unreadable: Option<String>,
    missing_includes: Vec<PathBuf>,
    /// What `~` means in the operator's paths when `HOME` is of no use.
    account_home: Option<PathBuf>,
}

impl Config {
    /// Fails if one of the operator's files could not be read. A server must then refuse, since
    /// that file may hold its access rules.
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

    /// Adds a setting that wins over all others, as one of `git -c` does.
    pub(crate) fn add_override(&mut self, key: &str, value: &str) {
        self.entries.push(Entry {
            key: key.into(),
            value: Some(value.into()),
            scope: Scope::Command,
        });
    }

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
        self.entries()
            .filter(move |entry| entry.scope != Scope::Repository && entry.key == key.as_bytes())
    }

    /// A protected setting that holds an absolute path, or one that starts with `~`.
    pub fn protected_path(&self, key: &str, environment: &Environment) -> Result<Option<PathBuf>> {
        let Some(entry) = self
            .protected(key)
            .filter(|entry| entry.value.as_deref() != Some(b""))
        else {
            return Ok(None);
        };
        let written = entry.string()?;
        let path = match (&self.account_home, written) {
            (Some(home), b"~") => Some(home.clone()),
            (Some(home), [b'~', b'/', rest @ ..]) => Some(home.join(text::as_path(rest))),
            _ => environment.expand_home(written),
        };
        path.filter(|path| path.is_absolute())
            .map(Some)
            .ok_or_else(|| entry.bad("absolute path"))
    }

    pub(crate) fn protected_count(&self, key: &str) -> Result<Option<u64>> {
        self.protected(key).map(Entry::integer).transpose()
    }

    /// The operator's value and the repository's own, of which the stricter counts.
    fn both_sides(&self, key: &str) -> [Option<&Entry>; 2] {
        [self.protected(key), self.last(key)]
    }

    /// A switch that a repository's own files can turn on, but not off.
    pub fn is_guard_on(&self, key: &str, default: bool) -> Result<bool> {
        let [operators, last] = self
            .both_sides(key)
            .map(|entry| entry.map_or(Ok(default), Entry::boolean));
        Ok(operators? | last?)
    }

    /// A limit that a repository's own files can lower, but not raise. Zero means none.
    pub fn limit(&self, key: &str) -> Result<Option<u64>> {
        let limits = self
            .both_sides(key)
            .into_iter()
            .flatten()
            .map(Entry::integer)
            .collect::<Result<Vec<u64>>>()?;
        Ok(limits.into_iter().filter(|&limit| limit > 0).min())
    }

    /// `SECTION.unpackLimit`, or else `transfer.unpackLimit`.
    pub fn unpack_limit(&self, section: &str) -> Result<u32> {
        let limit = |key: &str| {
            Ok::<_, Error>(
                self.integer::<i32>(key)?
                    .and_then(|limit| u32::try_from(limit).ok()),
            )
        };
        Ok(limit(&format!("{section}.unpacklimit"))?
            .or(limit("transfer.unpacklimit")?)
            .unwrap_or(100))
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
        self.last(key)
            .or(self.last("core.compression"))
            .map(level)
            .transpose()
    }

    pub fn integer<T: TryFrom<i64>>(&self, key: &str) -> Result<Option<T>> {
        self.last(key).map(Entry::integer).transpose()
    }
}

impl Entry {
    /// The settings of a text in git's syntax, each with its line, or the first bad line.
    pub fn parse_all(text: &[u8]) -> Result<Vec<(usize, Self)>, usize> {
        Ok(Self::parse_sections(text)?.into_iter().flatten().collect())
    }

    /// As [`parse_all`](Self::parse_all), with one list for each section header that has settings.
    pub fn parse_sections(text: &[u8]) -> Result<Vec<Vec<(usize, Self)>>, usize> {
        let mut sections: Vec<Vec<_>> = Vec::new();
        let mut line = 1;
        let mut counted = 0;
        let bad_line = parse::visit(text, |position, (key, value)| {
            line += memchr::memchr_iter(b'\n', &position.text[counted..position.offset]).count();
            counted = position.offset;
            let entry = (
                line,
                Self {
                    key,
                    value,
                    scope: Scope::System,
                },
            );
            match sections.last_mut() {
                Some(section) if !position.starts_section => section.push(entry),
                _ => sections.push(vec![entry]),
            }
        });
        bad_line.map_or(Ok(sections), Err)
    }

    /// Whether it is from a repository's own files, and so not [protected](Config::protected).
    pub fn is_from_repository(&self) -> bool {
        self.scope == Scope::Repository
    }

    /// `section.name` or `section.subsection.name`, in lower case but for the subsection.
    pub fn key(&self) -> &[u8] {
        &self.key
    }

    /// The subsection and the name, if the key lies in a subsection of `section`.
    pub fn within(&self, section: &str) -> Option<(&[u8], &[u8])> {
        self.key
            .strip_prefix(section.as_bytes())?
            .strip_prefix(b".")?
            .rsplit_once_str(".")
    }

    pub fn string(&self) -> Result<&[u8]> {
        let key = Quoted(&self.key);
        let missing = || {
            Error::Setup(match self.scope {
                Scope::Command => format!(
                    "missing value for {key}: unable to parse {key} from command-line config"
                ),
                _ => format!("missing value for {key}"),
            })
        };
        self.value.as_deref().ok_or_else(missing)
    }

    pub fn boolean(&self) -> Result<bool> {
        let Some(value) = &self.value else {
            return Ok(true);
        };
        text::parse_boolean(value).ok_or_else(|| self.bad("boolean"))
    }

    pub fn integer<T: TryFrom<i64>>(&self) -> Result<T> {
        let number = text::parse_scaled(self.string()?);
        number
            .and_then(|number| T::try_from(number).ok())
            .ok_or_else(|| self.bad("numeric"))
    }

    /// The error for a value that is not of the `expected` sort.
    pub fn bad(&self, expected: &str) -> Error {
        let value = Quoted(self.value.as_deref().unwrap_or_default());
        Error::Setup(format!(
            "bad {expected} config value {value} for {}",
            Quoted(&self.key)
        ))
    }
}
