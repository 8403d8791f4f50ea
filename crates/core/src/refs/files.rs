//! The files format: a file for each ref, over `packed-refs`.
//!
//! `git pack-refs` writes the packed file before it deletes loose ones. Reading in the
//! opposite order therefore never misses a ref.
//!
//! A loose ref or a directory that cannot be read spoils only itself: the others are still listed.

use std::collections::BTreeSet;
use std::fs::DirEntry;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};

use foldhash::HashSet;

use super::merge::{self, Cursor, Listed};
use super::packed::PackedRefs;
use super::{Directories, Peel, Prefixes, Value, blame_sandbox, is_per_worktree};
use crate::error::Result;
use crate::hash::{HashKind, ObjectId};
use crate::parallel::lock;
use crate::trace::warn;
use crate::{file, text};

pub(super) struct Files {
    directories: Directories,
    hash: HashKind,
    packed: Mutex<Option<Arc<PackedRefs>>>,
    unreadable_directories: Mutex<BTreeSet<Vec<u8>>>,
    /// Whether to pass over what cannot be read without a warning.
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
        self.directories
            .worktree
            .as_ref()
            .filter(|_| is_per_worktree(name))
            .unwrap_or(&self.directories.common)
    }

    pub(super) fn logged_ids(&self, name: &[u8]) -> Result<Vec<ObjectId>> {
        let log = file::read(&self.root_of(name).join("logs").join(text::as_path(name)))?
            .unwrap_or_default();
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

    /// `directory` must be a valid name and a slash.
    pub(super) fn first_in(&self, directory: &[u8]) -> Result<Option<Vec<u8>>> {
        let mut loose = self.list_loose(
            self.root_of(directory),
            directory,
            &Prefixes::from_iter([directory.to_vec()]),
            &Prefixes::default(),
        )?;
        let Some(packed) = self.packed()?.filter(|_| loose.is_empty()) else {
            return Ok(loose.pop().map(|(name, _)| name));
        };
        let mut cursor = packed.cursor();
        cursor.seek(directory)?;
        Ok(cursor
            .record()
            .map(|(name, _)| name.to_vec())
            .filter(|name| name.starts_with(directory)))
    }

    /// The starts of `name`, which must be valid, that may be refs.
    pub(super) fn names_above<'n>(&self, name: &'n [u8]) -> Result<Vec<&'n [u8]>> {
        // Directories come first, then at most one file, then nothing.
        let directories: Vec<_> = merge::directories_of(name).collect();
        let is_directory =
            |directory: &&[u8]| self.root_of(name).join(text::as_path(directory)).is_dir();
        let mut names = Vec::from_iter(
            directories
                .get(directories.partition_point(is_directory))
                .copied(),
        );
        if let Some(packed) = self.packed()? {
            names.extend(merge::records_above(&mut packed.cursor(), name)?);
        }
        Ok(names)
    }

    /// `name` must be valid.
    pub(super) fn read(&self, name: &[u8]) -> Result<Value> {
        if let Some(value) = self.read_loose(&self.root_of(name).join(text::as_path(name)), true)? {
            return Ok(value);
        }
        let Some(packed) = self.packed()? else {
            return Ok(Value::Deleted);
        };
        Ok(packed.cursor().find(name)?.unwrap_or(Value::Deleted))
    }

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
        let mut loose = Listed::new(records);
        match self.packed()? {
            Some(packed) if any_loose => list(&mut [&mut loose, &mut packed.cursor()]),
            Some(packed) => list(&mut [&mut packed.cursor()]),
            None => list(&mut [&mut loose]),
        }
    }

    /// The packed file as it is now.
    pub(super) fn packed(&self) -> Result<Option<Arc<PackedRefs>>> {
        let path = self.packed_path();
        let mut cached = lock(&self.packed);
        if !cached.as_ref().is_some_and(|packed| {
            path.metadata()
                .is_ok_and(|metadata| packed.is_still(&metadata))
        }) {
            let open = |(file, metadata)| {
                PackedRefs::open(&file, &metadata, &path, self.hash).map(Arc::new)
            };
            *cached = file::open(&path)?.map(open).transpose()?;
        }
        Ok(cached.clone())
    }

    fn read_loose(&self, path: &Path, may_be_link: bool) -> Result<Option<Value>> {
        // Very old repositories make a symbolic ref with a symlink.
        let link = may_be_link.then(|| path.read_link().ok()).flatten();
        if let Some(target) = link.filter(|target| target.starts_with("refs")) {
            return Ok(Some(Value::Symbolic(target.into_os_string().into_vec())));
        }
        let content = match file::read(path) {
            Ok(Some(content)) => content,
            Ok(None) => return Ok(None),
            Err(error) if file::spoils_only_itself(&error) => {
                if !self.is_quiet {
                    warn(format_args!("ignoring a ref: {error}"));
                }
                return Ok(Some(Value::Unreadable));
            }
            Err(error) => return Err(blame_sandbox(error)),
        };
        if let Some(target) = content.strip_prefix(b"ref:") {
            return Ok(Some(Value::Symbolic(target.trim_ascii().to_vec())));
        }
        Ok(Some(match ObjectId::from_hex_prefix(self.hash, &content) {
            Some((id, rest)) if rest.first().is_none_or(u8::is_ascii_whitespace) => {
                Value::Id(id, Peel::Unknown)
            }
            _ => Value::Damaged,
        }))
    }

    fn list_directory(&self, root: &Path, directory: &[u8]) -> Result<Vec<DirEntry>> {
        match file::list(&root.join(text::as_path(directory))) {
            // Without `refs/` itself there would be no other loose refs to save.
            Err(error) if directory != b"refs/" && file::spoils_only_itself(&error) => {
                if lock(&self.unreadable_directories).insert(directory.to_vec()) && !self.is_quiet {
                    warn(format_args!("ignoring a folder of refs: {error}"));
                }
                Ok(Vec::new())
            }
            outcome => outcome.map_err(blame_sandbox),
        }
    }

    /// Walks down from `top`, so that a prefix from a peer is only compared, never opened.
    fn list_loose(
        &self,
        root: &Path,
        top: &[u8],
        wanted: &Prefixes,
        skipped: &Prefixes,
    ) -> Result<Vec<(Vec<u8>, Value)>> {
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
                {
                    records.extend(
                        self.read_loose(&entry.path(), file_type.is_symlink())?
                            .map(|value| (name, value)),
                    );
                }
            }
        }
        Ok(records)
    }
}
