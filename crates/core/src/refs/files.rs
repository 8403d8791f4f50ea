//! Reading the files format: a loose file for each ref, over `packed-refs`.
//!
//! `git pack-refs` writes the packed file before it deletes loose ones. Reading in the
//! opposite order therefore never misses a ref.
//!
//! If a loose ref or a directory cannot be read, the other refs are still listed.

use std::collections::BTreeSet;
use std::fs::DirEntry;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};

use foldhash::HashSet;

use super::merge::{self, Cursor, MemoryCursor};
use super::packed::PackedRefs;
use super::{Directories, Peel, Prefixes, RefValue, blame_sandbox, is_per_worktree};
use crate::error::Result;
use crate::hash::{HashKind, ObjectId};
use crate::parallel::lock;
use crate::trace::warn;
use crate::{file, text};

/// The refs of a repository in the files format.
pub(super) struct Files {
    directories: Directories,
    hash: HashKind,
    /// `packed-refs` as it was last read.
    packed: Mutex<Option<Arc<PackedRefs>>>,
    unreadable_directories: Mutex<BTreeSet<Vec<u8>>>,
    /// Whether to skip unreadable refs and directories without a warning.
    pub(super) is_quiet: bool,
}

impl Files {
    pub(super) fn new(directories: Directories, hash: HashKind) -> Self {
        Self {
            directories,
            hash,
            packed: Mutex::default(),
            unreadable_directories: Mutex::default(),
            is_quiet: false,
        }
    }

    pub(super) fn unreadable_directories(&self) -> Vec<Vec<u8>> {
        lock(&self.unreadable_directories).iter().cloned().collect()
    }

    /// The directory that holds the ref's `refs` and `logs` directories.
    pub(super) fn root_of(&self, name: &[u8]) -> &Path {
        match &self.directories.worktree {
            Some(worktree) if is_per_worktree(name) => worktree,
            _ => &self.directories.common,
        }
    }

    pub(super) fn logged_ids(&self, name: &[u8]) -> Result<Vec<ObjectId>> {
        let path = self.root_of(name).join("logs").join(text::as_path(name));
        let log = file::read(&path)?.unwrap_or_default();
        let new_id =
            |line: &[u8]| ObjectId::from_hex(self.hash, line.split(|&byte| byte == b' ').nth(1)?);
        Ok(log
            .split(|&byte| byte == b'\n')
            .filter_map(new_id)
            .collect())
    }

    pub(super) fn packed_path(&self) -> PathBuf {
        self.directories.common.join("packed-refs")
    }

    /// Finds any one ref in `directory`, which must be a valid name followed by a slash.
    pub(super) fn first_in(&self, directory: &[u8]) -> Result<Option<Vec<u8>>> {
        let mut loose = self.list_loose(
            self.root_of(directory),
            directory,
            &Prefixes::from_iter([directory.to_vec()]),
            &Prefixes::default(),
        )?;
        let packed = self.packed()?;
        if let Some((name, _)) = loose.pop() {
            return Ok(Some(name));
        }

        let Some(packed) = packed else {
            return Ok(None);
        };
        let mut cursor = packed.cursor();
        cursor.seek(directory)?;
        Ok(cursor
            .record()
            .map(|(name, _)| name.to_vec())
            .filter(|name| name.starts_with(directory)))
    }

    /// The directories of `name` that may be refs themselves. `name` must be valid.
    pub(super) fn names_above<'n>(&self, name: &'n [u8]) -> Result<Vec<&'n [u8]>> {
        // Going down the path we meet directories, then at most one file, then nothing. So only
        // the first component that is not a directory can be a loose ref, and bisection finds it.
        let directories: Vec<_> = merge::directories_of(name).collect();
        let is_directory =
            |directory: &&[u8]| self.root_of(name).join(text::as_path(directory)).is_dir();
        let mut names = Vec::new();
        if let Some(&candidate) = directories.get(directories.partition_point(is_directory)) {
            names.push(candidate);
        }

        if let Some(packed) = self.packed()? {
            names.extend(merge::records_above(&mut packed.cursor(), name)?);
        }
        Ok(names)
    }

    /// Reads the loose ref, or else the packed one. `name` must be valid.
    pub(super) fn read(&self, name: &[u8]) -> Result<RefValue> {
        if let Some(value) = self.read_loose(&self.root_of(name).join(text::as_path(name)), true)? {
            return Ok(value);
        }
        let Some(packed) = self.packed()? else {
            return Ok(RefValue::Deleted);
        };
        Ok(packed.cursor().find(name)?.unwrap_or(RefValue::Deleted))
    }

    /// Calls `list` with cursors on the loose and the packed refs, top layer first. Loose refs
    /// that are not wanted may be left out.
    pub(super) fn with_layers(
        &self,
        wanted: &Prefixes,
        skipped: &Prefixes,
        list: impl FnOnce(&mut [&mut dyn Cursor]) -> Result<()>,
    ) -> Result<()> {
        let mut records = self.list_loose(&self.directories.common, b"refs/", wanted, skipped)?;
        if let Some(worktree) = &self.directories.worktree {
            records.retain(|(name, _)| !is_per_worktree(name));
            records.extend(
                self.list_loose(worktree, b"refs/", wanted, skipped)?
                    .into_iter()
                    .filter(|(name, _)| is_per_worktree(name)),
            );
        }

        let any_loose = !records.is_empty();
        let mut loose = MemoryCursor::new(records);
        match self.packed()? {
            Some(packed) if any_loose => list(&mut [&mut loose, &mut packed.cursor()]),
            Some(packed) => list(&mut [&mut packed.cursor()]),
            None => list(&mut [&mut loose]),
        }
    }

    /// The current `packed-refs`, if there is one. It is opened again only if it has changed.
    pub(super) fn packed(&self) -> Result<Option<Arc<PackedRefs>>> {
        let path = self.packed_path();
        let mut cached = lock(&self.packed);
        if let Some(packed) = &*cached
            && let Ok(metadata) = path.metadata()
            && packed.is_same_file(&metadata)
        {
            return Ok(Some(Arc::clone(packed)));
        }

        *cached = match file::open(&path)? {
            Some((file, metadata)) => Some(Arc::new(PackedRefs::open(
                &file, &metadata, &path, self.hash,
            )?)),
            None => None,
        };
        Ok(cached.clone())
    }

    /// Returns `None` if there is no such file. A caller that knows `path` not to be a symbolic
    /// link saves a system call with `may_be_link`.
    fn read_loose(&self, path: &Path, may_be_link: bool) -> Result<Option<RefValue>> {
        // Very old repositories make a symbolic ref with a symlink.
        if may_be_link
            && let Ok(target) = path.read_link()
            && target.starts_with("refs")
        {
            return Ok(Some(RefValue::Symbolic(target.into_os_string().into_vec())));
        }

        let content = match file::read(path) {
            Ok(Some(content)) => content,
            Ok(None) => return Ok(None),
            Err(error) if file::affects_only_one_path(&error) => {
                if !self.is_quiet {
                    warn(format_args!("ignoring a ref: {error}"));
                }
                return Ok(Some(RefValue::Unreadable));
            }
            Err(error) => return Err(blame_sandbox(error)),
        };

        if let Some(target) = content.strip_prefix(b"ref:") {
            return Ok(Some(RefValue::Symbolic(target.trim_ascii().to_vec())));
        }
        Ok(Some(match ObjectId::from_hex_prefix(self.hash, &content) {
            Some((id, rest)) if rest.first().is_none_or(u8::is_ascii_whitespace) => {
                RefValue::Id(id, Peel::Unknown)
            }
            _ => RefValue::Corrupt,
        }))
    }

    fn list_directory(&self, root: &Path, directory: &[u8]) -> Result<Vec<DirEntry>> {
        match file::list(&root.join(text::as_path(directory))) {
            // An unreadable directory is skipped for the sake of the other loose refs. If it is
            // `refs/` itself there are no others, and the listing fails.
            Err(error) if directory != b"refs/" && file::affects_only_one_path(&error) => {
                let is_new = lock(&self.unreadable_directories).insert(directory.to_vec());
                if is_new && !self.is_quiet {
                    warn(format_args!("ignoring a folder of refs: {error}"));
                }
                Ok(Vec::new())
            }
            outcome => outcome.map_err(blame_sandbox),
        }
    }

    /// Reads the wanted loose refs below the directory `top`, in no particular order.
    ///
    /// The walk opens only names that it has found on disk. A prefix may come from a peer, so it is
    /// only compared, and never used as a path.
    fn list_loose(
        &self,
        root: &Path,
        top: &[u8],
        wanted: &Prefixes,
        skipped: &Prefixes,
    ) -> Result<Vec<(Vec<u8>, RefValue)>> {
        let mut records = Vec::new();
        let mut directories = vec![top.to_vec()];
        let mut followed_links = HashSet::default();
        while let Some(directory) = directories.pop() {
            for entry in self.list_directory(root, &directory)? {
                let file_name = entry.file_name();
                let mut name = [&directory, file_name.as_bytes()].concat();
                if file_name.as_bytes().starts_with(b".")
                    || name.ends_with(b".lock")
                    || !wanted.overlaps(&name)
                {
                    continue;
                }
                let Ok(file_type) = entry.file_type() else {
                    continue;
                };

                let is_linked_directory = file_type.is_symlink() && entry.path().is_dir();
                if file_type.is_dir() || is_linked_directory {
                    name.push(b'/');
                    let is_loop = is_linked_directory
                        && !followed_links.insert(entry.path().canonicalize().ok());
                    if wanted.overlaps(&name) && skipped.matching(&name).is_none() && !is_loop {
                        directories.push(name);
                    }
                } else if wanted.matching(&name).is_some()
                    && (file_type.is_file() || file_type.is_symlink())
                    && let Some(value) = self.read_loose(&entry.path(), file_type.is_symlink())?
                {
                    records.push((name, value));
                }
            }
        }
        Ok(records)
    }
}
