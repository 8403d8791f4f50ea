//! The reftable format: a stack of immutable tables, which `tables.list` names from oldest to newest.
//!
//! The newest table that has a record for a name decides its value. Readers take no lock, so a
//! writer creates a table before the list names it, and deletes one only after the list has dropped it.

mod block;
pub(super) mod compact;
pub(super) mod log;
mod table;
pub(super) mod writer;

use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};

use bstr::ByteSlice;
use table::Table;

use super::merge::{self, Cursor, MemoryCursor};
use super::{Directories, PER_WORKTREE, Prefixes, RefValue, is_per_worktree};
use crate::config::Config;
use crate::disk::{self, AtPath, Disk, FsyncComponent, LockFile, LockTimeout, Temporary, WRITABLE};
use crate::error::{Error, Result};
use crate::file;
use crate::hash::{HashKind, ObjectId};
use crate::mapped::Mapped;
use crate::parallel::lock;
use crate::text::{self, Quoted};

/// The refs of a repository in the reftable format.
pub(super) struct Reftables {
    common: Stack,
    /// The stack of a linked work tree's own refs.
    worktree: Option<Stack>,
}

impl Reftables {
    pub(super) fn new(directories: Directories, hash: HashKind) -> Self {
        let stack = |directory: &Path| Stack {
            directory: directory.join("reftable"),
            hash,
            snapshot: Mutex::default(),
        };
        Self {
            common: stack(&directories.common),
            worktree: directories.worktree.as_deref().map(stack),
        }
    }

    pub(super) fn stacks(&self) -> impl Iterator<Item = &Stack> {
        std::iter::once(&self.common).chain(&self.worktree)
    }

    /// The stack that holds the ref `name`, or would hold it.
    pub(super) fn stack_of(&self, name: &[u8]) -> &Stack {
        match &self.worktree {
            Some(worktree) if is_per_worktree(name) => worktree,
            _ => &self.common,
        }
    }

    /// The first ref in `directory`, whose name must end in a slash.
    pub(super) fn first_in(&self, directory: Vec<u8>) -> Result<Option<Vec<u8>>> {
        let mut first = None;
        let note = |name: &[u8], value: &RefValue| {
            if first.is_none() && !matches!(value, RefValue::Deleted) {
                first = Some(name.to_vec());
            }
            Ok(())
        };
        let snapshot = self.stack_of(&directory).current()?;
        snapshot.with_layers(None, |layers| {
            merge::for_each(
                layers,
                &Prefixes::from_iter([directory]),
                &Prefixes::default(),
                note,
            )
        })?;
        Ok(first)
    }

    /// The directories of `name` for which some table has a record. The record may be a deletion.
    pub(super) fn names_above<'n>(&self, name: &'n [u8]) -> Result<Vec<&'n [u8]>> {
        let mut names = Vec::new();
        for stack in self.stacks() {
            for table in &stack.current()?.tables {
                names.extend(merge::records_above(&mut table.cursor(), name)?);
            }
        }
        Ok(names)
    }

    pub(super) fn read(&self, name: &[u8]) -> Result<RefValue> {
        for table in &self.stack_of(name).current()?.tables {
            if let Some(value) = table.cursor().find(name)? {
                return Ok(value);
            }
        }
        Ok(RefValue::Deleted)
    }

    pub(super) fn logged_ids(&self, name: &[u8]) -> Result<Vec<ObjectId>> {
        let stack = self.stack_of(name);
        let key_start = [name, b"\0"].concat();
        let records = log::merged(&stack.current()?.tables)?
            .into_iter()
            .filter(|record| record.key.starts_with(&key_start));
        // A record's data starts with the old id and the new id.
        let len = stack.hash.len();
        Ok(records
            .filter_map(|record| Some(ObjectId::from_bytes(&record.data?[len..2 * len])))
            .collect())
    }

    /// Calls `list` with a cursor on each layer, top layer first.
    pub(super) fn with_layers(
        &self,
        list: impl FnOnce(&mut [&mut dyn Cursor]) -> Result<()>,
    ) -> Result<()> {
        let common = self.common.current()?;
        let Some(worktree) = &self.worktree else {
            return common.with_layers(None, list);
        };

        // The common stack also holds the main work tree's own refs, which must not show here. So
        // an extra top layer has this work tree's refs, and deletions for the main work tree's.
        let mut records = worktree.current()?.per_worktree_records()?;
        records.extend(
            common
                .per_worktree_records()?
                .into_iter()
                .map(|(name, _)| (name, RefValue::Deleted)),
        );
        records.sort_by(|left, right| left.0.cmp(&right.0));
        records.dedup_by(|later, earlier| later.0 == earlier.0);
        common.with_layers(Some(&mut MemoryCursor::new(records)), list)
    }
}

/// One ref, or its deletion, as a table stores it.
pub(super) struct RefRecord {
    pub(super) name: Vec<u8>,
    pub(super) update_index: u64,
    pub(super) value: RefValue,
}

/// The `reftable.*` settings.
#[derive(Clone, Copy)]
pub(super) struct WriteOptions {
    block_size: usize,
    restart_interval: usize,
    /// Compaction keeps each table at least this many times as large as the next newer one.
    geometric_factor: u64,
    pub(super) lock_timeout: LockTimeout,
}

impl WriteOptions {
    pub(super) fn read(config: &Config) -> Result<Self> {
        // Zero stands for the default.
        let number = |key: &str, default: usize, max: usize| {
            let Some(entry) = config.last(key) else {
                return Ok(default);
            };
            match entry.integer::<usize>()? {
                0 => Ok(default),
                value if value > max => Err(entry.bad("numeric")),
                value => Ok(value),
            }
        };
        Ok(Self {
            block_size: number("reftable.blocksize", 4096, (1 << 24) - 1)?,
            restart_interval: number("reftable.restartinterval", 16, 65535)?,
            geometric_factor: number("reftable.geometricfactor", 2, 256)? as u64,
            lock_timeout: LockTimeout::read(config, "reftable.locktimeout", 100)?,
        })
    }
}

/// One `reftable` directory.
pub(super) struct Stack {
    pub(super) directory: PathBuf,
    hash: HashKind,
    /// The tables as they were last read.
    snapshot: Mutex<Arc<Snapshot>>,
}

/// One version of `tables.list`, with its tables open.
#[derive(Default)]
pub(super) struct Snapshot {
    list: Vec<u8>,
    /// Newest first.
    pub(super) tables: Vec<Table>,
}

impl Stack {
    pub(super) fn list_path(&self) -> PathBuf {
        self.directory.join("tables.list")
    }

    /// Writes a table that no list names yet, and returns it with its name.
    pub(super) fn add_file(
        &self,
        disk: &Disk,
        indexes: RangeInclusive<u64>,
        content: &[u8],
    ) -> Result<(Temporary, String)> {
        let name = format!(
            "0x{:012x}-0x{:012x}-{}.ref",
            indexes.start(),
            indexes.end(),
            disk::random_suffix()
        );
        let path = self.directory.join(&name);
        let (table, file) = Temporary::make(&path, || disk.create(&path, WRITABLE)).at(&path)?;
        disk.finish(&file, content, FsyncComponent::Reference)
            .at(&path)?;
        Ok((table, name))
    }

    /// Puts in place the list that was written to `list_lock`, which names the new `table`. The
    /// table is removed if that fails.
    pub(super) fn commit_list(
        &self,
        disk: &Disk,
        list_lock: LockFile,
        table: Temporary,
    ) -> Result<()> {
        list_lock.commit()?;
        table.keep();
        disk.sync_directory(&self.directory, FsyncComponent::Reference)
    }

    /// The tables that the list names now. They are opened again only if the list has changed.
    pub(super) fn current(&self) -> Result<Arc<Snapshot>> {
        let mut snapshot = lock(&self.snapshot);
        let mut failed_list = None;
        loop {
            let list = file::read(&self.list_path())
                .map_err(super::blame_sandbox)?
                .unwrap_or_default();
            if list == snapshot.list {
                return Ok(Arc::clone(&snapshot));
            }
            // Compaction deletes tables after it has replaced the list. So a missing table means
            // corruption only if the list is still the same when it is read again.
            match self.open_tables(&list)? {
                Some(tables) => {
                    *snapshot = Arc::new(Snapshot { list, tables });
                    return Ok(Arc::clone(&snapshot));
                }
                None if failed_list.as_ref() == Some(&list) => {
                    return Err(Error::corrupt("tables.list names a reftable that is gone"));
                }
                None => failed_list = Some(list),
            }
        }
    }

    /// Opens the tables of `list`, newest first. Returns `None` if one is missing.
    fn open_tables(&self, list: &[u8]) -> Result<Option<Vec<Table>>> {
        let mut tables = Vec::new();
        for name in table_names(list).rev() {
            if name.contains(&b'/') {
                return Err(Error::corrupt(format!(
                    "bad name {} in tables.list",
                    Quoted(name)
                )));
            }
            let Some(file) = Mapped::open(&self.directory.join(text::as_path(name)))? else {
                return Ok(None);
            };
            let table = Table::parse(file, self.hash)
                .map_err(|error| error.within(format_args!("reftable {}", Quoted(name))))?;
            tables.push(table);
        }
        Ok(Some(tables))
    }
}

fn table_names(list: &[u8]) -> impl DoubleEndedIterator<Item = &[u8]> {
    list.lines().filter(|name| !name.is_empty())
}

/// The content of a `tables.list` with these tables, oldest first.
pub(super) fn list_content<'n>(names: impl Iterator<Item = &'n [u8]>) -> Vec<u8> {
    bstr::concat(names.flat_map(|name| [name, b"\n"]))
}

impl Snapshot {
    /// The tables' file names, oldest first.
    pub(super) fn names(&self) -> impl DoubleEndedIterator<Item = &[u8]> {
        table_names(&self.list)
    }

    pub(super) fn next_update_index(&self) -> u64 {
        self.tables
            .first()
            .map_or(1, |newest| newest.update_indexes().end().saturating_add(1))
    }

    fn with_layers(
        &self,
        top: Option<&mut MemoryCursor>,
        list: impl FnOnce(&mut [&mut dyn Cursor]) -> Result<()>,
    ) -> Result<()> {
        let mut cursors: Vec<_> = self.tables.iter().map(Table::cursor).collect();
        let mut layers: Vec<&mut dyn Cursor> = Vec::new();
        if let Some(top) = top {
            layers.push(top);
        }
        for cursor in &mut cursors {
            layers.push(cursor);
        }
        list(&mut layers)
    }

    fn per_worktree_records(&self) -> Result<Vec<(Vec<u8>, RefValue)>> {
        let directories: Prefixes = PER_WORKTREE
            .iter()
            .map(|directory| directory.to_vec())
            .collect();
        let mut records = Vec::new();
        let keep = |name: &[u8], value: &RefValue| {
            records.push((name.to_vec(), value.clone()));
            Ok(())
        };
        self.with_layers(None, |layers| {
            merge::for_each(layers, &directories, &Prefixes::default(), keep)
        })?;
        Ok(records)
    }
}
