//! What a push adds to the audit log: its refs, its outcome and the reason.

use std::fmt::Debug;
use std::io::{self, BufRead, Read};
use std::panic::RefUnwindSafe;

use packwire_core::protocol::VisibleRefs;
use packwire_core::text::Escaped;
use packwire_core::trace::Facts;
use packwire_core::{Error, ObjectId, Result};
use serde_json::{Value, json};

use crate::command::RefCommand;

/// Is told of each batch of ref changes as it happens. The audit log's other facts are read only when
/// the push has ended, and would be lost if the process died.
///
/// Each ref is given as an entry of the audit log's `refs` field.
pub trait ChangeObserver: Debug + Send + Sync + RefUnwindSafe {
    /// Called before `refs` change, with `unknown` as each `result`. An error prevents the change.
    fn before_change(&self, refs: Vec<Value>) -> Result<()>;
    /// Called afterwards, with the `result` of each ref.
    fn after_change(&self, refs: Vec<Value>);
}

/// The `result` field of an entry.
#[derive(Clone, Copy)]
enum EntryResult<'a> {
    /// The change is about to be made.
    Unknown,
    Done,
    Refused(&'a str),
}

/// The entry for a command that is about to change the ref with the full name `name`.
pub(crate) fn pending_entry(name: &[u8], command: &RefCommand) -> Value {
    entry(
        name,
        &command.name,
        &command.old,
        &command.new,
        EntryResult::Unknown,
    )
}

/// One entry of `refs`. `name` is the full name of the ref that changes, and `requested` is the name
/// that the client sent.
fn entry(
    name: &[u8],
    requested: &[u8],
    old: &ObjectId,
    new: &ObjectId,
    result: EntryResult<'_>,
) -> Value {
    // A refused name is shortened, so that a client cannot fill the log with names that were never stored.
    let is_whole = !matches!(result, EntryResult::Refused(_));
    let result = match result {
        EntryResult::Unknown => "unknown",
        EntryResult::Done => "ok",
        EntryResult::Refused(reason) => reason,
    };
    let shown = |name| {
        if is_whole {
            Escaped::whole(name)
        } else {
            Escaped(name).to_string()
        }
    };
    let mut entry = json!({ "name": shown(name), "old": old.to_string(), "new": new.to_string(), "result": result });
    if requested != name {
        entry["requested"] = shown(requested).into();
    }
    entry
}

/// The entries for a command that has been decided. There are several if the proc-receive hook has
/// reported several updates for it.
pub(crate) fn entries(command: &RefCommand, refs: &VisibleRefs<'_>) -> Vec<Value> {
    let result = match &command.refusal {
        Some(reason) => EntryResult::Refused(reason),
        None => EntryResult::Done,
    };
    let name = command
        .stored_name
        .clone()
        .unwrap_or_else(|| refs.full_name(&command.name));
    if command.reported_updates.is_empty() {
        return vec![entry(
            &name,
            &command.name,
            &command.old,
            &command.new,
            result,
        )];
    }

    let mut entries = Vec::new();
    for update in &command.reported_updates {
        let old = update.old.unwrap_or(command.old);
        let new = update.new.unwrap_or(command.new);
        entries.push(entry(
            update.name.as_ref().unwrap_or(&name),
            &command.name,
            &old,
            &new,
            result,
        ));
    }
    entries
}

/// Records the fields `refs`, `outcome` and `reason`. `error` is what stopped the whole push, if
/// anything did.
pub(crate) fn note_outcome(
    facts: &Facts,
    refs: &VisibleRefs<'_>,
    error: Option<&Error>,
    commands: &[RefCommand],
) {
    facts.record("refs", || {
        commands
            .iter()
            .flat_map(|command| entries(command, refs))
            .collect()
    });

    let first_refusal = commands.iter().find_map(|command| command.refusal.clone());
    let Some(reason) = error.map(Error::to_string).or(first_refusal) else {
        return;
    };
    let outcome = match error {
        _ if commands.iter().any(RefCommand::is_live) => "partial",
        // Corrupt or missing objects mean a bad pack here, which is the client's fault.
        None | Some(Error::Corrupt(_) | Error::Missing { .. }) => "refused",
        Some(error) => error.outcome(),
    };
    facts.record("outcome", || outcome.into());
    facts.record("reason", || reason.into());
}

/// Wraps the stream of a pack, to tell a client that has disconnected from one that has sent a bad pack.
pub(crate) struct PackInput<'i> {
    input: &'i mut dyn BufRead,
    /// Whether the stream ended while more of the pack was needed.
    pub(crate) was_cut_short: bool,
}

impl<'i> PackInput<'i> {
    pub(crate) fn new(input: &'i mut dyn BufRead) -> Self {
        Self {
            input,
            was_cut_short: false,
        }
    }
}

impl Read for PackInput<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.input.read(buffer)?;
        if count == 0 && !buffer.is_empty() {
            self.was_cut_short = true;
        }
        Ok(count)
    }
}

impl BufRead for PackInput<'_> {
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        let bytes = self.input.fill_buf()?;
        if bytes.is_empty() {
            self.was_cut_short = true;
        }
        Ok(bytes)
    }

    fn consume(&mut self, count: usize) {
        self.input.consume(count);
    }
}
