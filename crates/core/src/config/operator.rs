//! Finding and reading the operator's config files: the system's and the account's.
//!
//! git passes over such a file if it cannot read it, and so do our clients. But a server's access
//! rules may be in it, so the failure is kept for [`Config::check_complete`](super::Config::check_complete).

use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};

use bstr::ByteSlice;
use nix::errno::Errno;
use nix::unistd::{self, AccessFlags};

use super::Scope;
use super::parse::Setting;
use super::sources::parse_file;
use crate::environment::Environment;
use crate::error::{Error, Result};
use crate::{file, text};

/// The files that git reads, in order.
pub(super) fn files(environment: &Environment) -> Result<Vec<(Scope, PathBuf)>> {
    let mut files = Vec::new();
    if !environment.boolean("GIT_CONFIG_NOSYSTEM")?.unwrap_or(false) {
        let path = environment
            .get("GIT_CONFIG_SYSTEM")
            .unwrap_or(b"/etc/gitconfig");
        files.push((Scope::System, text::as_path(path).to_owned()));
    }
    if let Some(path) = environment.get("GIT_CONFIG_GLOBAL") {
        files.push((Scope::Global, text::as_path(path).to_owned()));
        return Ok(files);
    }
    if let Some(directory) = environment.path("XDG_CONFIG_HOME") {
        files.push((Scope::Global, directory.join("git/config")));
    }
    if let Some(home) = environment.path("HOME") {
        for path in files_in_home(home, environment) {
            files.push((Scope::Global, path));
        }
    }
    Ok(files)
}

pub(super) fn files_in_home(home: &Path, environment: &Environment) -> Vec<PathBuf> {
    let mut files = Vec::new();
    if environment.path("XDG_CONFIG_HOME").is_none() {
        files.push(home.join(".config/git/config"));
    }
    files.push(home.join(".gitconfig"));
    files
}

/// What is at the path of one of the operator's files.
pub(super) enum Content {
    Settings(Vec<Setting>),
    Absent,
    /// It is in a home directory that the account cannot enter. A server that has dropped its
    /// privileges often keeps such a `HOME`.
    InClosedHome,
    Unreadable(Error),
}

pub(super) fn read(path: &Path, environment: &Environment) -> Result<Content> {
    match file::read(path) {
        Ok(Some(text)) if hides_our_section(&text) => Ok(Content::Unreadable(Error::file(
            path,
            io::Error::other("its lines end with CR alone; save it with LF"),
        ))),
        Ok(Some(text)) => parse_file(&text, path).map(Content::Settings),
        Ok(None) => Ok(match impostor(path) {
            Some(error) => Content::Unreadable(error),
            None => Content::Absent,
        }),
        Err(error) if !is_permission_denied(&error) => Err(error),
        Err(_) if is_in_closed_home(path, environment) => Ok(Content::InClosedHome),
        Err(error) => Ok(Content::Unreadable(error)),
    }
}

fn is_permission_denied(error: &Error) -> bool {
    matches!(error, Error::File { source, .. } if source.kind() == ErrorKind::PermissionDenied)
}

/// A CR alone ends no line, so all that follows a comment in such a file is part of that comment.
fn hides_our_section(text: &[u8]) -> bool {
    text.contains(&b'\r') && text.to_ascii_lowercase().contains_str("\r[packwire")
}

/// What is wrong if something else stands where the file should be, as after a mount that failed.
fn impostor(path: &Path) -> Option<Error> {
    let (nearest, own) = path
        .ancestors()
        .find_map(|above| Some((above, above.symlink_metadata().ok()?)))?;
    let problem = if own.is_symlink() && !nearest.exists() {
        "it is a link to a file that does not exist"
    } else if nearest == path && path.is_dir() {
        "it is a directory"
    } else {
        return None;
    };
    Some(Error::file(nearest, io::Error::other(problem)))
}

fn is_in_closed_home(path: &Path, environment: &Environment) -> bool {
    // `XDG_CONFIG_HOME` is a directory in a home, so it is the one above that must be closed.
    let above_xdg = environment.path("XDG_CONFIG_HOME").and_then(Path::parent);
    let homes = [environment.path("HOME"), above_xdg];
    homes
        .into_iter()
        .flatten()
        .any(|home| path.starts_with(home) && is_closed(home))
}

pub(super) fn is_closed(directory: &Path) -> bool {
    unistd::access(directory, AccessFlags::X_OK) == Err(Errno::EACCES)
}

/// The home directory that the user database gives the account that we run as.
pub(super) fn account_home() -> Result<Option<PathBuf>> {
    match unistd::User::from_uid(unistd::geteuid()) {
        Ok(user) => Ok(user.map(|user| user.dir)),
        // Some C libraries report an account without an entry in these ways.
        Err(Errno::ENOENT | Errno::ESRCH) => Ok(None),
        Err(error) => Err(Error::Setup(format!(
            "cannot look up the account's home directory: {error}"
        ))),
    }
}
