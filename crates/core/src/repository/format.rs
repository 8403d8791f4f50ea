//! The repository's format version and extensions.

use std::path::{Path, PathBuf};

use bstr::ByteSlice;

use crate::config::Config;
use crate::environment::Environment;
use crate::error::{Error, Result};
use crate::hash::HashKind;
use crate::refs::{self, Directories};
use crate::text::{self, Escaped, Quoted};

/// Extensions that count in a version 0 repository too.
const IN_ANY_VERSION: [&[u8]; 4] = [
    b"noop",
    b"partialclone",
    b"preciousobjects",
    b"worktreeconfig",
];
const IN_VERSION_1: [&[u8]; 6] = [
    b"compatobjectformat",
    b"noop-v1",
    b"objectformat",
    b"refstorage",
    b"relativeworktrees",
    b"submodulepathconfig",
];

pub(super) struct Format {
    pub(super) hash: HashKind,
    pub(super) refs: refs::Format,
    /// Where the refs are, if not in the repository itself.
    refs_directory: Option<PathBuf>,
    pub(super) partial_clone: Option<Vec<u8>>,
    pub(super) worktree_config: bool,
}

impl Format {
    pub(super) fn read(config: &Config, environment: &Environment) -> Result<Self> {
        check_extensions(config)?;
        let invalid = |key: &str, value: &[u8]| {
            Error::Setup(format!("invalid value for '{key}': {}", Quoted(value)))
        };
        let hash = config.string("extensions.objectformat")?.unwrap_or(b"sha1");
        let storage = environment
            .get("GIT_REFERENCE_BACKEND")
            .or(config.string("extensions.refstorage")?)
            .unwrap_or(b"files");
        let (name, directory) = storage.split_once_str("://").unwrap_or((storage, b""));
        Ok(Self {
            hash: HashKind::from_name(hash)
                .ok_or_else(|| invalid("extensions.objectformat", hash))?,
            refs: match name {
                b"files" => refs::Format::Files,
                b"reftable" => refs::Format::Reftable,
                _ => return Err(invalid("extensions.refstorage", storage)),
            },
            refs_directory: (!directory.is_empty()).then(|| text::as_path(directory).to_owned()),
            partial_clone: config
                .string("extensions.partialclone")?
                .map(<[u8]>::to_vec),
            worktree_config: config
                .boolean("extensions.worktreeconfig")?
                .unwrap_or(false),
        })
    }

    pub(super) fn ref_directories(&self, git_dir: &Path, common_dir: &Path) -> Directories {
        let linked = (git_dir != common_dir).then_some(git_dir);
        let Some(directory) = &self.refs_directory else {
            return Directories {
                common: common_dir.to_owned(),
                worktree: linked.map(Path::to_owned),
            };
        };
        let common = common_dir.join(directory);
        Directories {
            worktree: linked
                .and_then(Path::file_name)
                .map(|id| common.join("worktrees").join(id)),
            common,
        }
    }
}

/// An extension changes what the files mean, so one that we do not know stops everything.
fn check_extensions(config: &Config) -> Result<()> {
    let version = config
        .integer::<i64>("core.repositoryformatversion")?
        .unwrap_or(0);
    if version > 1 {
        return Err(Error::Setup(format!(
            "Expected git repo version <= 1, found {version}"
        )));
    }
    let names = config
        .entries()
        .filter_map(|entry| entry.key().strip_prefix(b"extensions."));
    let (problem, refused): (_, Vec<_>) = if version == 1 {
        (
            "unknown repository extension",
            names
                .filter(|name| !IN_ANY_VERSION.contains(name) && !IN_VERSION_1.contains(name))
                .collect(),
        )
    } else {
        (
            "repo version is 0, but v1-only extension",
            names.filter(|name| IN_VERSION_1.contains(name)).collect(),
        )
    };
    if refused.is_empty() {
        return Ok(());
    }
    let list: String = refused
        .iter()
        .map(|name| format!("\n\t{}", Escaped(name)))
        .collect();
    Err(Error::Setup(format!(
        "{problem}{} found:{list}",
        if refused.len() > 1 { "s" } else { "" }
    )))
}
