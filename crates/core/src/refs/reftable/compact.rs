//! Merging the newest tables, so that each table is several times the size of those above it.

use std::fs;
use std::io::ErrorKind;

use super::table::Table;
use super::{Stack, WriteOptions, log, writer};
use crate::disk::{self, AtPath, Component, Disk, Lock, Patience};
use crate::error::Result;
use crate::refs::Value;
use crate::text;

/// How many of `tables`, which are newest first, to merge into one.
fn tables_due(tables: &[Table], factor: u64) -> usize {
    let mut total = 0u64;
    let mut due = 0;
    for (number, table) in tables.iter().enumerate() {
        let too_small = |above: u64| table.payload_len() < above.saturating_mul(factor);
        if number > 0
            && (too_small(tables[number - 1].payload_len()) || (due == number && too_small(total)))
        {
            due = number + 1;
        }
        total += table.payload_len();
    }
    due
}

/// Steps aside without complaint if another process is at work on the stack.
pub(in crate::refs) fn if_due(stack: &Stack, disk: &Disk, options: &WriteOptions) -> Result<()> {
    if tables_due(&stack.current()?.tables, options.geometric_factor) < 2 {
        return Ok(());
    }
    let try_lock =
        |path: &std::path::Path, patience| match Lock::acquire_in_place(disk, path, patience) {
            Err(error) if error.kind() == ErrorKind::AlreadyExists => Ok(None),
            lock => lock.map(Some).at(path),
        };
    // The tables' own locks reserve them, so writers need not wait while they are merged.
    let Some(list_lock) = try_lock(&stack.list_path(), Patience::NONE)? else {
        return Ok(());
    };
    let snapshot = stack.current()?;
    let mut table_locks = Vec::new();
    for name in snapshot
        .names()
        .rev()
        .take(tables_due(&snapshot.tables, options.geometric_factor))
    {
        let Some(mut lock) = try_lock(&stack.directory.join(text::as_path(name)), Patience::NONE)?
        else {
            break;
        };
        lock.close();
        table_locks.push(lock);
    }
    drop(list_lock);
    let merged @ [newest, .., oldest] = &snapshot.tables[..table_locks.len()] else {
        return Ok(());
    };

    let mut refs = Vec::new();
    merged
        .iter()
        .try_for_each(|table| table.read_all(&mut refs))?;
    refs.sort_by(|left, right| left.name.cmp(&right.name));
    refs.dedup_by(|older, newer| older.name == newer.name);
    let mut logs = log::merged(merged)?;
    if merged.len() == snapshot.tables.len() {
        // There is no older table left for a deletion to cancel.
        refs.retain(|record| !matches!(record.value, Value::Deleted));
        logs.retain(|record| record.data.is_some());
    }
    let indexes = *oldest.update_indexes().start()..=*newest.update_indexes().end();
    let content = writer::write(stack.hash, options, indexes.clone(), &refs, &logs)?;

    let Some(mut list_lock) = try_lock(&stack.list_path(), options.patience)? else {
        return Ok(());
    };
    let (replaced, now): (Vec<_>, _) = (
        snapshot
            .names()
            .skip(snapshot.tables.len() - merged.len())
            .collect(),
        stack.current()?,
    );
    let mut names: Vec<_> = now.names().collect();
    let Some(place) = names
        .windows(replaced.len())
        .position(|window| window == replaced)
    else {
        return Ok(());
    };
    // Not before the lock: git's cleanup removes tables that the list does not name.
    let (table, name) = stack.add_file(disk, indexes, &content)?;
    names.splice(place..place + replaced.len(), [name.as_bytes()]);
    list_lock.write(
        disk,
        &bstr::concat(names.into_iter().flat_map(|name| [name, b"\n"])),
        Component::Reference,
    )?;
    disk::uninterrupted(|| {
        list_lock.commit().map(|()| table.keep())?;
        disk.sync_directory(&stack.directory, Component::Reference)?;
        table_locks
            .iter()
            .try_for_each(|lock| fs::remove_file(lock.target()).at(lock.target()))
    })
}
