//! Finding and reading the operator's config files: the system's and the user's.
//!
//! Our clients skip such a file if they lack permission to read it. git does that for the user's
//! files, but fails for the system's. The file may hold a server's access rules, so the failure is
//! kept for [`Config::check_complete`](super::Config::check_complete).

use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};

use bstr::ByteSlice;
use nix::errno::Errno;
use nix::unistd::{self, AccessFlags};

use super::ConfigScope;
use super::parse::Setting;
use super::sources::parse_file;
use crate::environment::Environment;
use crate::error::{Error, Result};
use crate::{file, text};

/// Lists the system and global files that git reads, in rising order of precedence.
pub(super) fn files(environment: &Environment) -> Result<Vec<(ConfigScope, PathBuf)>> {
    let mut files = Vec::new();
    if !environment.boolean("GIT_CONFIG_NOSYSTEM")?.unwrap_or(false) {
        let path = environment
            .get("GIT_CONFIG_SYSTEM")
            .unwrap_or(b"/etc/gitconfig");
        files.push((ConfigScope::System, text::as_path(path).to_owned()));
    }

    if let Some(path) = environment.get("GIT_CONFIG_GLOBAL") {
        files.push((ConfigScope::Global, text::as_path(path).to_owned()));
        return Ok(files);
    }

    if let Some(directory) = environment.path("XDG_CONFIG_HOME") {
        files.push((ConfigScope::Global, directory.join("git/config")));
    }
    if let Some(home) = environment.path("HOME") {
        for path in files_in_home(home, environment) {
            files.push((ConfigScope::Global, path));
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

/// The outcome of reading one of the operator's files.
pub(super) enum OperatorFile {
    Settings(Vec<Setting>),
    Absent,
    /// The file is in a home directory that this account cannot enter. A server that has dropped
    /// its privileges often keeps such a `HOME`.
    InInaccessibleHome,
    Unreadable(Error),
}

/// Reads one of the operator's files. A syntax error, or an I/O error other than a denied
/// permission, fails the call.
pub(super) fn read(path: &Path, environment: &Environment) -> Result<OperatorFile> {
    match file::read(path) {
        Ok(Some(text)) if has_packwire_section_after_cr(&text) => {
            let problem = io::Error::other("its lines end with CR alone; save it with LF");
            Ok(OperatorFile::Unreadable(Error::file(path, problem)))
        }
        Ok(Some(text)) => parse_file(&text, path).map(OperatorFile::Settings),
        Ok(None) => match check_really_absent(path) {
            Ok(()) => Ok(OperatorFile::Absent),
            Err(error) => Ok(OperatorFile::Unreadable(error)),
        },
        Err(error) if !is_permission_denied(&error) => Err(error),
        Err(_) if is_in_inaccessible_home(path, environment) => {
            Ok(OperatorFile::InInaccessibleHome)
        }
        Err(error) => Ok(OperatorFile::Unreadable(error)),
    }
}

fn is_permission_denied(error: &Error) -> bool {
    matches!(error, Error::File { source, .. } if source.kind() == ErrorKind::PermissionDenied)
}

/// Whether a `[packwire` header follows a bare CR. A CR does not end a line, so in such a file a
/// comment would silently swallow the access rules after it.
fn has_packwire_section_after_cr(text: &[u8]) -> bool {
    text.contains(&b'\r') && text.to_ascii_lowercase().contains_str("\r[packwire")
}

/// Fails if a file seems absent only because a directory or a dangling symbolic link is in its way,
/// as happens after a failed mount.
fn check_really_absent(path: &Path) -> Result<()> {
    for ancestor in path.ancestors() {
        let Ok(metadata) = ancestor.symlink_metadata() else {
            continue;
        };

        // Only the nearest path that exists is examined.
        let problem = if metadata.is_symlink() && !ancestor.exists() {
            "it is a link to a file that does not exist"
        } else if ancestor == path && path.is_dir() {
            "it is a directory"
        } else {
            break;
        };
        return Err(Error::file(ancestor, io::Error::other(problem)));
    }
    Ok(())
}

fn is_in_inaccessible_home(path: &Path, environment: &Environment) -> bool {
    // `XDG_CONFIG_HOME` is a directory inside a home, so its parent is taken as that home.
    let above_xdg = environment.path("XDG_CONFIG_HOME").and_then(Path::parent);
    let homes = [environment.path("HOME"), above_xdg];
    homes
        .into_iter()
        .flatten()
        .any(|home| path.starts_with(home) && is_inaccessible(home))
}

/// Whether this account lacks permission to enter `directory`.
pub(super) fn is_inaccessible(directory: &Path) -> bool {
    unistd::access(directory, AccessFlags::X_OK) == Err(Errno::EACCES)
}

/// Looks up the home directory of the effective user in the user database.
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
