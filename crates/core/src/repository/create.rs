//! Making an empty bare repository.

use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};

use super::Repository;
use crate::config::Config;
use crate::disk::{self, AtPath, Component, Disk, Temporary, WRITABLE};
use crate::environment::Environment;
use crate::error::{Error, Result};
use crate::hash::HashKind;
use crate::text::Quoted;
use crate::{file, refs};

impl Repository {
    /// It appears whole or not at all. If another process makes it meanwhile, that one stands.
    pub fn create(path: &Path, config: &Config, environment: &Environment) -> Result<()> {
        Draft::new(path, config, environment)?
            .publish(path)
            .map(drop)
    }
}

/// A whole repository beside the path that it is meant for, under a hidden name.
pub(super) struct Draft {
    directory: Temporary,
    disk: Disk,
}

impl Draft {
    pub(super) fn new(path: &Path, config: &Config, environment: &Environment) -> Result<Self> {
        let head = [
            b"refs/heads/",
            config.string("init.defaultbranch")?.unwrap_or(b"master"),
        ]
        .concat();
        if !refs::is_valid_name(&head) {
            return Err(Error::Setup(format!(
                "invalid init.defaultBranch: {}",
                Quoted(&head)
            )));
        }
        let disk = Disk::new(config)?;
        let draft = hidden_name_beside(path);
        let (draft, ()) = Temporary::make(&draft, || disk.make_directory(&draft)).at(&draft)?;
        let at = |name: &str| draft.path().join(name);
        // The template's hooks are push policy, and must be there for the first push.
        if let Some(template) = config.protected_path("init.templatedir", environment)? {
            copy_directory(&template, draft.path(), &disk).at(&template)?;
        }
        for subdirectory in ["objects/info", "objects/pack", "refs/heads", "refs/tags"] {
            disk.make_directory(&at(subdirectory))
                .at(&at(subdirectory))?;
        }
        let mut settings = file::read(&at("config"))?.unwrap_or_default();
        settings.extend(match config.string("init.defaultobjectformat")?.and_then(HashKind::from_name) {
            Some(HashKind::Sha256) => {
                &b"\n[core]\n\trepositoryformatversion = 1\n\tbare = true\n[extensions]\n\tobjectformat = sha256\n"[..]
            }
            _ => b"\n[core]\n\trepositoryformatversion = 0\n\tbare = true\n",
        });
        for (name, content) in [
            ("config", settings.trim_ascii_start()),
            ("HEAD", &[b"ref: ", &head[..], b"\n"].concat()),
        ] {
            let _ = fs::remove_file(at(name));
            // Without these two, nothing that is pushed later could be read after a crash.
            disk.create(&at(name), WRITABLE)
                .and_then(|file| disk.finish(&file, content, Component::Pack))
                .at(&at(name))?;
        }
        disk.sync_directory(draft.path(), Component::Pack)?;
        Ok(Self {
            directory: draft,
            disk,
        })
    }

    /// Adds an empty file.
    pub(super) fn add_file(&self, name: &str) -> Result<File> {
        let path = self.directory.path().join(name);
        self.disk.create(&path, WRITABLE).at(&path)
    }

    /// False if something else is at `path` already.
    pub(super) fn publish(self, path: &Path) -> Result<bool> {
        match self.directory.rename(path) {
            Ok(()) => {}
            Err(Error::File { source, .. }) if source.kind() == ErrorKind::DirectoryNotEmpty => {
                return Ok(false);
            }
            Err(error) => return Err(error),
        }
        self.disk
            .sync_directory(&path.join(".."), Component::Pack)?;
        Ok(true)
    }
}

pub(super) fn hidden_name_beside(path: &Path) -> PathBuf {
    path.with_file_name(format!(".tmp_repository-{}", disk::random_suffix()))
}

fn copy_directory(from: &Path, to: &Path, disk: &Disk) -> io::Result<()> {
    let mut pending = vec![(from.to_owned(), to.to_owned())];
    while let Some((from, to)) = pending.pop() {
        disk.make_directory(&to)?;
        for entry in fs::read_dir(from)? {
            let entry = entry?;
            let kind = entry.file_type()?;
            let copy = to.join(entry.file_name());
            if kind.is_dir() {
                pending.push((entry.path(), copy));
            } else if kind.is_symlink() {
                std::os::unix::fs::symlink(entry.path().read_link()?, copy)?;
            } else {
                fs::copy(entry.path(), copy)?;
            }
        }
    }
    Ok(())
}
