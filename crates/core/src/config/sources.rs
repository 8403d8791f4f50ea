//! Reading every source of settings in order of precedence, and following includes.
//!
//! An included setting has the scope of the file that includes it. So a repository cannot make a
//! setting protected by moving it to another file.

use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use super::include::{self, IncludeCondition};
use super::operator::{self, OperatorFile};
use super::parse::{self, Setting};
use super::{Config, ConfigScope, Entry, command_line};
use crate::environment::Environment;
use crate::error::{Error, Result};
use crate::file;
use crate::text::{self, Escaped, Quoted};

const MAX_INCLUDE_DEPTH: usize = 10;
/// The most files that may be included in all. With only the depth limit, a file that includes
/// itself many times would take years to read.
const MAX_FILES: usize = 10_000;

/// The repository whose settings are read.
pub(crate) struct Location<'a> {
    pub(crate) git_dir: &'a Path,
    /// The repository's config files as [`Config::of_file`] read them, in rising order of
    /// precedence.
    pub(crate) files: &'a [(PathBuf, Config)],
    /// Returns the full name of the branch that HEAD points to, for `onbranch:` conditions.
    pub(crate) branch: &'a dyn Fn() -> Option<Vec<u8>>,
}

impl Config {
    /// Reads the operator's files, the repository's files and the command line.
    pub(crate) fn load(environment: &Environment, location: &Location<'_>) -> Result<Self> {
        let first = ConfigLoader::new(environment, location, None).read_all()?;
        if !first.needs_remote_urls {
            return Ok(first.config);
        }

        // A `hasconfig:remote.*.url:` condition depends on settings that may come after it. So read
        // everything again, now that the URLs are known.
        let urls = first
            .config
            .entries()
            .filter(|entry| is_remote_url(entry))
            .filter_map(|entry| entry.value.clone())
            .collect();
        let second = ConfigLoader::new(environment, location, Some(urls)).read_all()?;
        Ok(second.config)
    }

    /// Reads the settings that apply outside any repository: the system's, the user's and those of
    /// the command line.
    pub fn of_operator(environment: &Environment) -> Result<Self> {
        // An empty path names no directory, so no `gitdir:` condition is met.
        let nowhere = Location {
            git_dir: Path::new(""),
            files: &[],
            branch: &|| None,
        };
        Self::load(environment, &nowhere)
    }

    /// The operator's settings up to the first fault in each file. When
    /// [`of_operator`](Self::of_operator) fails, these tell where to log that. They must not be used
    /// to serve, and [`check_complete`](Self::check_complete) fails on them.
    pub fn of_operator_until_error(environment: &Environment) -> Self {
        let nowhere = Location {
            git_dir: Path::new(""),
            files: &[],
            branch: &|| None,
        };
        let mut loader = ConfigLoader::new(environment, &nowhere, None);
        for (scope, path) in operator::files(environment).unwrap_or_default() {
            if let Ok(Some(text)) = file::read(&path) {
                let (settings, _) = parse::parse_until_error(&text);
                let _ = loader.add(settings, SettingOrigin::top(scope, Some(&path)));
            }
        }
        if let Ok(settings) = command_line::settings(environment) {
            let _ = loader.add(settings, SettingOrigin::top(ConfigScope::Command, None));
        }
        loader.config.unreadable = Some("the settings were read only in part".into());
        loader.config
    }

    /// Reads one file of a repository without following includes, which is how git reads the
    /// repository's format.
    pub(crate) fn of_file(path: &Path) -> Result<Self> {
        let entry = |(key, value)| Entry {
            key,
            value,
            scope: ConfigScope::Repository,
        };
        Ok(Self {
            entries: read_settings(path)?.into_iter().map(entry).collect(),
            ..Self::default()
        })
    }
}

fn is_remote_url(entry: &Entry) -> bool {
    entry
        .within("remote")
        .is_some_and(|(_, name)| name == b"url")
}

/// Reads and parses a file. An absent file has no settings.
fn read_settings(path: &Path) -> Result<Vec<Setting>> {
    parse_file(&file::read(path)?.unwrap_or_default(), path)
}

/// Parses the `text` of the file at `path`. The error starts with git's words, which scripts match.
pub(super) fn parse_file(text: &[u8], path: &Path) -> Result<Vec<Setting>> {
    parse::parse(text).map_err(|line| {
        let hint = if looks_like_utf16(text) {
            ": it is UTF-16; save it as UTF-8"
        } else {
            ""
        };
        Error::Setup(format!(
            "bad config line {line} in file {}{hint}",
            Escaped(path.as_os_str().as_bytes())
        ))
    })
}

/// Whether `text` starts with a UTF-16 byte-order mark, or with an ASCII character in UTF-16.
fn looks_like_utf16(text: &[u8]) -> bool {
    text.starts_with(b"\xff\xfe")
        || text.starts_with(b"\xfe\xff")
        || text.iter().take(2).any(|&byte| byte == 0)
}

/// Where a setting was read from, and through which includes.
#[derive(Clone, Copy)]
struct SettingOrigin<'a> {
    scope: ConfigScope,
    /// `None` for the command line.
    file: Option<&'a Path>,
    /// The number of includes that led here.
    depth: usize,
    /// Whether one of those includes has a `hasconfig:remote.*.url:` condition.
    under_remote_condition: bool,
}

impl<'a> SettingOrigin<'a> {
    /// The origin of a setting that was not included from elsewhere.
    fn top(scope: ConfigScope, file: Option<&'a Path>) -> Self {
        Self {
            scope,
            file,
            depth: 0,
            under_remote_condition: false,
        }
    }
}

/// One pass over all sources.
struct ConfigLoader<'a> {
    environment: &'a Environment,
    location: &'a Location<'a>,
    /// The values of `remote.*.url`, or `None` on the first pass.
    remote_urls: Option<Vec<Vec<u8>>>,
    /// Whether a condition on remote URLs was seen, which calls for a second pass.
    needs_remote_urls: bool,
    files_read: usize,
    config: Config,
}

impl<'a> ConfigLoader<'a> {
    fn new(
        environment: &'a Environment,
        location: &'a Location<'a>,
        remote_urls: Option<Vec<Vec<u8>>>,
    ) -> Self {
        Self {
            environment,
            location,
            remote_urls,
            needs_remote_urls: false,
            files_read: 0,
            config: Config::default(),
        }
    }

    fn read_all(mut self) -> Result<Self> {
        self.add_operator_files()?;

        for (path, config) in self.location.files {
            let settings = config
                .entries()
                .map(|entry| (entry.key.clone(), entry.value.clone()))
                .collect();
            self.add(
                settings,
                SettingOrigin::top(ConfigScope::Repository, Some(path)),
            )?;
        }

        let settings = command_line::settings(self.environment)?;
        self.add(settings, SettingOrigin::top(ConfigScope::Command, None))?;
        Ok(self)
    }

    fn add_operator_files(&mut self) -> Result<()> {
        let home = self.environment.path("HOME");
        let mut has_usable_home = home.is_some();
        for (scope, path) in operator::files(self.environment)? {
            match operator::read(&path, self.environment)? {
                OperatorFile::Settings(settings) => {
                    self.add(settings, SettingOrigin::top(scope, Some(&path)))?;
                }
                OperatorFile::InInaccessibleHome => {
                    has_usable_home = home.is_some_and(|home| !operator::is_inaccessible(home));
                }
                OperatorFile::Absent => {}
                OperatorFile::Unreadable(error) => self.config.unreadable = Some(error.to_string()),
            }
        }

        if has_usable_home || self.environment.get("GIT_CONFIG_GLOBAL").is_some() {
            return Ok(());
        }
        if let Err(error) = self.add_packwire_settings_of_account() {
            self.config.unreadable = Some(error.to_string());
        }
        Ok(())
    }

    /// Adds the `packwire.*` settings from the home directory that the user database names.
    ///
    /// Web servers start CGI programs without `HOME`, and git then reads none of the user's files.
    /// But access rules must not depend on a variable, so our own section is read anyway.
    fn add_packwire_settings_of_account(&mut self) -> Result<()> {
        let Some(home) = operator::account_home()? else {
            return Ok(());
        };

        let mut environment = self.environment.clone();
        environment.set("HOME", &home);
        let mut account = ConfigLoader::new(&environment, self.location, self.remote_urls.clone());
        for path in operator::files_in_home(&home, &environment) {
            match operator::read(&path, &environment)? {
                OperatorFile::Settings(settings) => account.add(
                    settings,
                    SettingOrigin::top(ConfigScope::Global, Some(&path)),
                )?,
                OperatorFile::Absent | OperatorFile::InInaccessibleHome => {}
                OperatorFile::Unreadable(error) => return Err(error),
            }
        }
        account.config.check_complete()?;

        self.needs_remote_urls |= account.needs_remote_urls;
        let packwire_entries = account
            .config
            .entries
            .into_iter()
            .filter(|entry| entry.key.starts_with(b"packwire."));
        self.config.entries.extend(packwire_entries);
        self.config.account_home = Some(home);
        Ok(())
    }

    /// Adds settings in order, replacing each include with the settings of its file.
    fn add(&mut self, settings: Vec<Setting>, origin: SettingOrigin<'_>) -> Result<()> {
        for (key, value) in settings {
            let entry = Entry {
                key,
                value,
                scope: origin.scope,
            };
            if origin.under_remote_condition && is_remote_url(&entry) {
                return Err(Error::Setup(
                    "remote URLs cannot be configured in file directly or indirectly included by includeIf.hasconfig:remote.*.url".into(),
                ));
            }

            if entry.key == b"include.path" {
                self.include(entry.string()?, origin)?;
            } else if let Some((condition, b"path")) = entry.within("includeif") {
                let condition = IncludeCondition::parse(condition);
                if self.is_met(condition, origin) {
                    let under_remote_condition = origin.under_remote_condition
                        || matches!(condition, IncludeCondition::RemoteUrl(_));
                    let origin = SettingOrigin {
                        under_remote_condition,
                        ..origin
                    };
                    self.include(entry.string()?, origin)?;
                }
            } else {
                self.config.entries.push(entry);
            }
        }
        Ok(())
    }

    fn is_met(&mut self, condition: IncludeCondition<'_>, origin: SettingOrigin<'_>) -> bool {
        match condition {
            IncludeCondition::GitDir {
                pattern,
                ignore_case,
            } => include::git_dir_matches(
                pattern,
                ignore_case,
                self.location.git_dir,
                origin.file,
                self.environment,
            ),
            IncludeCondition::Branch(pattern) => {
                (self.location.branch)().is_some_and(|name| include::branch_matches(pattern, &name))
            }
            IncludeCondition::RemoteUrl(pattern) => {
                self.needs_remote_urls = true;
                self.remote_urls
                    .iter()
                    .flatten()
                    .any(|url| text::glob_matches(pattern, url, false))
            }
            IncludeCondition::Unknown => false,
        }
    }

    /// Reads a file that one of the operator's settings includes. As in git, it need not exist.
    fn read_operator_include(&mut self, path: &Path) -> Result<Vec<Setting>> {
        match operator::read(path, self.environment)? {
            OperatorFile::Settings(settings) => return Ok(settings),
            OperatorFile::Absent => self.config.missing_includes.push(path.to_owned()),
            OperatorFile::InInaccessibleHome => {
                self.config.unreadable = Some(format!("unable to access {path:?}"))
            }
            OperatorFile::Unreadable(error) => self.config.unreadable = Some(error.to_string()),
        }
        Ok(Vec::new())
    }

    /// Adds the settings of an included file. `written` is its path as the setting gives it.
    fn include(&mut self, written: &[u8], origin: SettingOrigin<'_>) -> Result<()> {
        let refuse =
            |reason: &str| Error::Setup(format!("{reason} while including {}", Quoted(written)));
        let mut path = self
            .environment
            .expand_home(written)
            .ok_or_else(|| refuse("could not expand include path"))?;

        if path.is_relative() {
            let Some(directory) = origin.file.and_then(Path::parent) else {
                return Err(refuse("relative config includes must come from files"));
            };
            path = directory.join(path);
        }

        let settings = if origin.scope == ConfigScope::Repository {
            read_settings(&path)?
        } else {
            self.read_operator_include(&path)?
        };
        self.files_read += 1;

        let is_over_limit = origin.depth >= MAX_INCLUDE_DEPTH || self.files_read > MAX_FILES;
        if is_over_limit && !settings.is_empty() {
            return Err(refuse(&format!(
                "exceeded maximum include depth ({MAX_INCLUDE_DEPTH}) or count ({MAX_FILES})"
            )));
        }

        let origin = SettingOrigin {
            file: Some(&path),
            depth: origin.depth + 1,
            ..origin
        };
        self.add(settings, origin)
    }
}
