//! Finding the git directory for the path that a client names.
//!
//! Nothing is taken from the repository's configuration here, so a server can decide whether to
//! serve the directories before it trusts anything in them.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use bstr::ByteSlice;

use super::Repository;
use super::pushed_area::{PushedArea, pushed_area};
use crate::environment::Environment;
use crate::error::{Error, Result};
use crate::file;
use crate::text::{self, Quoted};

/// A larger file is not read as a gitfile.
const MAX_GITFILE_LEN: u64 = 1 << 20;
/// The length of the shortest object id, SHA-1, in hex digits.
const MIN_HEX_LEN: usize = 40;

/// How a client's path is turned into a repository.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PathRule {
    /// Expand `~` and `~user`, and try `PATH/.git`, `PATH`, `PATH.git/.git` and `PATH.git`.
    Lenient,
    /// The path itself must be a git directory or a gitfile.
    Strict,
}

/// A repository that has been found, but whose configuration has not been read.
pub struct Located {
    path: PathBuf,
    git_dir: PathBuf,
    /// The directory that all of its work trees share.
    common_dir: PathBuf,
}

impl Located {
    /// Finds the repository for the path `written`, as a client gave it.
    ///
    /// A directory that pushes to another repository could have made is not accepted.
    pub fn find(written: &[u8], rule: PathRule, environment: &Environment) -> Result<Self> {
        // A program that is given such a path could take it for an option.
        if written.starts_with(b"-") {
            return Err(Error::Setup(format!(
                "strange pathname {} blocked",
                Quoted(written)
            )));
        }
        let candidates = match rule {
            _ if written.is_empty() => Vec::new(),
            PathRule::Strict => vec![text::as_path(written).to_owned()],
            PathRule::Lenient => with_suffixes(written, environment),
        };

        for path in candidates {
            let Some((git_dir, common_dir)) = git_dir_at(&path, environment)? else {
                continue;
            };
            match pushed_area(&git_dir, environment) {
                None => {
                    return Ok(Self {
                        path,
                        git_dir,
                        common_dir,
                    });
                }
                // A message of its own would reveal which branches the outer repository has.
                Some(PushedArea::Refs) => {}
                Some(PushedArea::WorkTree) => {
                    return Err(Error::Setup(format!(
                        "{} is not served: it is in a work tree that pushes write to, under receive.denyCurrentBranch=updateInstead",
                        Quoted(written)
                    )));
                }
            }
        }
        Err(Error::Setup(format!(
            "{} does not appear to be a git repository",
            Quoted(written)
        )))
    }

    /// The client's path, with the suffix, such as `.git`, under which the repository was found.
    pub fn path(&self) -> &Path {
        &self.path
    }

    /// The git directory, the common directory and the objects directory. A gitfile, a `commondir`
    /// file or a symbolic link can put each of them somewhere else.
    pub fn directories(&self, environment: &Environment) -> [PathBuf; 3] {
        [
            self.git_dir.clone(),
            self.common_dir.clone(),
            objects_directory(&self.git_dir, &self.common_dir, environment),
        ]
    }

    /// The former name of [`directories`](Self::directories).
    #[deprecated(note = "renamed to `directories`")]
    pub fn folders(&self, environment: &Environment) -> [PathBuf; 3] {
        self.directories(environment)
    }

    /// Whether `directory` contains a `.git`, or is a git directory by the test that
    /// [`find`](Self::find) uses. That test needs a valid `HEAD`, not just entries with the right
    /// names.
    pub fn is_repository(directory: &Path) -> bool {
        is_git_dir(directory) || directory.join(".git").exists()
    }

    /// Reads the repository's configuration.
    pub fn open(self, environment: Environment) -> Result<Repository> {
        Repository::at(self.git_dir, self.common_dir, environment)
    }
}

/// The git directory and the common directory, if `path` is a git directory or a gitfile.
pub(super) fn git_dir_at(
    path: &Path,
    environment: &Environment,
) -> Result<Option<(PathBuf, PathBuf)>> {
    let git_dir = match path.metadata() {
        Ok(metadata) if metadata.is_file() => follow_gitfile(path, &metadata)?,
        Ok(_) => path.to_owned(),
        Err(_) => return Ok(None),
    };
    Ok(common_dir_if_valid(&git_dir, environment).map(|common_dir| (git_dir, common_dir)))
}

/// The paths that [`PathRule::Lenient`] tries, in order.
fn with_suffixes(written: &[u8], environment: &Environment) -> Vec<PathBuf> {
    // Trailing slashes are dropped, but the root directory stays `/`.
    let last = written.iter().rposition(|&byte| byte != b'/').unwrap_or(0);
    let Some(path) = environment.expand_home(&written[..=last]) else {
        return Vec::new();
    };
    let with_suffix = |suffix: &str| {
        OsStr::from_bytes(&[path.as_os_str().as_bytes(), suffix.as_bytes()].concat()).into()
    };
    ["/.git", "", ".git/.git", ".git"].map(with_suffix).into()
}

/// Reads a file of the form `gitdir: PATH`. A relative `PATH` starts at the file's directory.
fn follow_gitfile(path: &Path, metadata: &std::fs::Metadata) -> Result<PathBuf> {
    let mut content = Vec::new();
    if metadata.len() <= MAX_GITFILE_LEN {
        content = file::read(path)?.unwrap_or_default();
    }
    let Some(target) = content.strip_prefix(b"gitdir: ") else {
        return Err(Error::Setup(format!(
            "invalid gitfile format: {}",
            Quoted(path.as_os_str().as_bytes())
        )));
    };
    Ok(path.with_file_name("").join(without_line_end(target)))
}

/// The path on a line, without any CR and LF at its end.
pub(super) fn without_line_end(mut line: &[u8]) -> &Path {
    while let [start @ .., b'\r' | b'\n'] = line {
        line = start;
    }
    text::as_path(line)
}

/// Whether `directory` is a git directory by its own content, whatever the environment says.
pub(super) fn is_git_dir(directory: &Path) -> bool {
    common_dir_if_valid(directory, &Environment::default()).is_some()
}

/// The common directory, if `git_dir` has a valid `HEAD`, an objects directory and `refs`.
fn common_dir_if_valid(git_dir: &Path, environment: &Environment) -> Option<PathBuf> {
    if !has_valid_head(git_dir) {
        return None;
    }
    let common_dir = if let Some(path) = environment.path("GIT_COMMON_DIR") {
        git_dir.join(path)
    } else if let Some(line) = file::read(&git_dir.join("commondir")).ok()? {
        git_dir.join(without_line_end(&line))
    } else {
        git_dir.to_owned()
    };

    if objects_directory(git_dir, &common_dir, environment).is_dir()
        && common_dir.join("refs").is_dir()
    {
        Some(common_dir)
    } else {
        None
    }
}

/// Whether `HEAD` is a symbolic link or a symbolic ref into `refs`, or starts with an object id.
fn has_valid_head(git_dir: &Path) -> bool {
    let path = git_dir.join("HEAD");
    if let Ok(target) = path.read_link() {
        return target.starts_with("refs");
    }
    let Ok(Some(content)) = file::read(&path) else {
        return false;
    };
    match content.strip_prefix(b"ref:") {
        Some(target) => target.trim_ascii_start().starts_with(b"refs/"),
        None => content.bytes().take_while(u8::is_ascii_hexdigit).count() >= MIN_HEX_LEN,
    }
}

pub(super) fn objects_directory(
    git_dir: &Path,
    common_dir: &Path,
    environment: &Environment,
) -> PathBuf {
    match environment.path("GIT_OBJECT_DIRECTORY") {
        Some(path) => git_dir.join(path),
        None => common_dir.join("objects"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn suffixes_are_tried_in_the_order_of_git() {
        for written in ["/srv/a", "/srv/a//"] {
            let candidates = with_suffixes(written.as_bytes(), &Environment::default());
            let expected = ["/srv/a/.git", "/srv/a", "/srv/a.git/.git", "/srv/a.git"];
            assert_eq!(candidates, expected.map(PathBuf::from), "{written}");
        }
    }
}
