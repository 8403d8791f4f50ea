//! Changes to a repository other than to its objects.

use std::collections::BTreeSet;
use std::io::Write;
use std::path::Path;

use super::Repository;
use crate::disk::{AtPath, Component, Disk, Lock, Patience, Temporary, WRITABLE};
use crate::error::Result;
use crate::file;
use crate::hash::ObjectId;
use crate::refs::{LogEntry, Prefixes, Transaction, Update, Writing};

fn shallow_lines(ids: impl IntoIterator<Item = ObjectId>) -> String {
    BTreeSet::from_iter(ids)
        .iter()
        .map(|id| format!("{id}\n"))
        .collect()
}

/// A new list of shallow commits, locked but not yet in force.
pub struct ShallowChange {
    lock: Lock,
    is_empty: bool,
}

impl ShallowChange {
    pub fn commit(self) -> Result<()> {
        // git takes even an empty file for a shallow repository.
        if self.is_empty && self.lock.target().exists() {
            return std::fs::remove_file(self.lock.target()).at(self.lock.target());
        }
        if self.is_empty {
            Ok(())
        } else {
            self.lock.commit()
        }
    }
}

impl Repository {
    /// Locks and checks the refs of `updates`. `message` is for the reflogs.
    pub fn prepare_updates<'r>(
        &'r self,
        updates: Vec<Update>,
        message: &'r str,
    ) -> Result<Transaction<'r>> {
        Writing::new(
            &self.refs,
            &self.config,
            &self.environment,
            self.is_bare()?,
            message,
        )?
        .prepare(updates)
    }

    /// Records that the history ends at `ids`, as well as where it did.
    pub fn add_shallow_commits(&self, ids: &[ObjectId]) -> Result<()> {
        self.lock_shallow_commits(ids, &[])?.commit()
    }

    /// Gets ready to record that the history ends at `added`, and no longer at `removed`.
    pub fn lock_shallow_commits(
        &self,
        added: &[ObjectId],
        removed: &[ObjectId],
    ) -> Result<ShallowChange> {
        let disk = Disk::new(&self.config)?;
        let path = self.shallow_path();
        let mut lock = Lock::acquire(&disk, &path, Patience::milliseconds(1000))
            .at(&path.with_added_extension("lock"))?;
        let mut ids = BTreeSet::from_iter(
            self.shallow_commits()?
                .into_iter()
                .chain(added.iter().copied()),
        );
        for id in removed {
            ids.remove(id);
        }
        let is_empty = ids.is_empty();
        lock.write(&disk, shallow_lines(ids).as_bytes(), Component::Reference)?;
        Ok(ShallowChange { lock, is_empty })
    }

    /// The user as `Name <email>`.
    pub fn committer(&self) -> Vec<u8> {
        LogEntry::new(&self.config, &self.environment, "").person()
    }

    /// The shallow file as it would be with `ids`, for `GIT_SHALLOW_FILE`.
    pub fn trial_shallow_file(&self, ids: &[ObjectId]) -> Result<Temporary> {
        let directory = std::path::absolute(&self.common_dir).at(&self.common_dir)?;
        let (temporary, mut file) =
            Disk::new(&self.config)?.temporary(&directory, "shallow_", WRITABLE)?;
        file.write_all(shallow_lines([self.shallow_commits()?, ids.to_vec()].concat()).as_bytes())
            .at(temporary.path())?;
        Ok(temporary)
    }

    /// Rewrites the two lists that clients of the dumb HTTP protocol read.
    pub fn update_server_info(&self) -> Result<()> {
        let store = self.fresh_objects()?;
        let mut reader = store.reader();
        let mut refs = Vec::new();
        self.refs.for_each(
            &Prefixes::from_iter([Vec::new()]),
            &Prefixes::default(),
            |found| {
                if !found.id.is_zero() {
                    refs.extend([found.id.hex().as_ref(), b"\t", found.name, b"\n"].concat());
                    refs.extend(
                        found.peeled(&mut reader)?.into_iter().flat_map(|id| {
                            [id.hex().as_ref(), b"\t", found.name, b"^{}\n"].concat()
                        }),
                    );
                }
                Ok(())
            },
        )?;
        self.replace_file(&self.common_dir.join("info"), "refs", &refs)?;
        self.replace_file(
            &self.objects_directory().join("info"),
            "packs",
            store.pack_list().as_bytes(),
        )
    }

    fn replace_file(&self, directory: &Path, name: &str, content: &[u8]) -> Result<()> {
        if file::read(&directory.join(name))?.as_deref() == Some(content) {
            return Ok(());
        }
        let (temporary, mut file) =
            Disk::new(&self.config)?.temporary(directory, &format!("{name}_"), WRITABLE)?;
        file.write_all(content).at(temporary.path())?;
        temporary.rename(&directory.join(name))
    }
}
