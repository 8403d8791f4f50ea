//! Moving the refs, with the reference-transaction hook.

use packwire_core::hooks::{Call, Hook};
use packwire_core::refs::{GENERAL_FAILURE, Transaction, Update};
use packwire_core::{Error, ObjectId, Result};

use super::Push;
use super::rules::Surroundings;
use crate::audit;
use crate::command::{Command, Route, hook_line, refuse_all};

impl Push<'_, '_> {
    pub(super) fn apply(&self, commands: &mut [Command]) -> Result<()> {
        let surroundings = Surroundings {
            worktrees: self.session.repository.worktrees()?,
            update_hooks: self.hooks.find("update")?,
        };
        let hooks = self.hooks.find("reference-transaction")?;
        if self.request.atomic {
            return self.apply_atomically(commands, &surroundings, &hooks);
        }
        // Deletions go first, since they may make room for a new name.
        for deletions in [true, false] {
            let mut chosen = Vec::new();
            let mut updates = Vec::new();
            for command in commands
                .iter_mut()
                .filter(|command| is_ours(command) && command.new.is_zero() == deletions)
            {
                if let Some(update) = self.judge(command, &surroundings)? {
                    chosen.push(command);
                    updates.push(update);
                }
            }
            self.transact(&mut chosen, updates, &hooks);
        }
        Ok(())
    }

    fn apply_atomically(
        &self,
        commands: &mut [Command],
        surroundings: &Surroundings,
        hooks: &[Hook],
    ) -> Result<()> {
        let mut all_pass = commands.iter().all(Command::is_live);
        let mut chosen: Vec<_> = commands
            .iter_mut()
            .filter(|command| is_ours(command))
            .collect();
        let mut updates = Vec::new();
        for command in &mut chosen {
            if all_pass {
                updates.extend(self.judge(command, surroundings)?);
                all_pass = command.is_live();
            }
        }
        if all_pass {
            self.transact(&mut chosen, updates, hooks);
        } else {
            refuse_all(chosen, "atomic push failure");
        }
        Ok(())
    }

    /// `updates` has one entry for each of `commands`.
    fn transact(&self, commands: &mut [&mut Command], updates: Vec<Update>, hooks: &[Hook]) {
        let general = if self.request.atomic {
            "atomic transaction failed"
        } else {
            GENERAL_FAILURE
        };
        if updates.is_empty() {
            return;
        }
        let transaction = match self.prepare(commands, updates, hooks) {
            Ok(transaction) => transaction,
            Err(error) => {
                self.messages.error(error.for_peer());
                commands
                    .iter_mut()
                    .for_each(|command| command.refuse(general));
                return;
            }
        };
        let prepared: Vec<bool> = transaction
            .updates()
            .iter()
            .map(|update| update.failure.is_none())
            .collect();
        let updates = transaction.commit();
        for (command, update) in commands.iter_mut().zip(&updates) {
            command.is_done = update.failure.is_none();
            command.stored_name = Some(update.name.clone());
            if let Some(failure) = &update.failure {
                self.messages.error(&failure.message);
                command.refuse(if self.request.atomic {
                    general
                } else {
                    failure.reason
                });
            }
        }
        if let Some(observer) = &self.session.options.observer {
            let refs = commands
                .iter()
                .flat_map(|command| audit::entries(command, &self.session.refs));
            observer.after_change(refs.collect());
        }
        let failed_late = updates
            .iter()
            .zip(prepared)
            .filter(|(update, was_prepared)| *was_prepared && update.failure.is_some());
        self.tell_hooks(
            "aborted",
            &self.hook_input(failed_late.map(|(update, _)| update), hooks),
            hooks,
        );
        self.tell_hooks("committed", &self.hook_input(live(&updates), hooks), hooks);
    }

    /// Locks the refs, and does all else that can refuse the change. Once the hook has refused, or
    /// has heard `prepared`, it is told `aborted` if the change is given up.
    fn prepare(
        &self,
        commands: &[&mut Command],
        updates: Vec<Update>,
        hooks: &[Hook],
    ) -> Result<Transaction<'_>> {
        let input = self.hook_input(live(&updates), hooks);
        if let Err(error) = self.ask_about_phase("preparing", &input, hooks) {
            self.tell_hooks("aborted", &input, hooks);
            return Err(error);
        }
        let transaction = self.session.repository.prepare_updates(updates, "push")?;
        if self.request.atomic
            && let Some(failure) = transaction
                .updates()
                .iter()
                .find_map(|update| update.failure.as_ref())
        {
            return Err(Error::Request(failure.message.clone()));
        }
        let input = self.hook_input(live(transaction.updates()), hooks);
        let ready = self
            .ask_about_phase("prepared", &input, hooks)
            .and_then(|()| self.before_commit(commands, transaction.updates()));
        if let Err(error) = ready {
            // The hook may count on the locks being free by then.
            drop(transaction);
            self.tell_hooks("aborted", &input, hooks);
            return Err(error);
        }
        Ok(transaction)
    }

    fn before_commit(&self, commands: &[&mut Command], updates: &[Update]) -> Result<()> {
        let locked: Vec<_> = commands
            .iter()
            .zip(updates)
            .filter(|(_, update)| update.failure.is_none())
            .collect();
        if let Some(observer) = &self.session.options.observer
            && !locked.is_empty()
        {
            let entry = |(command, update): &(&&mut Command, &Update)| {
                audit::entry(
                    &update.name,
                    &command.name,
                    &command.old,
                    &command.new,
                    audit::UNKNOWN,
                )
            };
            observer.before_change(locked.iter().map(entry).collect())?;
        }
        // A ref must never reach a commit whose parents are missing before that commit is marked shallow.
        let shallow = self
            .completeness
            .cuts_for(locked.iter().map(|(_, update)| update.new));
        if shallow.is_empty() {
            Ok(())
        } else {
            self.session.repository.add_shallow_commits(&shallow)
        }
    }

    /// Empty if there is no hook to read it.
    fn hook_input<'u>(&self, updates: impl Iterator<Item = &'u Update>, hooks: &[Hook]) -> Vec<u8> {
        if hooks.is_empty() {
            return Vec::new();
        }
        let zero = ObjectId::zero(self.session.repository.hash());
        updates
            .flat_map(|update| hook_line(&update.old.unwrap_or(zero), &update.new, &update.name))
            .collect()
    }

    fn ask_about_phase(&self, phase: &str, input: &[u8], hooks: &[Hook]) -> Result<()> {
        let call = Call {
            arguments: &[phase.as_bytes()],
            input,
            environment: &self.environment,
        };
        if input.is_empty() || self.ask_hooks("reference-transaction", None, hooks, &call) {
            return Ok(());
        }
        Err(Error::Request(format!(
            "in '{phase}' phase, update aborted by the reference-transaction hook"
        )))
    }

    /// For the phases in which the hook's exit status is ignored.
    fn tell_hooks(&self, phase: &str, input: &[u8], hooks: &[Hook]) {
        if !input.is_empty() {
            self.hooks.run(
                hooks,
                &Call {
                    arguments: &[phase.as_bytes()],
                    input,
                    environment: &self.environment,
                },
            );
        }
    }
}

fn live(updates: &[Update]) -> impl Iterator<Item = &Update> {
    updates.iter().filter(|update| update.failure.is_none())
}

fn is_ours(command: &Command) -> bool {
    command.is_live() && command.route == Route::Transaction
}
