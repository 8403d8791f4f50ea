//! One command of a push, `OLD NEW NAME`, and what has become of it.
//!
//! A command that has been refused stays refused, and keeps the first reason that it was given.

use foldhash::HashMap;
use packwire_core::refs::FailureKind;
use packwire_core::text::Quoted;
use packwire_core::{Error, HashKind, ObjectId, Result};

/// The client's request to change one ref.
pub(crate) struct RefCommand {
    /// The value that the client expects the ref to have. Zero if it is to be created.
    pub(crate) old: ObjectId,
    /// Zero if the ref is to be deleted.
    pub(crate) new: ObjectId,
    /// The name that the client sent, which is without the namespace.
    pub(crate) name: Vec<u8>,
    /// The full name of the ref that the transaction locked. For a symbolic ref, that is its target.
    pub(crate) stored_name: Option<Vec<u8>>,
    /// The reason for the report's `ng` line.
    pub(crate) refusal: Option<String>,
    /// The cause of `refusal`, if that came from the ref transaction.
    pub(crate) failure_kind: Option<FailureKind>,
    pub(crate) executor: Executor,
    /// The updates that the proc-receive hook says it has made instead.
    pub(crate) reported_updates: Vec<ReportedUpdate>,
    /// Whether `new` is known to descend from `old`. It is computed only where a rule needs it.
    pub(crate) is_fast_forward: bool,
    /// Whether it deletes a ref that did not exist. post-receive and post-update are not told of that.
    pub(crate) did_nothing: bool,
    /// Whether its result is final, so that a later failure must not be reported against it.
    pub(crate) is_done: bool,
}

/// Who carries a command out.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Executor {
    Transaction,
    ProcReceive,
    /// The command names a symbolic ref, and the command at this index makes the same change to
    /// its target.
    SameAs(usize),
}

/// An update as the proc-receive hook reports it in `option` lines. A field that is `None` is as
/// in the command.
#[derive(Debug, Default, PartialEq, Eq)]
pub(crate) struct ReportedUpdate {
    pub(crate) name: Option<Vec<u8>>,
    pub(crate) old: Option<ObjectId>,
    pub(crate) new: Option<ObjectId>,
    pub(crate) forced: bool,
}

/// A command as it was parsed. This is half the size of a [`RefCommand`], so the list is kept in this
/// form until it is known to be within the limits.
pub(crate) struct ParsedCommand {
    old: ObjectId,
    new: ObjectId,
    name: Box<[u8]>,
}

impl ParsedCommand {
    /// The name is not checked here, as a bad name fails only its own command.
    pub(crate) fn parse(hash: HashKind, line: &[u8]) -> Result<Self> {
        let id_and_space = |text| {
            let (id, rest) = ObjectId::from_hex_prefix(hash, text)?;
            Some((id, rest.strip_prefix(b" ")?))
        };
        if let Some((old, rest)) = id_and_space(line)
            && let Some((new, name)) = id_and_space(rest)
        {
            return Ok(Self {
                old,
                new,
                name: name.into(),
            });
        }
        Err(Error::Request(format!(
            "protocol error: expected old/new/ref, got {}",
            Quoted(line)
        )))
    }
}

impl From<ParsedCommand> for RefCommand {
    fn from(ParsedCommand { old, new, name }: ParsedCommand) -> Self {
        Self {
            old,
            new,
            name: name.into(),
            stored_name: None,
            refusal: None,
            failure_kind: None,
            executor: Executor::Transaction,
            reported_updates: Vec::new(),
            is_fast_forward: false,
            did_nothing: false,
            is_done: false,
        }
    }
}

impl RefCommand {
    /// Refuses the command, unless it has been refused already.
    pub(crate) fn refuse(&mut self, reason: &str) {
        if self.is_live() {
            self.refusal = Some(reason.to_owned());
        }
    }

    /// As [`refuse`](Self::refuse), for a failure of the ref transaction.
    pub(crate) fn fail(&mut self, kind: FailureKind, reason: &str) {
        if self.is_live() {
            self.failure_kind = Some(kind);
            self.refuse(reason);
        }
    }

    /// Whether the command has not been refused so far.
    pub(crate) fn is_live(&self) -> bool {
        self.refusal.is_none()
    }

    /// Whether the name is free of spaces and control characters, with which a client could forge
    /// fields or lines in a hook's input.
    pub(crate) fn has_plain_name(&self) -> bool {
        let is_separator = |byte: &u8| *byte == b' ' || byte.is_ascii_control();
        !self.name.is_empty() && !self.name.iter().any(is_separator)
    }

    /// A command whose SHA-1 ids repeat the digits `old` and `new`.
    #[cfg(test)]
    pub(crate) fn for_test(old: u8, new: u8, name: &str) -> Self {
        let id = |digit: u8| digit.to_string().repeat(40);
        let line = format!("{} {} {name}", id(old), id(new));
        ParsedCommand::parse(HashKind::Sha1, line.as_bytes())
            .unwrap()
            .into()
    }
}

/// `OLD NEW NAME` and a line feed, as hooks read it.
pub(crate) fn hook_line(old: &ObjectId, new: &ObjectId, name: &[u8]) -> Vec<u8> {
    [
        old.hex().as_ref(),
        b" ",
        new.hex().as_ref(),
        b" ",
        name,
        b"\n",
    ]
    .concat()
}

pub(crate) fn refuse_all<'c>(commands: impl IntoIterator<Item = &'c mut RefCommand>, reason: &str) {
    for command in commands {
        command.refuse(reason);
    }
}

/// Maps each name to the index of the last command with that name.
pub(crate) fn index_by_name(commands: &[RefCommand]) -> HashMap<Vec<u8>, usize> {
    commands
        .iter()
        .map(|command| command.name.clone())
        .zip(0..)
        .collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_command_is_two_ids_of_the_repositorys_hash_and_a_name() {
        let short = "a".repeat(40);
        let long = "b".repeat(64);
        for (hash, line, name) in [
            (
                HashKind::Sha1,
                format!("{short} {short} refs/heads/a"),
                Some("refs/heads/a"),
            ),
            (
                HashKind::Sha256,
                format!("{long} {long} refs/heads/a"),
                Some("refs/heads/a"),
            ),
            (HashKind::Sha1, format!("{short} {short} a b"), Some("a b")),
            (HashKind::Sha1, format!("{long} {long} a"), None),
            (HashKind::Sha256, format!("{short} {short} a"), None),
            (HashKind::Sha1, format!("{short} {short}"), None),
            (HashKind::Sha1, format!("{short}  {short} a"), None),
            (
                HashKind::Sha1,
                format!("{short} {} a", "g".repeat(40)),
                None,
            ),
            (HashKind::Sha1, String::new(), None),
        ] {
            let parsed = ParsedCommand::parse(hash, line.as_bytes()).ok();
            assert_eq!(
                parsed.as_ref().map(|command| &*command.name),
                name.map(str::as_bytes),
                "{line}"
            );
        }
    }

    #[test]
    fn a_hook_reads_the_old_id_first() {
        let command = RefCommand::for_test(0, 1, "refs/heads/a");
        assert!(command.old.is_zero());
        let expected = format!("{} {} refs/heads/a\n", "0".repeat(40), "1".repeat(40));
        assert_eq!(
            hook_line(&command.old, &command.new, &command.name),
            expected.as_bytes()
        );
    }

    #[test]
    fn a_plain_name_cannot_forge_a_field() {
        for (name, is_plain) in [
            ("refs/é", true),
            ("a..b", true),
            ("", false),
            ("a b", false),
            ("a\nb", false),
            ("a\x7f", false),
        ] {
            assert_eq!(
                RefCommand::for_test(0, 1, name).has_plain_name(),
                is_plain,
                "{name:?}"
            );
        }
    }
}
