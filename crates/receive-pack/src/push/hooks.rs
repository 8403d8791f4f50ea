//! The pre-receive, post-receive and post-update hooks, and the audit log's record of any hook's refusal.

use packwire_core::Result;
use packwire_core::hooks::{Call, Hook};
use packwire_core::ingest::Quarantine;
use packwire_core::text::Escaped;
use serde_json::json;

use super::ReceivedPush;
use crate::command::{RefCommand, ReportedUpdate, hook_line};

impl ReceivedPush<'_, '_> {
    /// Runs all of `hooks`, even after one has refused, and returns whether all have accepted.
    /// `subject` is the ref that they are asked about, if there is just one.
    pub(super) fn ask_hooks(
        &self,
        event: &str,
        subject: Option<&[u8]>,
        hooks: &[Hook],
        call: &Call<'_>,
    ) -> bool {
        let mut all_accept = true;
        for hook in hooks {
            // Earlier output is discarded, so that a refusal is logged with this hook's output alone.
            self.messages.take_hook_output();
            if !self.hooks.run(std::slice::from_ref(hook), call) {
                self.note_hook_refusal(event, subject);
                all_accept = false;
            }
        }
        all_accept
    }

    /// Keeps the hook's name and the end of its output for the audit log.
    pub(super) fn note_hook_refusal(&self, event: &str, subject: Option<&[u8]>) {
        let output = self.messages.take_hook_output();
        let mut refusal = json!({ "hook": event, "output": Escaped::whole(output.trim_ascii()) });
        if let Some(name) = subject {
            refusal["ref"] = Escaped(name).to_string().into();
        }
        self.hook_refusals.borrow_mut().push(refusal);
    }

    /// Runs pre-receive, which can read the objects in quarantine.
    pub(super) fn pre_receive_accepts(
        &self,
        quarantine: Option<&Quarantine<'_>>,
        commands: &[RefCommand],
    ) -> Result<bool> {
        let hooks = self.hooks.find("pre-receive")?;
        if hooks.is_empty() {
            return Ok(true);
        }

        let mut environment = self.receive_environment.clone();
        if let Some(quarantine) = quarantine {
            quarantine.expose(&mut environment)?;
        }
        let shown = commands.iter().filter(|command| command.has_plain_name());
        let input: Vec<_> = shown
            .flat_map(|command| hook_line(&command.old, &command.new, &command.name))
            .collect();
        let call = Call {
            arguments: &[],
            input: &input,
            environment: &environment,
        };
        Ok(self.ask_hooks("pre-receive", None, &hooks, &call))
    }

    /// Runs post-receive and post-update. They cannot undo anything, so their status is ignored.
    pub(super) fn run_post_hooks(&mut self, commands: &[RefCommand]) -> Result<()> {
        let done: Vec<_> = commands
            .iter()
            .filter(|command| command.is_live() && !command.did_nothing)
            .collect();
        if done.is_empty() {
            return Ok(());
        }

        // The temporary shallow file has been removed by now.
        let inherited = self.session.repository.environment();
        if inherited.get("GIT_SHALLOW_FILE").is_none() {
            self.environment.remove("GIT_SHALLOW_FILE");
            self.receive_environment.remove("GIT_SHALLOW_FILE");
        }

        let mut input = Vec::new();
        let as_asked = [ReportedUpdate::default()];
        for command in &done {
            let updates = if command.reported_updates.is_empty() {
                &as_asked[..]
            } else {
                &command.reported_updates
            };
            for ReportedUpdate { name, old, new, .. } in updates {
                input.extend(hook_line(
                    &old.unwrap_or(command.old),
                    &new.unwrap_or(command.new),
                    name.as_ref().unwrap_or(&command.name),
                ));
            }
        }
        self.hooks.run(
            &self.hooks.find("post-receive")?,
            &Call {
                arguments: &[],
                input: &input,
                environment: &self.receive_environment,
            },
        );

        let names: Vec<_> = done.iter().map(|command| &command.name[..]).collect();
        self.hooks.run(
            &self.hooks.find("post-update")?,
            &Call {
                arguments: &names,
                input: b"",
                environment: &self.environment,
            },
        );
        Ok(())
    }
}
