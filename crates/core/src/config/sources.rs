//! Reading every source of settings in order, with their includes.

use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use super::include::{self, Condition};
use super::operator::{self, Content};
use super::parse::{self, Setting};
use super::{Config, Entry, Scope, command_line};
use crate::environment::Environment;
use crate::error::{Error, Result};
use crate::file;
use crate::text::{self, Escaped, Quoted};

const MAX_INCLUDE_DEPTH: usize = 10;
/// The depth limit alone would let a file that includes itself many times run for years.
const MAX_FILES: usize = 10_000;

/// The repository whose settings are read.
pub(crate) struct Location<'a> {
    pub(crate) git_dir: &'a Path,
    /// Its own config files, the one that wins last, as [`Config::of_file`] read them.
    pub(crate) files: &'a [(PathBuf, Config)],
    /// The full name of the branch that HEAD names.
    pub(crate) branch: &'a dyn Fn() -> Option<Vec<u8>>,
}

impl Config {
    pub(crate) fn load(environment: &Environment, location: &Location<'_>) -> Result<Self> {
        let first = Loader::new(environment, location, None).read_all()?;
        if !first.asked_for_remotes {
            return Ok(first.config);
        }
        // A condition on remote URLs depends on settings that may come after it.
        let urls = first
            .config
            .entries()
            .filter(|entry| is_remote_url(entry))
            .filter_map(|entry| entry.value.clone());
        Ok(Loader::new(environment, location, Some(urls.collect()))
            .read_all()?
            .config)
    }

    /// The settings that hold outside any repository.
    pub fn of_operator(environment: &Environment) -> Result<Self> {
        // An empty path names no directory, so no `gitdir:` condition holds.
        Self::load(
            environment,
            &Location {
                git_dir: Path::new(""),
                files: &[],
                branch: &|| None,
            },
        )
    }

    /// One file without its includes, which is how a repository's format is read.
    pub(crate) fn of_file(path: &Path) -> Result<Self> {
        let entry = |(key, value)| Entry {
            key,
            value,
            scope: Scope::Repository,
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

fn read_settings(path: &Path) -> Result<Vec<Setting>> {
    parse_file(&file::read(path)?.unwrap_or_default(), path)
}

pub(super) fn parse_file(text: &[u8], path: &Path) -> Result<Vec<Setting>> {
    parse::parse(text).map_err(|line| {
        let is_utf16 = text.starts_with(b"\xff\xfe")
            || text.starts_with(b"\xfe\xff")
            || text.iter().take(2).any(|&byte| byte == 0);
        let hint = if is_utf16 {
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

/// How the reader got to a setting.
#[derive(Clone, Copy)]
struct Origin<'a> {
    scope: Scope,
    file: Option<&'a Path>,
    depth: usize,
    under_remote_condition: bool,
}

impl<'a> Origin<'a> {
    /// That of a setting which no include has led to.
    fn top(scope: Scope, file: Option<&'a Path>) -> Self {
        Self {
            scope,
            file,
            depth: 0,
            under_remote_condition: false,
        }
    }
}

struct Loader<'a> {
    environment: &'a Environment,
    location: &'a Location<'a>,
    /// Unknown on the first pass.
    remote_urls: Option<Vec<Vec<u8>>>,
    asked_for_remotes: bool,
    files_read: usize,
    config: Config,
}

impl<'a> Loader<'a> {
    fn new(
        environment: &'a Environment,
        location: &'a Location<'a>,
        remote_urls: Option<Vec<Vec<u8>>>,
    ) -> Self {
        Self {
            environment,
            location,
            remote_urls,
            asked_for_remotes: false,
            files_read: 0,
            config: Config::default(),
        }
    }

    fn read_all(mut self) -> Result<Self> {
        let mut has_home = self.environment.path("HOME").is_some();
        for (scope, path) in operator::files(self.environment)? {
            match operator::read(&path, self.environment)? {
                Content::Settings(settings) => {
                    self.add(settings, Origin::top(scope, Some(&path)))?
                }
                Content::InClosedHome => {
                    has_home = self
                        .environment
                        .path("HOME")
                        .is_some_and(|home| !operator::is_closed(home))
                }
                Content::Absent => {}
                Content::Unreadable(error) => self.config.unreadable = Some(error.to_string()),
            }
        }
        if !has_home
            && self.environment.get("GIT_CONFIG_GLOBAL").is_none()
            && let Err(error) = self.add_own_settings_of_account()
        {
            self.config.unreadable = Some(error.to_string());
        }
        for (path, config) in self.location.files {
            let settings = config
                .entries()
                .map(|entry| (entry.key.clone(), entry.value.clone()))
                .collect();
            self.add(settings, Origin::top(Scope::Repository, Some(path)))?;
        }
        self.add(
            command_line::settings(self.environment)?,
            Origin::top(Scope::Command, None),
        )?;
        Ok(self)
    }

    /// Web servers start CGI programs without `HOME`. git then reads no file of the account's, but
    /// the access rules must not depend on a variable, so `packwire.*` is taken from there anyway.
    fn add_own_settings_of_account(&mut self) -> Result<()> {
        let Some(home) = operator::account_home()? else {
            return Ok(());
        };
        let mut environment = self.environment.clone();
        environment.set("HOME", &home);
        let mut account = Loader::new(&environment, self.location, self.remote_urls.clone());
        for path in operator::files_in_home(&home, &environment) {
            match operator::read(&path, &environment)? {
                Content::Settings(settings) => {
                    account.add(settings, Origin::top(Scope::Global, Some(&path)))?
                }
                Content::Absent | Content::InClosedHome => {}
                Content::Unreadable(error) => return Err(error),
            }
        }
        account.config.check_complete()?;
        self.asked_for_remotes |= account.asked_for_remotes;
        let own = account
            .config
            .entries
            .into_iter()
            .filter(|entry| entry.key.starts_with(b"packwire."));
        self.config.entries.extend(own);
        self.config.account_home = Some(home);
        Ok(())
    }

    fn add(&mut self, settings: Vec<Setting>, origin: Origin<'_>) -> Result<()> {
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
                let condition = Condition::parse(condition);
                if self.holds(condition, origin) {
                    let under_remote_condition = origin.under_remote_condition
                        || matches!(condition, Condition::RemoteUrl(_));
                    self.include(
                        entry.string()?,
                        Origin {
                            under_remote_condition,
                            ..origin
                        },
                    )?;
                }
            } else {
                self.config.entries.push(entry);
            }
        }
        Ok(())
    }

    fn holds(&mut self, condition: Condition<'_>, origin: Origin<'_>) -> bool {
        match condition {
            Condition::GitDir {
                pattern,
                ignore_case,
            } => include::git_dir_matches(
                pattern,
                ignore_case,
                self.location.git_dir,
                origin.file,
                self.environment,
            ),
            Condition::Branch(pattern) => {
                (self.location.branch)().is_some_and(|name| include::branch_matches(pattern, &name))
            }
            Condition::RemoteUrl(pattern) => {
                self.asked_for_remotes = true;
                self.remote_urls
                    .iter()
                    .flatten()
                    .any(|url| text::glob_matches(pattern, url, false))
            }
            Condition::Unknown => false,
        }
    }

    /// For a file that one of the operator's includes. As in git, it need not exist.
    fn read_included(&mut self, path: &Path) -> Result<Vec<Setting>> {
        match operator::read(path, self.environment)? {
            Content::Settings(settings) => return Ok(settings),
            Content::Absent => self.config.missing_includes.push(path.to_owned()),
            Content::InClosedHome => {
                self.config.unreadable = Some(format!("unable to access {path:?}"))
            }
            Content::Unreadable(error) => self.config.unreadable = Some(error.to_string()),
        }
        Ok(Vec::new())
    }

    fn include(&mut self, written: &[u8], origin: Origin<'_>) -> Result<()> {
        let refuse =
            |reason: &str| Error::Setup(format!("{reason} while including {}", Quoted(written)));
        let mut path = self
            .environment
            .expand_home(written)
            .ok_or_else(|| refuse("could not expand include path"))?;
        if path.is_relative() {
            let directory = origin.file.and_then(Path::parent);
            path = directory
                .ok_or_else(|| refuse("relative config includes must come from files"))?
                .join(path);
        }
        let settings = if origin.scope == Scope::Repository {
            read_settings(&path)?
        } else {
            self.read_included(&path)?
        };
        self.files_read += 1;
        if !settings.is_empty()
            && (origin.depth >= MAX_INCLUDE_DEPTH || self.files_read > MAX_FILES)
        {
            return Err(refuse(&format!(
                "exceeded maximum include depth ({MAX_INCLUDE_DEPTH}) or count ({MAX_FILES})"
            )));
        }
        self.add(
            settings,
            Origin {
                file: Some(&path),
                depth: origin.depth + 1,
                ..origin
            },
        )
    }
}
