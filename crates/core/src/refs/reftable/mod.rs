//! The reftable format: a stack of tables, named by `tables.list`.

mod block;
mod table;

use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};

use bstr::ByteSlice;
use table::Table;

use super::merge::{self, Cursor, Listed};
use super::{Folders, PER_WORKTREE, Prefixes, Value, is_per_worktree};
use crate::error::{Error, Result};
use crate::file;
use crate::hash::HashKind;
use crate::mapped::Mapped;
use crate::parallel::lock;
use crate::text::{self, Quoted};

pub(super) struct Reftables {
    common: Stack,
    worktree: Option<Stack>,
}

impl Reftables {
    pub(super) fn new(folders: Folders, hash: HashKind) -> Self {
        let stack = |folder: &Path| Stack { folder: folder.join("reftable"), hash, snapshot: Mutex::default() };
        Self { common: stack(&folders.common), worktree: folders.worktree.as_deref().map(stack) }
    }

    pub(super) fn read(&self, name: &[u8]) -> Result<Value> {
        let stack = self.worktree.as_ref().filter(|_| is_per_worktree(name)).unwrap_or(&self.common);
        for table in &stack.current()?.tables {
            if let Some(value) = table.cursor().find(name)? {
                return Ok(value);
            }
        }
        Ok(Value::Deleted)
    }

    pub(super) fn with_layers(&self, list: impl FnOnce(&mut [&mut dyn Cursor]) -> Result<()>) -> Result<()> {
        let common = self.common.current()?;
        let Some(worktree) = &self.worktree else { return common.with_layers(None, list) };
        // The work tree's own refs go on top, then deletions of the main work tree's.
        let mut records = worktree.current()?.per_worktree_records()?;
        records.extend(common.per_worktree_records()?.into_iter().map(|(name, _)| (name, Value::Deleted)));
        records.sort_by(|left, right| left.0.cmp(&right.0));
        records.dedup_by(|later, earlier| later.0 == earlier.0);
        common.with_layers(Some(&mut Listed::new(records)), list)
    }
}

struct Stack {
    folder: PathBuf,
    hash: HashKind,
    snapshot: Mutex<Arc<Snapshot>>,
}

#[derive(Default)]
struct Snapshot {
    list: Vec<u8>,
    /// Newest first.
    tables: Vec<Table>,
}

impl Stack {
    fn current(&self) -> Result<Arc<Snapshot>> {
        let mut snapshot = lock(&self.snapshot);
        let mut failed_list = None;
        loop {
            let list = file::read(&self.folder.join("tables.list"))?.unwrap_or_default();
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
                return Err(Error::corrupt(format!("bad name {} in tables.list", Quoted(name))));
            }
            let file = Mapped::open(&self.folder.join(text::as_path(name)))?;
            file.map(|file| {
                Table::parse(file, self.hash).map_err(|error| error.within(format_args!("reftable {}", Quoted(name))))
            })
            .transpose()
        };
        list.lines().filter(|name| !name.is_empty()).rev().map(open).collect()
    }
}

impl Snapshot {
    fn with_layers(
        &self,
        top: Option<&mut Listed>,
        list: impl FnOnce(&mut [&mut dyn Cursor]) -> Result<()>,
    ) -> Result<()> {
        let mut cursors: Vec<_> = self.tables.iter().map(Table::cursor).collect();
        let top = top.map(|top| top as &mut dyn Cursor);
        list(&mut top.into_iter().chain(cursors.iter_mut().map(|cursor| cursor as &mut dyn Cursor)).collect::<Vec<_>>())
    }

    fn per_worktree_records(&self) -> Result<Vec<(Vec<u8>, Value)>> {
        let folders: Prefixes = PER_WORKTREE.iter().map(|folder| folder.to_vec()).collect();
        let mut records = Vec::new();
        let keep = |name: &[u8], value: &Value| {
            records.push((name.to_vec(), value.clone()));
            Ok(())
        };
        self.with_layers(None, |layers| merge::for_each(layers, &folders, &Prefixes::default(), keep))?;
        Ok(records)
    }
}
