//! The proc-receive hook, which carries out some commands in our place.

use std::io::{BufReader, Write};
use std::process::Child;

use bstr::ByteSlice;
use foldhash::HashMap;
use packwire_core::hooks::Call;
use packwire_core::text::{Escaped, Quoted};
use packwire_core::wire::{Packet, PacketReader, PacketWriter};
use packwire_core::{Error, ObjectId, Result};

use super::Push;
use crate::audit;
use crate::command::{Command, Rewrite, Route, hook_line, refuse_all};

impl Push<'_, '_> {
    pub(super) fn run_proc_receive(&self, commands: &mut [Command]) -> Result<()> {
        let is_theirs = |command: &&mut Command| {
            command.is_live()
                && command.route == Route::Transaction
                && self.session.settings.is_for_proc_receive(command)
        };
        commands
            .iter_mut()
            .filter(is_theirs)
            .for_each(|command| command.route = Route::ProcReceive);
        if !commands
            .iter()
            .any(|command| command.route == Route::ProcReceive)
        {
            return Ok(());
        }
        if self.request.atomic && !commands.iter().all(Command::is_live) {
            refuse_all(commands, "atomic push failure");
            return Ok(());
        }
        let succeeded = match self.hooks.find_in_directory("proc-receive")? {
            Some(hook) => {
                let call = Call {
                    arguments: &[],
                    input: b"",
                    environment: &self.environment,
                };
                self.before_proc_receive(commands)?;
                self.messages.take_hook_output();
                let outcome = self
                    .hooks
                    .converse(&hook, &call, true, |child| self.talk(child, commands));
                // Our own complaints come after all that the hook has said.
                outcome.is_some_and(|(said, exited_well)| {
                    said.inspect_err(|error| self.messages.error(error))
                        .is_ok_and(|all_accepted| all_accepted && exited_well)
                })
            }
            None => {
                self.messages.error("cannot find hook 'proc-receive'");
                false
            }
        };
        if !succeeded {
            self.note_hook_refusal("proc-receive", None);
            let affected =
                |command: &&mut Command| self.request.atomic || command.route == Route::ProcReceive;
            refuse_all(
                commands
                    .iter_mut()
                    .filter(|command| !command.is_done)
                    .filter(affected),
                "fail to run proc-receive hook",
            );
        }
        if let Some(observer) = &self.session.options.observer {
            let theirs = commands
                .iter()
                .filter(|command| command.route == Route::ProcReceive);
            observer.after_change(
                theirs
                    .flat_map(|command| audit::entries(command, &self.session.refs))
                    .collect(),
            );
        }
        Ok(())
    }

    fn before_proc_receive(&self, commands: &[Command]) -> Result<()> {
        let Some(observer) = &self.session.options.observer else {
            return Ok(());
        };
        let mut refs = Vec::new();
        for command in commands
            .iter()
            .filter(|command| command.route == Route::ProcReceive)
        {
            let name = self.session.refs.full_name(&command.name);
            refs.push(audit::entry(
                &name,
                &command.name,
                &command.old,
                &command.new,
                audit::UNKNOWN,
            ));
        }
        observer.before_change(refs)
    }

    /// Returns whether the hook accepted every command that it reported on.
    fn talk(&self, child: &mut Child, commands: &mut [Command]) -> Result<bool> {
        let broken = |message: &str| Error::Request(message.to_owned());
        let (mut input, output) = child
            .stdin
            .take()
            .zip(child.stdout.take())
            .ok_or_else(|| broken("proc-receive has no pipes"))?;
        let mut output = BufReader::new(output);
        let mut reader = PacketReader::new(&mut output, None);
        let mut send = |mut lines: &mut dyn Iterator<Item = Vec<u8>>| {
            let mut bytes = Vec::new();
            let mut writer = PacketWriter::new(&mut bytes, None);
            (&mut lines)
                .try_for_each(|line| writer.line_without_lf(&[&line]))
                .and_then(|()| writer.flush_packet())?;
            input.write_all(&bytes).map_err(Error::Connection)
        };

        let offered = [
            (self.request.atomic, "atomic"),
            (self.request.push_options.is_some(), "push-options"),
        ];
        let offered: Vec<_> = offered
            .iter()
            .filter(|(is_on, _)| *is_on)
            .map(|(_, name)| *name)
            .collect();
        let greeting = format!(
            "version=1{}{}\n",
            if offered.is_empty() { "" } else { "\0" },
            offered.join(" ")
        );
        let takes_options = send(&mut [greeting.into_bytes()].into_iter())
            .and_then(|()| read_version(&mut reader))
            .map_err(|error| match error {
                Error::Connection(_) => broken("fail to negotiate version with proc-receive hook"),
                other => other,
            })?;

        let theirs = commands
            .iter()
            .filter(|command| command.route == Route::ProcReceive);
        send(&mut theirs.map(|command| {
            hook_line(&command.old, &command.new, &command.name)
                .trim_ascii_end()
                .to_vec()
        }))
        .map_err(|_| broken("fail to write commands to proc-receive hook"))?;
        if let Some(options) = self.request.push_options.as_ref().filter(|_| takes_options) {
            send(&mut options.iter().cloned())
                .map_err(|_| broken("fail to write push-options to proc-receive hook"))?;
        }
        drop(input);
        read_report(&mut reader, commands, self.session.repository.hash())
    }
}

/// Returns whether the hook wants the push options.
fn read_version(reader: &mut PacketReader<'_>) -> Result<bool> {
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

fn read_report(
    reader: &mut PacketReader<'_>,
    commands: &mut [Command],
    hash: packwire_core::HashKind,
) -> Result<bool> {
    let numbers: HashMap<Vec<u8>, usize> = commands
        .iter()
        .map(|command| command.name.clone())
        .zip(0..)
        .collect();
    let mut faults = Vec::new();
    let mut all_accepted = true;
    // The command that `option` lines refer to, and whether they have started its next rewrite.
    let (mut current, mut rewriting): (Option<usize>, _) = (None, false);
    let mut falls_through = Vec::new();
    loop {
        let line = match reader.read() {
            Ok(Packet::Line(line)) => line,
            Ok(Packet::Flush) => break,
            _ => {
                // A hook that dies has its unreported commands refused as a failure of the hook.
                falls_through
                    .into_iter()
                    .for_each(|number: usize| fall_through(&mut commands[number]));
                return Err(Error::Request("proc-receive exited abnormally".into()));
            }
        };
        let Some((word, rest)) = line.split_once_str(" ") else {
            faults.push(format!(
                "proc-receive reported incomplete status line: {}",
                Quoted(line)
            ));
            continue;
        };
        let (subject, detail) = rest
            .split_once_str(" ")
            .map_or((rest, None), |(subject, detail)| (subject, Some(detail)));
        match (word, current, numbers.get(subject)) {
            (b"option", None, _) => faults
                .push("proc-receive reported 'option' without a matching 'ok/ng' directive".into()),
            (b"option", Some(number), _) if subject == b"fall-through" => {
                falls_through.push(number)
            }
            (b"option", Some(number), _) => {
                let rewrites = &mut commands[number].rewrites;
                rewrites.extend((!std::mem::replace(&mut rewriting, true)).then(Rewrite::default));
                rewrites
                    .last_mut()
                    .into_iter()
                    .for_each(|rewrite| take_option(rewrite, subject, detail, hash));
            }
            (b"ok" | b"ng", _, Some(&number)) if commands[number].route == Route::ProcReceive => {
                current = Some(number);
                rewriting = false;
                commands[number].is_done = true;
                if word == b"ng" {
                    commands[number].refuse(&detail.unwrap_or(b"failed").to_str_lossy());
                    all_accepted = false;
                }
            }
            (b"ok" | b"ng", _, known) => {
                current = None;
                faults.push(format!(
                    "proc-receive reported status on {} ref: {}",
                    if known.is_some() {
                        "unexpected"
                    } else {
                        "unknown"
                    },
                    Escaped(subject)
                ));
            }
            _ => faults.push(format!(
                "proc-receive reported bad status {} on ref {}",
                Quoted(word),
                Quoted(subject)
            )),
        }
    }
    faults.dedup();
    for command in commands
        .iter_mut()
        .filter(|command| command.route == Route::ProcReceive && !command.is_done)
    {
        command.refuse("proc-receive failed to report status");
        all_accepted = false;
    }
    falls_through
        .into_iter()
        .for_each(|number| fall_through(&mut commands[number]));
    if faults.is_empty() {
        Ok(all_accepted)
    } else {
        Err(Error::Request(faults.join("\n")))
    }
}

fn fall_through(command: &mut Command) {
    command.route = Route::Transaction;
    command.is_done = false;
}

fn take_option(
    rewrite: &mut Rewrite,
    key: &[u8],
    value: Option<&[u8]>,
    hash: packwire_core::HashKind,
) {
    let id = value.and_then(|hex| ObjectId::from_hex(hash, hex));
    match key {
        b"refname" => rewrite.name = value.map(<[u8]>::to_vec),
        b"old-oid" => rewrite.old = id,
        b"new-oid" => rewrite.new = id,
        b"forced-update" => rewrite.forced = true,
        _ => {}
    }
}
