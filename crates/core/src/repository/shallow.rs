//! Reading and changing the `shallow` file, which lists the commits whose parents the repository
//! does not have.
//!
//! git takes a repository to be shallow if the file exists at all, so it is never left empty.

use std::collections::BTreeSet;
use std::fs;
use std::io::Write;
use std::path::PathBuf;

use bstr::ByteSlice;

use super::Repository;
use crate::disk::{AtPath, Disk, FsyncComponent, LockFile, LockTimeout, Temporary, WRITABLE};
use crate::error::{Error, Result};
use crate::file;
use crate::hash::ObjectId;
use crate::text::{self, Escaped};

/// A new list of shallow commits, locked but not yet in force. Dropping it changes nothing.
pub struct ShallowChange {
    lock: LockFile,
    is_empty: bool,
}

impl ShallowChange {
    /// Puts the list in force. If it is empty, the `shallow` file is removed.
    pub fn commit(self) -> Result<()> {
        if !self.is_empty {
            return self.lock.commit();
        }
        let path = self.lock.target();
        if path.exists() {
            fs::remove_file(path).at(path)?;
        }
        Ok(())
    }
}

impl Repository {
    pub(super) fn shallow_path(&self) -> PathBuf {
        match self.environment.get("GIT_SHALLOW_FILE") {
            Some(path) => self.git_dir.join(text::as_path(path)),
            None => self.common_dir.join("shallow"),
        }
    }

    /// The shallow commits, sorted. The file is read on each call.
    pub fn shallow_commits(&self) -> Result<Vec<ObjectId>> {
        let content = file::read(&self.shallow_path())?.unwrap_or_default();
        let mut ids = Vec::new();
        for line in content.lines() {
            let Some(id) = ObjectId::from_hex(self.hash(), line) else {
                return Err(Error::corrupt(format!(
                    "bad shallow line: {}",
                    Escaped(line)
                )));
            };
            ids.push(id);
        }
        ids.sort_unstable();
        ids.dedup();
        Ok(ids)
    }

    /// Adds `ids` to the shallow commits.
    pub fn add_shallow_commits(&self, ids: &[ObjectId]) -> Result<()> {
        self.lock_shallow_commits(ids, &[])?.commit()
    }

    /// Locks the `shallow` file, and prepares a list with `added` and without `removed`.
    pub fn lock_shallow_commits(
        &self,
        added: &[ObjectId],
        removed: &[ObjectId],
    ) -> Result<ShallowChange> {
        let disk = Disk::new(&self.config)?;
        let path = self.shallow_path();
        let timeout = LockTimeout::milliseconds(1000);
        let mut lock =
            LockFile::acquire(&disk, &path, timeout).at(&path.with_added_extension("lock"))?;

        let mut ids = BTreeSet::from_iter(self.shallow_commits()?);
        ids.extend(added);
        for id in removed {
            ids.remove(id);
        }
        lock.write(
            &disk,
            shallow_lines(&ids).as_bytes(),
            FsyncComponent::Reference,
        )?;
        Ok(ShallowChange {
            lock,
            is_empty: ids.is_empty(),
        })
    }

    /// Writes a temporary copy of the `shallow` file with `ids` added. A hook that gets its path in
    /// `GIT_SHALLOW_FILE` sees the repository as it would be with those shallow commits.
    pub fn trial_shallow_file(&self, ids: &[ObjectId]) -> Result<Temporary> {
        let directory = std::path::absolute(&self.common_dir).at(&self.common_dir)?;
        let (temporary, mut file) =
            Disk::new(&self.config)?.temporary(&directory, "shallow_", WRITABLE)?;
        let mut all = BTreeSet::from_iter(self.shallow_commits()?);
        all.extend(ids);
        file.write_all(shallow_lines(&all).as_bytes())
            .at(temporary.path())?;
        Ok(temporary)
    }
}

fn shallow_lines(ids: &BTreeSet<ObjectId>) -> String {
    ids.iter().map(|id| format!("{id}\n")).collect()
}
