//! The quarantine: a private object directory for objects that have not been accepted yet.
//!
//! It lies inside the repository's objects directory, so that its files can be moved out by
//! renaming or linking. No reader of the repository looks into it unless it is told to.

use std::fs::DirBuilder;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use super::loose_writer::LooseWriter;
use crate::disk::{self, AtPath, Disk, FsyncComponent, Temporary, WRITABLE};
use crate::environment::Environment;
use crate::error::{Error, Result};
use crate::hash::{IdHasher, ObjectId};
use crate::object::{Kind, ObjectHeader};
use crate::repository::Repository;
use crate::text;

/// A temporary object directory. Its objects join the repository only through
/// [`install`](Self::install), and dropping it removes them.
pub struct Quarantine<'r> {
    pub(super) repository: &'r Repository,
    pub(super) disk: Disk,
    /// The absolute path of the repository's objects directory.
    pub(super) objects_directory: PathBuf,
    directory: Temporary,
}

impl<'r> Quarantine<'r> {
    /// Makes an empty quarantine. Fails if the repository has `extensions.compatObjectFormat`.
    pub fn new(repository: &'r Repository) -> Result<Self> {
        let config = repository.config();
        if config.last("extensions.compatobjectformat").is_some() {
            // Each new object would need its second id recorded, in a format that is still
            // changing.
            return Err(Error::Setup(
                "cannot add objects under the extension compatObjectFormat".into(),
            ));
        }

        let objects_directory =
            std::path::absolute(repository.objects_directory()).at(repository.git_dir())?;
        // `git gc` knows this prefix, and removes such a directory if a crash leaves it behind.
        let path = objects_directory.join(format!("tmp_objdir-incoming-{}", disk::random_suffix()));
        let (directory, ()) =
            Temporary::make(&path, || DirBuilder::new().mode(0o700).create(&path)).at(&path)?;
        Ok(Self {
            repository,
            disk: Disk::new(config)?,
            objects_directory,
            directory,
        })
    }

    pub(super) fn path(&self) -> &Path {
        self.directory.path()
    }

    /// Sets the variables that make a hook see the quarantined objects, and write its own objects
    /// into the quarantine. The repository's objects directory becomes an alternate.
    pub fn expose(&self, environment: &mut Environment) -> Result<()> {
        let packs = self.path().join("pack");
        self.disk.make_directory(&packs).at(&packs)?;

        let mut alternates = environment
            .get("GIT_ALTERNATE_OBJECT_DIRECTORIES")
            .unwrap_or_default()
            .to_vec();
        if !alternates.is_empty() {
            alternates.push(b':');
        }
        let objects_directory = self.objects_directory.as_os_str().as_bytes();
        if objects_directory.contains(&b':') {
            alternates.extend(text::quote_c(objects_directory));
        } else {
            alternates.extend(objects_directory);
        }

        environment.set(
            "GIT_ALTERNATE_OBJECT_DIRECTORIES",
            text::as_path(&alternates),
        );
        environment.set("GIT_OBJECT_DIRECTORY", self.path());
        environment.set("GIT_QUARANTINE_PATH", self.path());
        Ok(())
    }

    /// Writes `data` as a loose blob, and returns its id.
    pub fn add_blob(&self, data: &[u8]) -> Result<ObjectId> {
        let header = ObjectHeader {
            kind: Kind::Blob,
            size: data.len() as u64,
        };
        let mut hasher = IdHasher::new(self.repository.hash());
        hasher.update(header.text().as_bytes());
        hasher.update(data);
        let id = hasher.finish()?;

        let writer = LooseWriter::new(self.repository.config(), &self.disk, self.path())?;
        writer.write(&id, Kind::Blob, data)?;
        Ok(id)
    }

    /// Marks a received pack as a promisor pack, by writing `notes` to its `.promisor` file.
    pub fn mark_promised(&self, pack_name: &ObjectId, notes: &[u8]) -> Result<()> {
        let path = self.path().join(format!("pack/pack-{pack_name}.promisor"));
        let file = self.disk.create(&path, WRITABLE).at(&path)?;
        self.disk
            .finish(&file, notes, FsyncComponent::PackMetadata)
            .at(&path)
    }
}
