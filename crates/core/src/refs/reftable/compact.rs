//! Geometric compaction: merging the newest tables, so that each table stays several times as large
//! as the next newer one. The number of tables then grows with the logarithm of the number of updates.
//!
//! The locks are the ones that git takes, so either program may compact while the other writes.

use std::fs;
use std::io::ErrorKind;
use std::path::Path;

use super::log::LogRecord;
use super::table::Table;
use super::{RefRecord, Stack, WriteOptions, list_content, log, writer};
use crate::disk::{self, AtPath, Disk, FsyncComponent, LockFile, LockTimeout};
use crate::error::Result;
use crate::refs::RefValue;
use crate::text;

/// How many of `tables`, which are newest first, to merge into one.
fn tables_due(tables: &[Table], factor: u64) -> usize {
    let mut total = 0u64;
    let mut due = 0;
    for (number, table) in tables.iter().enumerate() {
        let too_small = |newer: u64| table.payload_len() < newer.saturating_mul(factor);
        if number > 0 {
            let breaks_sequence = too_small(tables[number - 1].payload_len());
            // If all newer tables are to be merged, this table is compared with the result too.
            let would_break_sequence = due == number && too_small(total);
            if breaks_sequence || would_break_sequence {
                due = number + 1;
            }
        }
        total += table.payload_len();
    }
    due
}

/// Returns `None` if another process holds the lock.
fn try_lock(disk: &Disk, path: &Path, timeout: LockTimeout) -> Result<Option<LockFile>> {
    match LockFile::acquire_in_place(disk, path, timeout) {
        Err(error) if error.kind() == ErrorKind::AlreadyExists => Ok(None),
        lock => lock.map(Some).at(path),
    }
}

/// The newest record for each ref and each reflog entry of `tables`, which are newest first.
fn merge_records(
    tables: &[Table],
    is_whole_stack: bool,
) -> Result<(Vec<RefRecord>, Vec<LogRecord>)> {
    let mut refs = Vec::new();
    for table in tables {
        table.read_all(&mut refs)?;
    }
    // The sort is stable, so the newest record of each name comes first and is kept.
    refs.sort_by(|left, right| left.name.cmp(&right.name));
    refs.dedup_by(|older, newer| older.name == newer.name);
    let mut logs = log::merged(tables)?;

    if is_whole_stack {
        // There is no older table left for a deletion to cancel.
        refs.retain(|record| !matches!(record.value, RefValue::Deleted));
        logs.retain(|record| record.data.is_some());
    }
    Ok((refs, logs))
}

/// Compacts the stack if it needs that. Gives up without an error if another process is changing
/// the stack.
pub(in crate::refs) fn if_due(stack: &Stack, disk: &Disk, options: &WriteOptions) -> Result<()> {
    if tables_due(&stack.current()?.tables, options.geometric_factor) < 2 {
        return Ok(());
    }

    // The list is locked only while the tables are chosen and locked. Their own locks keep other
    // compactions away, so writers need not wait during the merge.
    let Some(list_lock) = try_lock(disk, &stack.list_path(), LockTimeout::NONE)? else {
        return Ok(());
    };
    let snapshot = stack.current()?;
    let due = tables_due(&snapshot.tables, options.geometric_factor);
    let mut table_locks = Vec::new();
    for name in snapshot.names().rev().take(due) {
        let path = stack.directory.join(text::as_path(name));
        let Some(mut lock) = try_lock(disk, &path, LockTimeout::NONE)? else {
            break;
        };
        lock.close();
        table_locks.push(lock);
    }
    drop(list_lock);
    let merged @ [newest, .., oldest] = &snapshot.tables[..table_locks.len()] else {
        return Ok(());
    };

    let untouched = snapshot.tables.len() - merged.len();
    let (refs, logs) = merge_records(merged, untouched == 0)?;
    let indexes = *oldest.update_indexes().start()..=*newest.update_indexes().end();
    let content = writer::write(stack.hash, options, indexes.clone(), &refs, &logs)?;

    // Other processes may have changed the list meanwhile, so the merged tables are looked up again.
    let Some(mut list_lock) = try_lock(disk, &stack.list_path(), options.lock_timeout)? else {
        return Ok(());
    };
    let replaced: Vec<_> = snapshot.names().skip(untouched).collect();
    let now = stack.current()?;
    let mut names: Vec<_> = now.names().collect();
    let Some(start) = names
        .windows(replaced.len())
        .position(|window| window == replaced)
    else {
        return Ok(());
    };

    // The table is created under the lock, since git's cleanup removes tables that the list does
    // not name.
    let (table, name) = stack.add_file(disk, indexes, &content)?;
    names.splice(start..start + replaced.len(), [name.as_bytes()]);
    list_lock.write(
        disk,
        &list_content(names.into_iter()),
        FsyncComponent::Reference,
    )?;
    disk::uninterrupted(|| {
        stack.commit_list(disk, list_lock, table)?;
        for lock in &table_locks {
            match fs::remove_file(lock.target()) {
                // Once the list no longer names the table, git's cleanup may remove it first.
                Err(error) if error.kind() == ErrorKind::NotFound => {}
                outcome => outcome.at(lock.target())?,
            }
        }
        Ok(())
    })
}
