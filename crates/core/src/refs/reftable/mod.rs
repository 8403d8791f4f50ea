//! The reftable format: a stack of tables, named by `tables.list`.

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

use super::merge::{self, Cursor, Listed};
use super::{Directories, PER_WORKTREE, Prefixes, Value, is_per_worktree};
use crate::config::Config;
use crate::disk::{self, AtPath, Component, Disk, Patience, Temporary, WRITABLE};
use crate::error::{Error, Result};
use crate::file;
use crate::hash::{HashKind, ObjectId};
use crate::mapped::Mapped;
use crate::parallel::lock;
use crate::text::{self, Quoted};

pub(super) struct Reftables {
    common: Stack,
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

    pub(super) fn stack_of(&self, name: &[u8]) -> &Stack {
        self.worktree
            .as_ref()
            .filter(|_| is_per_worktree(name))
            .unwrap_or(&self.common)
    }

    pub(super) fn first_in(&self, directory: Vec<u8>) -> Result<Option<Vec<u8>>> {
        let mut first = None;
        let note = |name: &[u8], value: &Value| {
            if first.is_none() && !matches!(value, Value::Deleted) {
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

    /// The starts of `name` that some table has a record for, which may be a deletion.
    pub(super) fn names_above<'n>(&self, name: &'n [u8]) -> Result<Vec<&'n [u8]>> {
        let mut names = Vec::new();
        for stack in self.stacks() {
            for table in &stack.current()?.tables {
                names.extend(merge::records_above(&mut table.cursor(), name)?);
            }
        }
        Ok(names)
    }

    pub(super) fn read(&self, name: &[u8]) -> Result<Value> {
        for table in &self.stack_of(name).current()?.tables {
            if let Some(value) = table.cursor().find(name)? {
                return Ok(value);
            }
        }
        Ok(Value::Deleted)
    }

    pub(super) fn logged_ids(&self, name: &[u8]) -> Result<Vec<ObjectId>> {
        let stack = self.stack_of(name);
        let key_start = [name, b"\0"].concat();
        let records = log::merged(&stack.current()?.tables)?
            .into_iter()
            .filter(|record| record.key.starts_with(&key_start));
        let len = stack.hash.len();
        Ok(records
            .filter_map(|record| Some(ObjectId::from_bytes(&record.data?[len..2 * len])))
            .collect())
    }

    pub(super) fn with_layers(
        &self,
        list: impl FnOnce(&mut [&mut dyn Cursor]) -> Result<()>,
    ) -> Result<()> {
        let common = self.common.current()?;
        let Some(worktree) = &self.worktree else {
            return common.with_layers(None, list);
        };
        // The work tree's own refs go on top, then deletions of the main work tree's.
        let mut records = worktree.current()?.per_worktree_records()?;
        records.extend(
            common
                .per_worktree_records()?
                .into_iter()
                .map(|(name, _)| (name, Value::Deleted)),
        );
        records.sort_by(|left, right| left.0.cmp(&right.0));
        records.dedup_by(|later, earlier| later.0 == earlier.0);
        common.with_layers(Some(&mut Listed::new(records)), list)
    }
}

pub(super) struct RefRecord {
    pub(super) name: Vec<u8>,
    pub(super) update_index: u64,
    pub(super) value: Value,
}

/// The `reftable.*` settings.
#[derive(Clone, Copy)]
pub(super) struct WriteOptions {
    block_size: usize,
    restart_interval: usize,
    geometric_factor: u64,
    pub(super) patience: Patience,
}

impl WriteOptions {
    pub(super) fn read(config: &Config) -> Result<Self> {
        let number = |key: &str, default: usize, most: usize| match config.last(key) {
            Some(entry) if entry.integer::<usize>()? > most => Err(entry.bad("numeric")),
            entry => Ok(entry
                .map(|entry| entry.integer())
                .transpose()?
                .filter(|&value| value > 0)
                .unwrap_or(default)),
        };
        Ok(Self {
            block_size: number("reftable.blocksize", 4096, (1 << 24) - 1)?,
            restart_interval: number("reftable.restartinterval", 16, 65535)?,
            geometric_factor: number("reftable.geometricfactor", 2, 256)? as u64,
            patience: Patience::read(config, "reftable.locktimeout", 100)?,
        })
    }
}

pub(super) struct Stack {
    pub(super) directory: PathBuf,
    hash: HashKind,
    snapshot: Mutex<Arc<Snapshot>>,
}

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
        disk.finish(&file, content, Component::Reference)
            .at(&path)
            .map(|()| (table, name))
    }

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
            // Compaction deletes tables after it replaces the list, so a missing table is
            // damage only if the list stays the same.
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

    fn open_tables(&self, list: &[u8]) -> Result<Option<Vec<Table>>> {
        let open = |name: &[u8]| {
            if name.contains(&b'/') {
                return Err(Error::corrupt(format!(
                    "bad name {} in tables.list",
                    Quoted(name)
                )));
            }
            let file = Mapped::open(&self.directory.join(text::as_path(name)))?;
            file.map(|file| {
                Table::parse(file, self.hash)
                    .map_err(|error| error.within(format_args!("reftable {}", Quoted(name))))
            })
            .transpose()
        };
        list.lines()
            .filter(|name| !name.is_empty())
            .rev()
            .map(open)
            .collect()
    }
}

impl Snapshot {
    /// The tables' file names, oldest first.
    pub(super) fn names(&self) -> impl DoubleEndedIterator<Item = &[u8]> {
        self.list.lines().filter(|name| !name.is_empty())
    }

    pub(super) fn next_update_index(&self) -> u64 {
        self.tables
            .first()
            .map_or(1, |newest| newest.update_indexes().end().saturating_add(1))
    }

    fn with_layers(
        &self,
        top: Option<&mut Listed>,
        list: impl FnOnce(&mut [&mut dyn Cursor]) -> Result<()>,
    ) -> Result<()> {
        let mut cursors: Vec<_> = self.tables.iter().map(Table::cursor).collect();
        let top = top.map(|top| top as &mut dyn Cursor);
        list(
            &mut top
                .into_iter()
                .chain(cursors.iter_mut().map(|cursor| cursor as &mut dyn Cursor))
                .collect::<Vec<_>>(),
        )
    }

    fn per_worktree_records(&self) -> Result<Vec<(Vec<u8>, Value)>> {
        let directories: Prefixes = PER_WORKTREE
            .iter()
            .map(|directory| directory.to_vec())
            .collect();
        let mut records = Vec::new();
        let keep = |name: &[u8], value: &Value| {
            records.push((name.to_vec(), value.clone()));
            Ok(())
        };
        self.with_layers(None, |layers| {
            merge::for_each(layers, &directories, &Prefixes::default(), keep)
        })?;
        Ok(records)
    }
}
