//! The environment variables of one request.
//!
//! Services read variables from here and not from the process, and the programs that they start get
//! exactly these variables.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use crate::error::{Error, Result};
use crate::text::{self, Quoted};

/// A set of environment variables. It is a copy, so that one process can serve requests that have
/// different variables.
#[derive(Clone, Debug, Default)]
pub struct Environment(Vec<(OsString, OsString)>);

impl Environment {
    /// Copies the variables of this process.
    pub fn of_process() -> Self {
        Self(std::env::vars_os().collect())
    }

    /// Returns the value of a variable, or `None` if it is unset.
    pub fn get(&self, name: &str) -> Option<&[u8]> {
        let (_, value) = self.0.iter().find(|(key, _)| key == name)?;
        Some(value.as_bytes())
    }

    /// Sets a variable, replacing any earlier value.
    pub fn set(&mut self, name: &str, value: impl AsRef<OsStr>) {
        self.remove(name);
        self.0.push((name.into(), value.as_ref().to_owned()));
    }

    /// Unsets a variable.
    pub fn remove(&mut self, name: &str) {
        self.0.retain(|(key, _)| key != name);
    }

    /// Unsets every variable whose name starts with `prefix`.
    pub fn remove_prefixed(&mut self, prefix: &str) {
        self.0
            .retain(|(key, _)| !key.as_bytes().starts_with(prefix.as_bytes()));
    }

    /// Unsets the variables that are local to one repository, such as `GIT_DIR`, so that they are
    /// not applied to another repository.
    pub fn leave_repository(&mut self) {
        const REPOSITORY_VARIABLES: [&str; 15] = [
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
        for name in REPOSITORY_VARIABLES {
            self.remove(name);
        }
    }

    /// Parses a variable with [`text::parse_boolean`]. Returns `None` if it is unset, and fails if
    /// it is not a boolean.
    pub fn boolean(&self, name: &str) -> Result<Option<bool>> {
        let Some(value) = self.get(name) else {
            return Ok(None);
        };
        match text::parse_boolean(value) {
            Some(boolean) => Ok(Some(boolean)),
            None => Err(Error::Setup(format!(
                "bad boolean environment value {} for '{name}'",
                Quoted(value)
            ))),
        }
    }

    /// Returns a variable as a path. An empty value counts as unset.
    pub fn path(&self, name: &str) -> Option<&Path> {
        self.get(name)
            .filter(|value| !value.is_empty())
            .map(text::as_path)
    }

    /// Replaces a leading `~` or `~user` with the home directory. Returns `None` if that directory
    /// is unknown.
    pub fn expand_home(&self, path: &[u8]) -> Option<PathBuf> {
        let Some(rest) = path.strip_prefix(b"~") else {
            return Some(text::as_path(path).to_owned());
        };
        let user_len = memchr::memchr(b'/', rest).unwrap_or(rest.len());
        let (user, tail) = rest.split_at(user_len);

        let mut expanded = if user.is_empty() {
            self.path("HOME")?.as_os_str().to_owned()
        } else {
            let name = str::from_utf8(user).ok()?;
            let account = nix::unistd::User::from_name(name).ok().flatten()?;
            account.dir.into_os_string()
        };
        expanded.push(OsStr::from_bytes(tail));
        Some(expanded.into())
    }

    /// Builds a command that runs `line` with `/bin/sh`. Arguments that the caller adds are passed
    /// on as further words of `line`.
    pub fn shell_command(&self, line: &[u8]) -> std::process::Command {
        let script = [line, b" \"$@\""].concat();
        let mut command = self.command("/bin/sh");
        command.arg("-c").arg(OsStr::from_bytes(&script));
        // The first argument after the script becomes `$0`, and is not part of `$@`.
        command.arg(OsStr::from_bytes(line));
        command
    }

    /// Builds a command that will see exactly these variables.
    pub fn command(&self, program: impl AsRef<OsStr>) -> std::process::Command {
        let mut command = std::process::Command::new(program);
        command
            .env_clear()
            .envs(self.0.iter().map(|(name, value)| (name, value)));
        command
    }
}
