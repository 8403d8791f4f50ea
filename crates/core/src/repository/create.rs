//! Creating an empty bare repository.
//!
//! It is built under a hidden name and then renamed, so nobody ever sees a part of one.

use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};

use super::Repository;
use crate::config::Config;
use crate::disk::{self, AtPath, Disk, FsyncComponent, Temporary, WRITABLE};
use crate::environment::Environment;
use crate::error::{Error, Result};
use crate::hash::HashKind;
use crate::text::Quoted;
use crate::{file, refs};

const SHA1_CONFIG: &[u8] = b"\n[core]\n\trepositoryformatversion = 0\n\tbare = true\n";
const SHA256_CONFIG: &[u8] =
    b"\n[core]\n\trepositoryformatversion = 1\n\tbare = true\n[extensions]\n\tobjectformat = sha256\n";

impl Repository {
    /// Creates an empty bare repository at `path`, following the `init.*` settings of `config`.
    ///
    /// It appears whole or not at all. If `path` is by then a directory that is not empty, as when
    /// another process was faster, that directory stays and the call succeeds.
    pub fn create(path: &Path, config: &Config, environment: &Environment) -> Result<()> {
        StagedRepository::new(path, config, environment)?.publish(path)?;
        Ok(())
    }
}

/// A complete repository under a hidden name, beside the path that it is meant for. Dropping it
/// removes it.
pub(super) struct StagedRepository {
    directory: Temporary,
    disk: Disk,
}

impl StagedRepository {
    pub(super) fn new(path: &Path, config: &Config, environment: &Environment) -> Result<Self> {
        let branch = config.string("init.defaultbranch")?.unwrap_or(b"master");
        let head = [b"refs/heads/", branch].concat();
        if !refs::is_valid_name(&head) {
            return Err(Error::Setup(format!(
                "invalid init.defaultBranch: {}",
                Quoted(&head)
            )));
        }

        let disk = Disk::new(config)?;
        let hidden = hidden_name_beside(path);
        let (directory, ()) =
            Temporary::make(&hidden, || disk.make_directory(&hidden)).at(&hidden)?;
        let staged = Self { directory, disk };
        let root = staged.directory.path();

        // The template's hooks decide which pushes are accepted, so the first push must have them.
        if let Some(template) = config.protected_path("init.templatedir", environment)? {
            copy_directory(&template, root, &staged.disk).at(&template)?;
        }
        for name in ["objects/info", "objects/pack", "refs/heads", "refs/tags"] {
            let subdirectory = root.join(name);
            staged
                .disk
                .make_directory(&subdirectory)
                .at(&subdirectory)?;
        }

        // Our settings come after the template's, so that they take precedence.
        let mut settings = file::read(&root.join("config"))?.unwrap_or_default();
        let object_format = config.string("init.defaultobjectformat")?;
        match object_format.and_then(HashKind::from_name) {
            Some(HashKind::Sha256) => settings.extend(SHA256_CONFIG),
            _ => settings.extend(SHA1_CONFIG),
        }
        staged.write_durably("config", settings.trim_ascii_start())?;
        staged.write_durably("HEAD", &[b"ref: ", &head[..], b"\n"].concat())?;
        staged.disk.sync_directory(root, FsyncComponent::Pack)?;
        Ok(staged)
    }

    /// Writes a file in place of the template's. It is synced whenever packs are, since without
    /// `config` and `HEAD` nothing that is pushed later could be read after a crash.
    fn write_durably(&self, name: &str, content: &[u8]) -> Result<()> {
        let path = self.directory.path().join(name);
        let _ = fs::remove_file(&path);
        let file = self.disk.create(&path, WRITABLE).at(&path)?;
        self.disk
            .finish(&file, content, FsyncComponent::Pack)
            .at(&path)
    }

    /// Adds an empty file.
    pub(super) fn add_file(&self, name: &str) -> Result<File> {
        let path = self.directory.path().join(name);
        self.disk.create(&path, WRITABLE).at(&path)
    }

    /// Renames the repository to `path`. Returns false if a directory that is not empty is there
    /// already.
    pub(super) fn publish(self, path: &Path) -> Result<bool> {
        match self.directory.rename(path) {
            Ok(()) => {}
            Err(Error::File { source, .. }) if source.kind() == ErrorKind::DirectoryNotEmpty => {
                return Ok(false);
            }
            Err(error) => return Err(error),
        }
        self.disk
            .sync_directory(&path.join(".."), FsyncComponent::Pack)?;
        Ok(true)
    }
}

/// A new, random name in the same directory as `path`.
pub(super) fn hidden_name_beside(path: &Path) -> PathBuf {
    path.with_file_name(format!(".tmp_repository-{}", disk::random_suffix()))
}

/// Copies a directory tree. Symbolic links are copied as links.
fn copy_directory(from: &Path, to: &Path, disk: &Disk) -> io::Result<()> {
    let mut pending = vec![(from.to_owned(), to.to_owned())];
    while let Some((from, to)) = pending.pop() {
        disk.make_directory(&to)?;
        for entry in fs::read_dir(from)? {
            let entry = entry?;
            let file_type = entry.file_type()?;
            let copy = to.join(entry.file_name());
            if file_type.is_dir() {
                pending.push((entry.path(), copy));
            } else if file_type.is_symlink() {
                std::os::unix::fs::symlink(entry.path().read_link()?, copy)?;
            } else {
                fs::copy(entry.path(), copy)?;
            }
        }
    }
    Ok(())
}
