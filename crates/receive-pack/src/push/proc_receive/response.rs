//! Parsing what the proc-receive hook sends: its version, and its report on the commands.
//!
//! The hook may already have changed refs, so a bad line does not end the report: the lines after it
//! still count. The errors are worded as git's are, because git's tests match them.

use bstr::ByteSlice;
use foldhash::HashMap;
use packwire_core::text::{Escaped, Quoted};
use packwire_core::wire::{Packet, PacketReader};
use packwire_core::{Error, HashKind, ObjectId, Result};

use crate::command::{Executor, RefCommand, ReportedUpdate, index_by_name};

/// Reads the hook's version, and returns whether it wants the push options.
pub(super) fn read_version(reader: &mut PacketReader<'_>) -> Result<bool> {
    let mut takes_options = false;
    while let Some(line) = reader.line_before_flush("the version")? {
        let Some(rest) = line.strip_prefix(b"version=") else {
            continue;
        };
        let (version, capabilities) = rest.split_once_str("\0").unwrap_or((rest, b""));
        if version != b"1" && version != b"0" {
            return Err(Error::Request(format!(
                "proc-receive version {} is not supported",
                Quoted(version)
            )));
        }
        takes_options = capabilities
            .split(u8::is_ascii_whitespace)
            .any(|word| word == b"push-options");
    }
    Ok(takes_options)
}

/// Reads the hook's report into `commands`, and returns whether it has accepted all of its commands.
pub(super) fn read_report(
    reader: &mut PacketReader<'_>,
    commands: &mut [RefCommand],
    hash: HashKind,
) -> Result<bool> {
    let mut report = HookReport {
        indexes: index_by_name(commands),
        commands,
        hash,
        current: None,
        has_options: false,
        falls_through: Vec::new(),
        all_accepted: true,
        errors: Vec::new(),
    };
    loop {
        match reader.read() {
            Ok(Packet::Line(line)) => report.take_line(line),
            Ok(Packet::Flush) => return report.finish(),
            _ => {
                // The caller refuses the commands that have no status, as a failure of the hook.
                report.apply_fall_through();
                return Err(Error::Request("proc-receive exited abnormally".into()));
            }
        }
    }
}

/// The state while a report is read.
struct HookReport<'c> {
    commands: &'c mut [RefCommand],
    indexes: HashMap<Vec<u8>, usize>,
    hash: HashKind,
    /// The command of the last status line, which `option` lines refer to.
    current: Option<usize>,
    /// Whether an `option` line has started a [`ReportedUpdate`] since that status line.
    has_options: bool,
    /// The commands that the hook hands back to us, with `option fall-through`.
    falls_through: Vec<usize>,
    all_accepted: bool,
    errors: Vec<String>,
}

impl HookReport<'_> {
    fn take_line(&mut self, line: &[u8]) {
        let Some((word, rest)) = line.split_once_str(" ") else {
            self.errors.push(format!(
                "proc-receive reported incomplete status line: {}",
                Quoted(line)
            ));
            return;
        };
        let (subject, detail) = match rest.split_once_str(" ") {
            Some((subject, detail)) => (subject, Some(detail)),
            None => (rest, None),
        };
        match word {
            b"ok" => self.take_status(subject, None),
            b"ng" => self.take_status(subject, Some(detail.unwrap_or(b"failed"))),
            b"option" => self.take_option(subject, detail),
            _ => self.errors.push(format!(
                "proc-receive reported bad status {} on ref {}",
                Quoted(word),
                Quoted(subject)
            )),
        }
    }

    /// Takes `ok NAME`, or `ng NAME` with its `refusal`.
    fn take_status(&mut self, name: &[u8], refusal: Option<&[u8]>) {
        let index = match self.indexes.get(name) {
            Some(&index) if self.commands[index].executor == Executor::ProcReceive => index,
            found => {
                let problem = if found.is_some() {
                    "unexpected"
                } else {
                    "unknown"
                };
                self.errors.push(format!(
                    "proc-receive reported status on {problem} ref: {}",
                    Escaped(name)
                ));
                self.current = None;
                return;
            }
        };

        self.current = Some(index);
        self.has_options = false;
        let command = &mut self.commands[index];
        command.is_done = true;
        if let Some(reason) = refusal {
            command.refuse(&reason.to_str_lossy());
            self.all_accepted = false;
        }
    }

    fn take_option(&mut self, key: &[u8], value: Option<&[u8]>) {
        let Some(index) = self.current else {
            self.errors
                .push("proc-receive reported 'option' without a matching 'ok/ng' directive".into());
            return;
        };
        if key == b"fall-through" {
            self.falls_through.push(index);
            return;
        }

        // The hook reports several updates for one command by repeating its `ok` line.
        let updates = &mut self.commands[index].reported_updates;
        if !self.has_options {
            self.has_options = true;
            updates.push(ReportedUpdate::default());
        }
        let Some(update) = updates.last_mut() else {
            return;
        };
        let id = value.and_then(|hex| ObjectId::from_hex(self.hash, hex));
        match key {
            b"refname" => update.name = value.map(<[u8]>::to_vec),
            b"old-oid" => update.old = id,
            b"new-oid" => update.new = id,
            b"forced-update" => update.forced = true,
            _ => {}
        }
    }

    fn apply_fall_through(&mut self) {
        for &index in &self.falls_through {
            self.commands[index].executor = Executor::Transaction;
            self.commands[index].is_done = false;
        }
    }

    fn finish(mut self) -> Result<bool> {
        for command in self.commands.iter_mut() {
            if command.executor == Executor::ProcReceive && !command.is_done {
                command.refuse("proc-receive failed to report status");
                self.all_accepted = false;
            }
        }
        self.apply_fall_through();

        if self.errors.is_empty() {
            return Ok(self.all_accepted);
        }
        self.errors.dedup();
        Err(Error::Request(self.errors.join("\n")))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Calls `read` on `lines` as pkt-lines. The line `0000` is a flush packet.
    fn with_reader<T>(lines: &[&str], read: impl FnOnce(&mut PacketReader<'_>) -> T) -> T {
        let encode = |line: &&str| match *line {
            "0000" => "0000".to_owned(),
            line => format!("{:04x}{line}", line.len() + 4),
        };
        let text: String = lines.iter().map(encode).collect();
        read(&mut PacketReader::new(&mut text.as_bytes(), None))
    }

    /// Reads a report on a push of `a`, which is for the hook, and `b`, which is not. Returns the
    /// result, or `None` for an error, and the command for `a`.
    fn report(lines: &[&str]) -> (Option<bool>, RefCommand) {
        let mut commands = [
            RefCommand::for_test(0, 1, "a"),
            RefCommand::for_test(0, 1, "b"),
        ];
        commands[0].executor = Executor::ProcReceive;
        let result = with_reader(lines, |reader| {
            read_report(reader, &mut commands, HashKind::Sha1)
        });
        let [for_hook, other] = commands;
        assert!(other.is_live() && !other.is_done, "{lines:?}");
        (result.ok(), for_hook)
    }

    #[test]
    fn the_hook_chooses_whether_it_gets_push_options() {
        for (line, expected) in [
            ("version=1", Some(false)),
            ("version=0", Some(false)),
            ("version=1\0atomic push-options\n", Some(true)),
            ("version=2", None),
        ] {
            assert_eq!(
                with_reader(&[line, "0000"], read_version).ok(),
                expected,
                "{line:?}"
            );
        }
    }

    #[test]
    fn each_command_needs_a_status() {
        for (lines, result, refusal) in [
            (&["ok a", "0000"][..], Some(true), None),
            (&["ng a not now", "0000"], Some(false), Some("not now")),
            (&["ng a", "0000"], Some(false), Some("failed")),
            (
                &["0000"],
                Some(false),
                Some("proc-receive failed to report status"),
            ),
            (&["ok a"], None, None),
            (&["ok b", "ok a", "0000"], None, None),
            (&["ok c", "ok a", "0000"], None, None),
            (&["ok", "ok a", "0000"], None, None),
            (&["maybe a", "ok a", "0000"], None, None),
            (&["option refname c", "ok a", "0000"], None, None),
        ] {
            let (found, command) = report(lines);
            assert_eq!(found, result, "{lines:?}");
            assert_eq!(command.refusal.as_deref(), refusal, "{lines:?}");
        }
    }

    #[test]
    fn each_status_line_starts_another_update() {
        let (_, command) = report(&[
            "ok a",
            "option refname c",
            "option forced-update",
            "ok a",
            "option refname d",
            "0000",
        ]);
        let update = |name: &str, forced| ReportedUpdate {
            name: Some(name.into()),
            forced,
            ..ReportedUpdate::default()
        };
        assert_eq!(
            command.reported_updates,
            [update("c", true), update("d", false)]
        );
    }

    #[test]
    fn fall_through_hands_the_command_back() {
        let (result, command) = report(&["ok a", "option fall-through", "0000"]);
        assert_eq!(result, Some(true));
        assert_eq!(command.executor, Executor::Transaction);
        assert!(command.is_live() && !command.is_done);
    }
}
