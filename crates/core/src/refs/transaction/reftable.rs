//! A transaction on reftables: one new table on top of the stack.

use std::io::ErrorKind;

use super::{GENERAL_FAILURE, Update, Writing};
use crate::disk::{AtPath, Component, Disk, Lock, Temporary};
use crate::error::{Error, Result};
use crate::refs::reftable::log::{self, LogRecord};
use crate::refs::reftable::{RefRecord, Reftables, Stack, WriteOptions, compact, writer};
use crate::refs::{Peel, Value};
use crate::trace::warn;

pub(super) struct Staged<'r> {
    list_lock: Lock,
    /// The new table under its final name, which nothing refers to yet.
    table: Option<Temporary>,
    /// The updates whose refs it holds. Of others it may hold only log entries.
    numbers: Vec<usize>,
    committed: Committed<'r>,
}

pub(super) struct Committed<'r> {
    stack: &'r Stack,
    disk: Disk,
    options: WriteOptions,
}

/// There are two stacks only in a linked work tree. Its `HEAD` is logged in its own stack, even
/// when the branch that moves is in the common one.
pub(super) fn stage<'r>(
    writing: &Writing<'r>,
    tables: &'r Reftables,
    updates: &mut [Update],
) -> Result<Vec<Staged<'r>>> {
    let disk = writing.disk;
    let options = WriteOptions::read(writing.config)?;
    let mut locked = Vec::new();
    for stack in tables.stacks() {
        let live = updates.iter().filter(|update| update.is_live());
        let mut names = live.flat_map(|update| update.aliases.iter().chain([&update.name]));
        if names.any(|name| std::ptr::eq(tables.stack_of(name), stack)) {
            locked.push((stack, lock_list(&disk, stack, &options)?));
        }
    }
    for update in updates.iter_mut().filter(|update| update.is_live()) {
        writing.verify(update)?;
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
            writing,
            stack,
            updates.iter().filter(|update| update.is_live()),
            index,
            belongs,
        )?;

        let mut table = None;
        if !refs.is_empty() || !logs.is_empty() {
            let content = writer::write(writing.refs.hash, &options, index..=index, &refs, &logs)?;
            let (file, name) = stack.add_file(&disk, index..=index, &content)?;
            list_lock.write(
                &disk,
                &bstr::concat(
                    snapshot
                        .names()
                        .chain([name.as_bytes()])
                        .flat_map(|name| [name, b"\n"]),
                ),
                Component::Reference,
            )?;
            table = Some(file);
        }
        staged.push(Staged {
            list_lock,
            table,
            numbers,
            committed: Committed {
                stack,
                disk,
                options,
            },
        });
    }
    Ok(staged)
}

fn lock_list(disk: &Disk, stack: &Stack, options: &WriteOptions) -> Result<Lock> {
    match Lock::acquire_in_place(disk, &stack.list_path(), options.patience) {
        Err(error) if error.kind() == ErrorKind::AlreadyExists => Err(Error::Setup(
            "cannot lock references: another process holds reftable/tables.list.lock, or one that crashed has left it"
                .into(),
        )),
        lock => lock.at(&stack.list_path()),
    }
}

fn ref_record(update: &Update, update_index: u64) -> RefRecord {
    let value = if update.new.is_zero() {
        Value::Deleted
    } else {
        Value::Id(update.new, update.peeled.map_or(Peel::Omitted, Peel::To))
    };
    RefRecord {
        name: update.name.clone(),
        update_index,
        value,
    }
}

fn log_records<'u>(
    writing: &Writing<'_>,
    stack: &Stack,
    updates: impl Iterator<Item = &'u Update>,
    index: u64,
    belongs: impl Fn(&[u8]) -> bool,
) -> Result<Vec<LogRecord>> {
    // Reading the logs is costly, and the usual update has no need to.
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
            records.extend(
                keys_of(&update.name)?
                    .into_iter()
                    .map(|key| LogRecord { key, data: None }),
            );
        }
        let own = (!update.new.is_zero() && update.found != update.new).then_some(&update.name);
        for name in own
            .into_iter()
            .chain(&update.aliases)
            .filter(|name| belongs(name))
        {
            if writing.reflog.starts_log_for(name) || !keys_of(name)?.is_empty() {
                records.push(LogRecord::new(
                    name,
                    index,
                    &update.found,
                    &update.new,
                    writing.reflog.entry(),
                ));
            }
        }
    }
    records.sort_by(|left, right| left.key.cmp(&right.key));
    Ok(records)
}

impl<'r> Staged<'r> {
    pub(super) fn commit(self, updates: &mut [Update]) -> Option<Committed<'r>> {
        let table = self.table?;
        let Committed { stack, disk, .. } = &self.committed;
        let outcome = self
            .list_lock
            .commit()
            .map(|()| table.keep())
            .and_then(|()| disk.sync_directory(&stack.directory, Component::Reference));
        if let Err(error) = &outcome {
            self.numbers
                .iter()
                .for_each(|&number| updates[number].fail(GENERAL_FAILURE, error.for_peer()));
        }
        outcome.ok().map(|()| self.committed)
    }
}

impl Committed<'_> {
    /// The refs have moved already, so a failure here is only worth a warning.
    pub(super) fn compact(self) {
        if let Err(error) = compact::if_due(self.stack, &self.disk, &self.options) {
            warn(format_args!("could not compact the reftables: {error}"));
        }
    }
}
