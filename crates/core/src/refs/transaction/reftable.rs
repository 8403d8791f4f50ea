//! A transaction in the reftable format, which adds one table on top of the stack.
//!
//! The lock on `tables.list` excludes all other writers. The new table takes effect only when the
//! new list is renamed into place, so a reader sees all updates of a stack or none.

use std::io::ErrorKind;

use super::{TransactionContext, Update};
use crate::disk::{AtPath, Disk, FsyncComponent, LockFile, Temporary};
use crate::error::{Error, Result};
use crate::refs::reftable::log::{self, LogRecord};
use crate::refs::reftable::{
    RefRecord, Reftables, Stack, WriteOptions, compact, list_content, writer,
};
use crate::refs::{Peel, RefValue};
use crate::trace::warn;

/// The lock and the new table of one stack.
pub(super) struct StagedTable<'r> {
    list_lock: LockFile,
    /// The new table, already under its final name. `None` if there is nothing to write.
    table: Option<Temporary>,
    /// The indexes of the updates whose refs are in the table. It may have reflog entries for others.
    numbers: Vec<usize>,
    committed: CommittedStack<'r>,
}

/// A stack that has got a new table, and may need compaction.
pub(super) struct CommittedStack<'r> {
    stack: &'r Stack,
    disk: Disk,
    options: WriteOptions,
}

/// Locks each stack that the updates touch, checks the refs, and writes the new tables.
///
/// There are two stacks only in a linked work tree. The reflog of its `HEAD` is in its own stack,
/// even when the branch that moves is in the common one.
pub(super) fn stage<'r>(
    context: &TransactionContext<'r>,
    tables: &'r Reftables,
    updates: &mut [Update],
) -> Result<Vec<StagedTable<'r>>> {
    let disk = context.disk;
    let options = WriteOptions::read(context.config)?;

    let mut locked = Vec::new();
    for stack in tables.stacks() {
        let live = updates.iter().filter(|update| update.is_live());
        let mut names = live.flat_map(|update| update.aliases.iter().chain([&update.name]));
        if names.any(|name| std::ptr::eq(tables.stack_of(name), stack)) {
            locked.push((stack, lock_list(&disk, stack, &options)?));
        }
    }
    for update in updates.iter_mut().filter(|update| update.is_live()) {
        context.verify(update)?;
    }

    let mut staged = Vec::new();
    for (stack, mut list_lock) in locked {
        let belongs = |name: &[u8]| std::ptr::eq(tables.stack_of(name), stack);
        let numbers: Vec<_> = (0..updates.len())
            .filter(|&number| updates[number].is_live() && belongs(&updates[number].name))
            .collect();
        let snapshot = stack.current()?;
        let index = snapshot.next_update_index();
        let mut refs: Vec<_> = numbers
            .iter()
            .map(|&number| ref_record(&updates[number], index))
            .collect();
        refs.sort_by(|left, right| left.name.cmp(&right.name));
        let logs = log_records(
            context,
            stack,
            updates.iter().filter(|update| update.is_live()),
            index,
            belongs,
        )?;

        let mut table = None;
        if !refs.is_empty() || !logs.is_empty() {
            let content = writer::write(context.refs.hash, &options, index..=index, &refs, &logs)?;
            let (file, name) = stack.add_file(&disk, index..=index, &content)?;
            let list = list_content(snapshot.names().chain([name.as_bytes()]));
            list_lock.write(&disk, &list, FsyncComponent::Reference)?;
            table = Some(file);
        }
        staged.push(StagedTable {
            list_lock,
            table,
            numbers,
            committed: CommittedStack {
                stack,
                disk,
                options,
            },
        });
    }
    Ok(staged)
}

fn lock_list(disk: &Disk, stack: &Stack, options: &WriteOptions) -> Result<LockFile> {
    match LockFile::acquire_in_place(disk, &stack.list_path(), options.lock_timeout) {
        Err(error) if error.kind() == ErrorKind::AlreadyExists => Err(Error::Locked(
            "cannot lock references: another process holds reftable/tables.list.lock, or one that crashed has left it"
                .into(),
        )),
        lock => lock.at(&stack.list_path()),
    }
}

fn ref_record(update: &Update, update_index: u64) -> RefRecord {
    let value = if update.new.is_zero() {
        RefValue::Deleted
    } else {
        RefValue::Id(update.new, update.peeled.map_or(Peel::Omitted, Peel::To))
    };
    RefRecord {
        name: update.name.clone(),
        update_index,
        value,
    }
}

/// The sorted log records for `stack`: a new entry for each ref that is logged, and a deletion for
/// each old entry of a ref that is deleted. `belongs` says whether a ref is in this stack.
fn log_records<'u>(
    context: &TransactionContext<'_>,
    stack: &Stack,
    updates: impl Iterator<Item = &'u Update>,
    index: u64,
    belongs: impl Fn(&[u8]) -> bool,
) -> Result<Vec<LogRecord>> {
    // `keys_of` returns the keys of a ref's existing entries. It reads the logs on its first call,
    // as that is costly and most updates do not need them.
    let mut earlier = None;
    let mut keys_of = |name: &[u8]| -> Result<Vec<Vec<u8>>> {
        let earlier: &Vec<LogRecord> = match &mut earlier {
            Some(records) => records,
            none => none.insert(log::merged(&stack.current()?.tables)?),
        };
        let prefix = [name, b"\0"].concat();
        let own = earlier[earlier.partition_point(|record| record.key < prefix)..]
            .iter()
            .take_while(|record| record.key.starts_with(&prefix));
        Ok(own
            .filter(|record| record.data.is_some())
            .map(|record| record.key.clone())
            .collect())
    };

    let mut records = Vec::new();
    for update in updates {
        if update.new.is_zero() && belongs(&update.name) {
            for key in keys_of(&update.name)? {
                records.push(LogRecord { key, data: None });
            }
        }
        for name in update.logged_names().filter(|name| belongs(name)) {
            if context.reflog.starts_log_for(name) || !keys_of(name)?.is_empty() {
                records.push(LogRecord::new(
                    name,
                    index,
                    &update.found,
                    &update.new,
                    context.reflog.entry(),
                ));
            }
        }
    }
    records.sort_by(|left, right| left.key.cmp(&right.key));
    Ok(records)
}

impl<'r> StagedTable<'r> {
    /// Puts the new list in place. Returns `None` if there was nothing to write, or if that failed.
    pub(super) fn commit(self, updates: &mut [Update]) -> Option<CommittedStack<'r>> {
        let table = self.table?;
        let CommittedStack { stack, disk, .. } = &self.committed;
        match stack.commit_list(disk, self.list_lock, table) {
            Ok(()) => Some(self.committed),
            Err(error) => {
                for number in self.numbers {
                    updates[number].fail_with(&error);
                }
                None
            }
        }
    }
}

impl CommittedStack<'_> {
    /// The refs have moved already, so a failure here is only worth a warning.
    pub(super) fn compact(self) {
        if let Err(error) = compact::if_due(self.stack, &self.disk, &self.options) {
            warn(format_args!("could not compact the reftables: {error}"));
        }
    }
}
