//! The environment variables of one request.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use crate::error::{Error, Result};
use crate::text::{self, Quoted};

/// A copy of the variables, so that one process can serve requests with different ones.
#[derive(Clone, Debug, Default)]
pub struct Environment(Vec<(OsString, OsString)>);

impl Environment {
    pub fn of_process() -> Self {
        Self(std::env::vars_os().collect())
    }

    pub fn get(&self, name: &str) -> Option<&[u8]> {
        let (_, value) = self.0.iter().find(|(key, _)| key == name)?;
        Some(value.as_bytes())
    }

    pub fn set(&mut self, name: &str, value: impl AsRef<OsStr>) {
        self.remove(name);
        self.0.push((name.into(), value.as_ref().to_owned()));
    }

    pub fn remove(&mut self, name: &str) {
        self.0.retain(|(key, _)| key != name);
    }

    pub fn remove_prefixed(&mut self, prefix: &str) {
        self.0
            .retain(|(key, _)| !key.as_bytes().starts_with(prefix.as_bytes()));
    }

    /// Removes the variables that describe one repository, and must not be applied to another.
    pub fn leave_repository(&mut self) {
        const LOCAL: [&str; 15] = [
            "GIT_ALTERNATE_OBJECT_DIRECTORIES",
            "GIT_COMMON_DIR",
            "GIT_DIR",
            "GIT_GRAFT_FILE",
            "GIT_IMPLICIT_WORK_TREE",
            "GIT_INDEX_FILE",
            "GIT_NO_REPLACE_OBJECTS",
            "GIT_OBJECT_DIRECTORY",
            "GIT_PREFIX",
            "GIT_QUARANTINE_PATH",
            "GIT_REFERENCE_BACKEND",
            "GIT_REPLACE_REF_BASE",
            "GIT_SHALLOW_FILE",
            "GIT_WORK_TREE",
            "GIT_CONFIG",
        ];
        LOCAL.iter().for_each(|name| self.remove(name));
    }

    pub fn boolean(&self, name: &str) -> Result<Option<bool>> {
        let Some(value) = self.get(name) else {
            return Ok(None);
        };
        text::parse_boolean(value).map(Some).ok_or_else(|| {
            Error::Setup(format!(
                "bad boolean environment value {} for '{name}'",
                Quoted(value)
            ))
        })
    }

    /// The variable as a path. An empty value counts as unset.
    pub fn path(&self, name: &str) -> Option<&Path> {
        self.get(name)
            .filter(|value| !value.is_empty())
            .map(text::as_path)
    }

    /// Replaces a leading `~` or `~user`. `None` if that home is unknown.
    pub fn expand_home(&self, path: &[u8]) -> Option<PathBuf> {
        let Some(rest) = path.strip_prefix(b"~") else {
            return Some(text::as_path(path).to_owned());
        };
        let (user, tail) = rest.split_at(memchr::memchr(b'/', rest).unwrap_or(rest.len()));
        let mut expanded = if user.is_empty() {
            self.path("HOME")?.as_os_str().to_owned()
        } else {
            nix::unistd::User::from_name(str::from_utf8(user).ok()?)
                .ok()??
                .dir
                .into_os_string()
        };
        expanded.push(OsStr::from_bytes(tail));
        Some(expanded.into())
    }

    /// A shell that runs `line` with any further arguments appended.
    pub fn shell_command(&self, line: &[u8]) -> std::process::Command {
        let mut command = self.command("/bin/sh");
        command.args([b"-c", &[line, b" \"$@\""].concat()[..], line].map(OsStr::from_bytes));
        command
    }

    /// A command that will see exactly these variables.
    pub fn command(&self, program: impl AsRef<OsStr>) -> std::process::Command {
        let mut command = std::process::Command::new(program);
        command
            .env_clear()
            .envs(self.0.iter().map(|(name, value)| (name, value)));
        command
    }
}
