//! Reading every source of settings in order, with their includes.

use std::io::ErrorKind;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use super::include::{self, Condition};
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
        let urls = first.config.entries().filter(|entry| is_remote_url(entry)).filter_map(|entry| entry.value.clone());
        Ok(Loader::new(environment, location, Some(urls.collect())).read_all()?.config)
    }

    /// The settings that hold outside any repository.
    pub fn of_operator(environment: &Environment) -> Result<Self> {
        // An empty path names no folder, so no `gitdir:` condition holds.
        Self::load(environment, &Location { git_dir: Path::new(""), files: &[], branch: &|| None })
    }

    /// One file without its includes, which is how a repository's format is read.
    pub(crate) fn of_file(path: &Path) -> Result<Self> {
        let entry = |(key, value)| Entry { key, value, scope: Scope::Repository };
        Ok(Self { entries: read_settings(path)?.into_iter().map(entry).collect() })
    }
}

fn is_remote_url(entry: &Entry) -> bool {
    entry.within("remote").is_some_and(|(_, name)| name == b"url")
}

fn read_settings(path: &Path) -> Result<Vec<Setting>> {
    let text = file::read(path)?.unwrap_or_default();
    parse::parse(&text).map_err(|line| {
        let is_utf16 = text.starts_with(b"\xff\xfe")
            || text.starts_with(b"\xfe\xff")
            || text.iter().take(2).any(|&byte| byte == 0);
        let hint = if is_utf16 { ": it is UTF-16; save it as UTF-8" } else { "" };
        Error::Setup(format!("bad config line {line} in file {}{hint}", Escaped(path.as_os_str().as_bytes())))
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
    fn new(environment: &'a Environment, location: &'a Location<'a>, remote_urls: Option<Vec<Vec<u8>>>) -> Self {
        Self { environment, location, remote_urls, asked_for_remotes: false, files_read: 0, config: Config::default() }
    }

    fn read_all(mut self) -> Result<Self> {
        let top = |scope| Origin { scope, file: None, depth: 0, under_remote_condition: false };
        for (scope, path) in operator_files(self.environment)? {
            match read_settings(&path) {
                // A server that has dropped its privileges often keeps a HOME it cannot read.
                Err(Error::File { source, .. }) if source.kind() == ErrorKind::PermissionDenied => {}
                settings => self.add(settings?, Origin { file: Some(&path), ..top(scope) })?,
            }
        }
        for (path, config) in self.location.files {
            self.add(
                config.entries().map(|entry| (entry.key.clone(), entry.value.clone())).collect(),
                Origin { file: Some(path), ..top(Scope::Repository) },
            )?;
        }
        self.add(command_line::settings(self.environment)?, top(Scope::Command))?;
        Ok(self)
    }

    fn add(&mut self, settings: Vec<Setting>, origin: Origin<'_>) -> Result<()> {
        for (key, value) in settings {
            let entry = Entry { key, value, scope: origin.scope };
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
                    let under_remote_condition =
                        origin.under_remote_condition || matches!(condition, Condition::RemoteUrl(_));
                    self.include(entry.string()?, Origin { under_remote_condition, ..origin })?;
                }
            } else {
                self.config.entries.push(entry);
            }
        }
        Ok(())
    }

    fn holds(&mut self, condition: Condition<'_>, origin: Origin<'_>) -> bool {
        match condition {
            Condition::GitDir { pattern, ignore_case } => {
                include::git_dir_matches(pattern, ignore_case, self.location.git_dir, origin.file, self.environment)
            }
            Condition::Branch(pattern) => {
                (self.location.branch)().is_some_and(|name| include::branch_matches(pattern, &name))
            }
            Condition::RemoteUrl(pattern) => {
                self.asked_for_remotes = true;
                self.remote_urls.iter().flatten().any(|url| text::glob_matches(pattern, url, false))
            }
            Condition::Unknown => false,
        }
    }

    fn include(&mut self, written: &[u8], origin: Origin<'_>) -> Result<()> {
        let refuse = |reason: &str| Error::Setup(format!("{reason} while including {}", Quoted(written)));
        let mut path = self.environment.expand_home(written).ok_or_else(|| refuse("could not expand include path"))?;
        if path.is_relative() {
            let folder = origin.file.and_then(Path::parent);
            path = folder.ok_or_else(|| refuse("relative config includes must come from files"))?.join(path);
        }
        let settings = read_settings(&path)?;
        self.files_read += 1;
        if !settings.is_empty() && (origin.depth >= MAX_INCLUDE_DEPTH || self.files_read > MAX_FILES) {
            return Err(refuse(&format!(
                "exceeded maximum include depth ({MAX_INCLUDE_DEPTH}) or count ({MAX_FILES})"
            )));
        }
        self.add(settings, Origin { file: Some(&path), depth: origin.depth + 1, ..origin })
    }
}

/// The system's and the user's files.
fn operator_files(environment: &Environment) -> Result<Vec<(Scope, PathBuf)>> {
    let mut files = Vec::new();
    if !environment.boolean("GIT_CONFIG_NOSYSTEM")?.unwrap_or(false) {
        let path = environment.get("GIT_CONFIG_SYSTEM").unwrap_or(b"/etc/gitconfig");
        files.push((Scope::System, text::as_path(path).to_owned()));
    }
    if let Some(path) = environment.get("GIT_CONFIG_GLOBAL") {
        files.push((Scope::Global, text::as_path(path).to_owned()));
    } else {
        let home = environment.path("HOME");
        let xdg = environment.path("XDG_CONFIG_HOME").map(Path::to_owned).or_else(|| Some(home?.join(".config")));
        files.extend(xdg.map(|folder| (Scope::Global, folder.join("git/config"))));
        files.extend(home.map(|home| (Scope::Global, home.join(".gitconfig"))));
    }
    Ok(files)
}
