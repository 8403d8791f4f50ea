//! What the audit log is told of a push.

use std::fmt::Debug;
use std::io::{self, BufRead, Read};
use std::panic::RefUnwindSafe;

use packwire_core::protocol::VisibleRefs;
use packwire_core::text::Escaped;
use packwire_core::trace::Facts;
use packwire_core::{Error, ObjectId, Result};
use serde_json::{Value, json};

use crate::command::Command;

/// Hears of each batch of ref changes at once, where facts are read only when the push has ended.
/// The refs are in the form of the audit log's `refs` field.
pub trait ChangeObserver: Debug + Send + Sync + RefUnwindSafe {
    /// These are about to change, and their `result` is `unknown`. An error stops that.
    fn before_change(&self, refs: Vec<Value>) -> Result<()>;
    /// What became of them.
    fn after_change(&self, refs: Vec<Value>);
}

/// The `result` of a change that has been started.
pub(crate) const UNKNOWN: &str = "unknown";

/// One entry of `refs`. `name` is the full name of the ref that changes, and `requested` the client's.
pub(crate) fn entry(
    name: &[u8],
    requested: &[u8],
    old: &ObjectId,
    new: &ObjectId,
    result: &str,
) -> Value {
    // A client must not fill the log with names that were never stored.
    let is_whole = result == "ok" || result == UNKNOWN;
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

/// The entries for a command that has been decided. The proc-receive hook can make several of one.
pub(crate) fn entries(command: &Command, refs: &VisibleRefs<'_>) -> Vec<Value> {
    let result = command.refusal.as_deref().unwrap_or("ok");
    let name = command
        .stored_name
        .clone()
        .unwrap_or_else(|| refs.full_name(&command.name));
    if command.rewrites.is_empty() {
        return vec![entry(
            &name,
            &command.name,
            &command.old,
            &command.new,
            result,
        )];
    }
    let mut entries = Vec::new();
    for rewrite in &command.rewrites {
        let old = rewrite.old.unwrap_or(command.old);
        let new = rewrite.new.unwrap_or(command.new);
        entries.push(entry(
            rewrite.name.as_ref().unwrap_or(&name),
            &command.name,
            &old,
            &new,
            result,
        ));
    }
    entries
}

/// `error` is what stopped the whole push, if anything did.
pub(crate) fn note_outcome(
    facts: &Facts,
    refs: &VisibleRefs<'_>,
    error: Option<&Error>,
    commands: &[Command],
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
        _ if commands.iter().any(Command::is_live) => "partial",
        // A bad pack is the client's doing, whichever check finds it.
        None | Some(Error::Corrupt(_) | Error::Missing { .. }) => "refused",
        Some(error) => error.outcome(),
    };
    facts.record("outcome", || outcome.into());
    facts.record("reason", || reason.into());
}

/// The stream of a pack. It tells a client that has gone from one that sent a bad pack.
pub(crate) struct PackInput<'i> {
    input: &'i mut dyn BufRead,
    /// The stream ended while more of the pack was needed.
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
        self.was_cut_short |= count == 0 && !buffer.is_empty();
        Ok(count)
    }
}

impl BufRead for PackInput<'_> {
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        let bytes = self.input.fill_buf()?;
        self.was_cut_short |= bytes.is_empty();
        Ok(bytes)
    }

    fn consume(&mut self, count: usize) {
        self.input.consume(count);
    }
}
