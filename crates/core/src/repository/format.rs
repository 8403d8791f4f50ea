//! The repository's format version and extensions.
//!
//! An extension changes what the files mean, so a repository with one that we do not know is not
//! opened at all.

use std::path::{Path, PathBuf};

use bstr::ByteSlice;

use crate::config::Config;
use crate::environment::Environment;
use crate::error::{Error, Result};
use crate::hash::HashKind;
use crate::refs::{self, Directories};
use crate::text::{self, Escaped, Quoted};

/// The extensions that git honours in a version 0 repository too.
const IN_ANY_VERSION: [&[u8]; 4] = [
    b"noop",
    b"partialclone",
    b"preciousobjects",
    b"worktreeconfig",
];
/// The extensions that need version 1.
const IN_VERSION_1: [&[u8]; 6] = [
    b"compatobjectformat",
    b"noop-v1",
    b"objectformat",
    b"refstorage",
    b"relativeworktrees",
    b"submodulepathconfig",
];

pub(super) struct RepositoryFormat {
    pub(super) hash: HashKind,
    pub(super) refs: refs::RefFormat,
    /// The directory in a ref storage of the form `FORMAT://DIRECTORY`.
    refs_directory: Option<PathBuf>,
    /// The promisor remote that `extensions.partialClone` names.
    pub(super) partial_clone: Option<Vec<u8>>,
    /// Whether `config.worktree` is to be read.
    pub(super) worktree_config: bool,
}

impl RepositoryFormat {
    /// `config` must be the repository's own `config` file alone.
    pub(super) fn read(config: &Config, environment: &Environment) -> Result<Self> {
        check_extensions(config)?;
        let invalid = |key: &str, value: &[u8]| {
            Error::Setup(format!("invalid value for '{key}': {}", Quoted(value)))
        };
        let hash_name = config.string("extensions.objectformat")?.unwrap_or(b"sha1");
        let configured_storage = config.string("extensions.refstorage")?.unwrap_or(b"files");
        let storage = environment
            .get("GIT_REFERENCE_BACKEND")
            .unwrap_or(configured_storage);

        let Some(hash) = HashKind::from_name(hash_name) else {
            return Err(invalid("extensions.objectformat", hash_name));
        };
        let (backend, directory) = storage.split_once_str("://").unwrap_or((storage, b""));
        let refs = match backend {
            b"files" => refs::RefFormat::Files,
            b"reftable" => refs::RefFormat::Reftable,
            _ => return Err(invalid("extensions.refstorage", storage)),
        };
        let refs_directory = match directory {
            b"" => None,
            _ => Some(text::as_path(directory).to_owned()),
        };
        Ok(Self {
            hash,
            refs,
            refs_directory,
            partial_clone: config
                .string("extensions.partialclone")?
                .map(<[u8]>::to_vec),
            worktree_config: config
                .boolean("extensions.worktreeconfig")?
                .unwrap_or(false),
        })
    }

    /// Where the shared refs are, and where a linked work tree has its own.
    pub(super) fn ref_directories(&self, git_dir: &Path, common_dir: &Path) -> Directories {
        let common = match &self.refs_directory {
            Some(directory) => common_dir.join(directory),
            None => common_dir.to_owned(),
        };
        let worktree = if git_dir == common_dir {
            None
        } else if self.refs_directory.is_none() {
            Some(git_dir.to_owned())
        } else {
            git_dir
                .file_name()
                .map(|name| common.join("worktrees").join(name))
        };
        Directories { common, worktree }
    }
}

/// Refuses a format version or an extension that we do not know. The messages are git's.
fn check_extensions(config: &Config) -> Result<()> {
    let version = config
        .integer::<i64>("core.repositoryformatversion")?
        .unwrap_or(0);
    if version > 1 {
        return Err(Error::Setup(format!(
            "Expected git repo version <= 1, found {version}"
        )));
    }

    let refused: Vec<_> = config
        .entries()
        .filter_map(|entry| entry.key().strip_prefix(b"extensions."))
        .filter(|name| is_refused(version, name))
        .collect();
    if refused.is_empty() {
        return Ok(());
    }

    let problem = if version == 1 {
        "unknown repository extension"
    } else {
        "repo version is 0, but v1-only extension"
    };
    let plural = if refused.len() > 1 { "s" } else { "" };
    let list: String = refused
        .iter()
        .map(|name| format!("\n\t{}", Escaped(name)))
        .collect();
    Err(Error::Setup(format!("{problem}{plural} found:{list}")))
}

fn is_refused(version: i64, extension: &[u8]) -> bool {
    if version == 1 {
        !IN_ANY_VERSION.contains(&extension) && !IN_VERSION_1.contains(&extension)
    } else {
        // In version 0, unknown extensions are ignored.
        IN_VERSION_1.contains(&extension)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_version_decides_which_extensions_are_refused() {
        for (extension, in_version_0, in_version_1) in [
            ("worktreeconfig", false, false),
            ("objectformat", true, false),
            ("unheardof", false, true),
        ] {
            let name = extension.as_bytes();
            assert_eq!(is_refused(0, name), in_version_0, "{extension}");
            assert_eq!(is_refused(1, name), in_version_1, "{extension}");
        }
    }
}
