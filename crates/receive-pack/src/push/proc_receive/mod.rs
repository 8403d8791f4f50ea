//! The proc-receive hook, which carries out the commands that `receive.procReceiveRefs` selects.
//!
//! It speaks pkt-lines, as githooks(5) describes: both sides give their version, we send the commands
//! and the push options, and the hook reports on each command. A command on which it does not report
//! is refused.

mod response;

use std::io::{BufReader, Write};
use std::process::{Child, ChildStdin};

use packwire_core::hooks::Call;
use packwire_core::wire::{PacketReader, PacketWriter};
use packwire_core::{Error, Result};

use super::ReceivedPush;
use crate::audit;
use crate::command::{Executor, RefCommand, hook_line, refuse_all};

impl ReceivedPush<'_, '_> {
    /// Gives the hook its commands, if there are any, and records its results in them.
    pub(super) fn run_proc_receive(&self, commands: &mut [RefCommand]) -> Result<()> {
        for command in commands.iter_mut() {
            if command.is_live()
                && command.executor == Executor::Transaction
                && self.session.settings.is_for_proc_receive(command)
            {
                command.executor = Executor::ProcReceive;
            }
        }
        if for_hook(commands).next().is_none() {
            return Ok(());
        }
        if self.request.atomic && !commands.iter().all(RefCommand::is_live) {
            refuse_all(commands, "atomic push failure");
            return Ok(());
        }

        if !self.proc_receive_succeeds(commands)? {
            self.note_hook_refusal("proc-receive", None);
            for command in commands.iter_mut() {
                let is_affected = self.request.atomic || command.executor == Executor::ProcReceive;
                if is_affected && !command.is_done {
                    command.refuse("fail to run proc-receive hook");
                }
            }
        }

        if let Some(observer) = &self.session.options.observer {
            let entries =
                for_hook(commands).flat_map(|command| audit::entries(command, &self.session.refs));
            observer.after_change(entries.collect());
        }
        Ok(())
    }

    /// Runs the hook. Returns whether it has accepted all of its commands, and exited with success.
    fn proc_receive_succeeds(&self, commands: &mut [RefCommand]) -> Result<bool> {
        let Some(hook) = self.hooks.find_in_directory("proc-receive")? else {
            self.messages.error("cannot find hook 'proc-receive'");
            return Ok(false);
        };
        if let Some(observer) = &self.session.options.observer {
            let entries = for_hook(commands).map(|command| {
                audit::pending_entry(&self.session.refs.full_name(&command.name), command)
            });
            observer.before_change(entries.collect())?;
        }

        let call = Call {
            arguments: &[],
            input: b"",
            environment: &self.environment,
        };
        self.messages.take_hook_output();
        let outcome = self.hooks.converse(&hook, &call, true, |child| {
            self.talk_to_proc_receive(child, commands)
        });
        match outcome {
            Some((Ok(all_accepted), exited_with_success)) => {
                Ok(all_accepted && exited_with_success)
            }
            Some((Err(error), _)) => {
                // The error is shown only now, so that it follows all of the hook's own output.
                self.messages.error(error);
                Ok(false)
            }
            None => Ok(false),
        }
    }

    /// Speaks the hook's protocol, and returns whether the hook has accepted all of its commands.
    fn talk_to_proc_receive(&self, child: &mut Child, commands: &mut [RefCommand]) -> Result<bool> {
        let broken = |message: &str| Error::Request(message.to_owned());
        let Some((mut input, output)) = child.stdin.take().zip(child.stdout.take()) else {
            return Err(broken("proc-receive has no pipes"));
        };
        let mut output = BufReader::new(output);
        let mut reader = PacketReader::new(&mut output, None);

        let negotiated = send_section(&mut input, [self.proc_receive_version_line()])
            .and_then(|()| response::read_version(&mut reader));
        let takes_options = match negotiated {
            Err(Error::Connection(_)) => {
                return Err(broken("fail to negotiate version with proc-receive hook"));
            }
            other => other?,
        };

        let lines = for_hook(commands).map(|command| {
            hook_line(&command.old, &command.new, &command.name)
                .trim_ascii_end()
                .to_vec()
        });
        send_section(&mut input, lines)
            .map_err(|_| broken("fail to write commands to proc-receive hook"))?;
        if takes_options && let Some(options) = &self.request.push_options {
            send_section(&mut input, options)
                .map_err(|_| broken("fail to write push-options to proc-receive hook"))?;
        }
        drop(input);

        response::read_report(&mut reader, commands, self.session.repository.hash())
    }

    /// Our version, with the capabilities that this push uses.
    fn proc_receive_version_line(&self) -> String {
        let mut capabilities = Vec::new();
        if self.request.atomic {
            capabilities.push("atomic");
        }
        if self.request.push_options.is_some() {
            capabilities.push("push-options");
        }

        if capabilities.is_empty() {
            "version=1\n".to_owned()
        } else {
            format!("version=1\0{}\n", capabilities.join(" "))
        }
    }
}

/// The commands that the hook is to carry out.
fn for_hook(commands: &[RefCommand]) -> impl Iterator<Item = &RefCommand> {
    commands
        .iter()
        .filter(|command| command.executor == Executor::ProcReceive)
}

/// Sends each of `lines` as a pkt-line, and then a flush packet.
fn send_section(
    input: &mut ChildStdin,
    lines: impl IntoIterator<Item = impl AsRef<[u8]>>,
) -> Result<()> {
    let mut bytes = Vec::new();
    let mut writer = PacketWriter::new(&mut bytes, None);
    for line in lines {
        writer.line_without_lf(&[line.as_ref()])?;
    }
    writer.flush_packet()?;
    input.write_all(&bytes).map_err(Error::Connection)
}
