//! From the path that a client names to a git directory.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use bstr::ByteSlice;

use super::Repository;
use super::nesting::{self, PushedArea};
use crate::environment::Environment;
use crate::error::{Error, Result};
use crate::file;
use crate::text::{self, Quoted};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PathRule {
    /// Expand `~` and `~user`, and try `PATH/.git`, `PATH`, `PATH.git/.git` and `PATH.git`.
    Lenient,
    /// The path itself must be a git directory or a gitfile.
    Strict,
}

/// A repository that has been found, but of which no setting has been read.
pub struct Located {
    path: PathBuf,
    git_dir: PathBuf,
    /// What it shares with other work trees.
    common_dir: PathBuf,
}

impl Located {
    pub fn find(written: &[u8], rule: PathRule, environment: &Environment) -> Result<Self> {
        find(written, rule, environment)
    }

    /// The client's path, with the ending that made it a repository's.
    pub fn path(&self) -> &Path {
        &self.path
    }

    /// The git directory, the common one and the objects directory. Links may lead each elsewhere.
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

    /// Whether `directory` is a git directory or the top of a work tree, by the test that
    /// [`find`](Self::find) uses. Directories that only have the right names do not pass it.
    pub fn is_repository(directory: &Path) -> bool {
        is_git_dir(directory) || directory.join(".git").exists()
    }

    pub fn open(self, environment: Environment) -> Result<Repository> {
        Repository::at(self.git_dir, self.common_dir, environment)
    }
}

fn find(written: &[u8], rule: PathRule, environment: &Environment) -> Result<Located> {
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
    for candidate in candidates {
        let Some((git_dir, common_dir)) = git_dir_at(&candidate, environment)? else {
            continue;
        };
        match nesting::pushed_area(&git_dir, environment) {
            None => {
                return Ok(Located {
                    path: candidate,
                    git_dir,
                    common_dir,
                });
            }
            // Saying more would show which branches there are.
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

/// As [`find`], for a path that is a git directory or a gitfile.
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

fn with_suffixes(written: &[u8], environment: &Environment) -> Vec<PathBuf> {
    let end = written.iter().rposition(|&byte| byte != b'/').unwrap_or(0);
    let Some(path) = environment.expand_home(&written[..=end]) else {
        return Vec::new();
    };
    let join = |suffix: &str| {
        OsStr::from_bytes(&[path.as_os_str().as_bytes(), suffix.as_bytes()].concat()).into()
    };
    ["/.git", "", ".git/.git", ".git"].map(join).into()
}

fn follow_gitfile(path: &Path, metadata: &std::fs::Metadata) -> Result<PathBuf> {
    const MAX_LEN: u64 = 1 << 20;
    let content = if metadata.len() <= MAX_LEN {
        file::read(path)?.unwrap_or_default()
    } else {
        Vec::new()
    };
    let invalid = || {
        Error::Setup(format!(
            "invalid gitfile format: {}",
            Quoted(path.as_os_str().as_bytes())
        ))
    };
    Ok(path.with_file_name("").join(without_line_end(
        content.strip_prefix(b"gitdir: ").ok_or_else(invalid)?,
    )))
}

pub(super) fn without_line_end(mut line: &[u8]) -> &Path {
    while let [start @ .., b'\r' | b'\n'] = line {
        line = start;
    }
    text::as_path(line)
}

pub(super) fn is_git_dir(directory: &Path) -> bool {
    common_dir_if_valid(directory, &Environment::default()).is_some()
}

fn common_dir_if_valid(git_dir: &Path, environment: &Environment) -> Option<PathBuf> {
    has_valid_head(git_dir).then_some(())?;
    let common_dir = match environment.path("GIT_COMMON_DIR") {
        Some(path) => git_dir.join(path),
        None => file::read(&git_dir.join("commondir")).ok()?.map_or_else(
            || git_dir.to_owned(),
            |line| git_dir.join(without_line_end(&line)),
        ),
    };
    (objects_directory(git_dir, &common_dir, environment).is_dir()
        && common_dir.join("refs").is_dir())
    .then_some(common_dir)
}

fn has_valid_head(git_dir: &Path) -> bool {
    let path = git_dir.join("HEAD");
    if let Ok(target) = path.read_link() {
        return target.starts_with("refs");
    }
    let content = file::read(&path).ok().flatten().unwrap_or_default();
    match content.strip_prefix(b"ref:") {
        Some(target) => target.trim_ascii_start().starts_with(b"refs/"),
        None => content.bytes().take_while(u8::is_ascii_hexdigit).count() >= 40,
    }
}

pub(super) fn objects_directory(
    git_dir: &Path,
    common_dir: &Path,
    environment: &Environment,
) -> PathBuf {
    environment
        .path("GIT_OBJECT_DIRECTORY")
        .map_or_else(|| common_dir.join("objects"), |path| git_dir.join(path))
}
