//! The hooks that see a push as a whole.

use packwire_core::Result;
use packwire_core::hooks::Call;
use packwire_core::ingest::Quarantine;

use super::Push;
use crate::command::{Command, Rewrite, hook_line};

impl Push<'_, '_> {
    pub(super) fn pre_receive_accepts(
        &self,
        quarantine: Option<&Quarantine<'_>>,
        commands: &[Command],
    ) -> Result<bool> {
        let hooks = self.hooks.find("pre-receive")?;
        if hooks.is_empty() {
            return Ok(true);
        }
        let mut environment = self.receive_environment.clone();
        quarantine.map_or(Ok(()), |quarantine| quarantine.expose(&mut environment))?;
        let shown = commands.iter().filter(|command| command.has_plain_name());
        let input: Vec<_> = shown.flat_map(|command| hook_line(&command.old, &command.new, &command.name)).collect();
        Ok(self.hooks.run(&hooks, &Call { arguments: &[], input: &input, environment: &environment }))
    }

    /// Runs post-receive and post-update. They cannot undo anything, so their status is ignored.
    pub(super) fn announce(&mut self, commands: &[Command]) -> Result<()> {
        let done: Vec<_> = commands.iter().filter(|command| command.is_live() && !command.did_nothing).collect();
        if done.is_empty() {
            return Ok(());
        }
        if self.session.repository.environment().get("GIT_SHALLOW_FILE").is_none() {
            self.environment.remove("GIT_SHALLOW_FILE");
            self.receive_environment.remove("GIT_SHALLOW_FILE");
        }
        let (mut input, as_asked) = (Vec::new(), [Rewrite::default()]);
        for command in &done {
            for Rewrite { name, old, new, .. } in
                if command.rewrites.is_empty() { &as_asked[..] } else { &command.rewrites }
            {
                input.extend(hook_line(
                    &old.unwrap_or(command.old),
                    &new.unwrap_or(command.new),
                    name.as_ref().unwrap_or(&command.name),
                ));
            }
        }
        self.hooks.run(
            &self.hooks.find("post-receive")?,
            &Call { arguments: &[], input: &input, environment: &self.receive_environment },
        );
        let names: Vec<_> = done.iter().map(|command| &command.name[..]).collect();
        self.hooks.run(
            &self.hooks.find("post-update")?,
            &Call { arguments: &names, input: b"", environment: &self.environment },
        );
        Ok(())
    }
}
