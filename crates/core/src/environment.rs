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
        self.0.retain(|(key, _)| !key.as_bytes().starts_with(prefix.as_bytes()));
    }

    pub fn boolean(&self, name: &str) -> Result<Option<bool>> {
        let Some(value) = self.get(name) else { return Ok(None) };
        text::parse_boolean(value)
            .map(Some)
            .ok_or_else(|| Error::Setup(format!("bad boolean environment value {} for '{name}'", Quoted(value))))
    }

    /// The variable as a path. An empty value counts as unset.
    pub(crate) fn path(&self, name: &str) -> Option<&Path> {
        self.get(name).filter(|value| !value.is_empty()).map(text::as_path)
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
            nix::unistd::User::from_name(str::from_utf8(user).ok()?).ok()??.dir.into_os_string()
        };
        expanded.push(OsStr::from_bytes(tail));
        Some(expanded.into())
    }

    /// A command that will see exactly these variables.
    pub fn command(&self, program: impl AsRef<OsStr>) -> std::process::Command {
        let mut command = std::process::Command::new(program);
        command.env_clear().envs(self.0.iter().map(|(name, value)| (name, value)));
        command
    }
}
