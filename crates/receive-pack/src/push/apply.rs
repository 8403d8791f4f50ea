//! Moving the refs, with the reference-transaction hook.

use packwire_core::hooks::{Call, Hook};
use packwire_core::refs::{GENERAL_FAILURE, Update};
use packwire_core::{Error, ObjectId, Result};

use super::Push;
use super::rules::Surroundings;
use crate::command::{Command, Route, hook_line, refuse_all};

impl Push<'_, '_> {
    pub(super) fn apply(&self, commands: &mut [Command]) -> Result<()> {
        let surroundings =
            Surroundings { worktrees: self.session.repository.worktrees()?, update_hooks: self.hooks.find("update")? };
        let hooks = self.hooks.find("reference-transaction")?;
        if self.request.atomic {
            return self.apply_atomically(commands, &surroundings, &hooks);
        }
        // Deletions go first, since they may make room for a new name.
        for deletions in [true, false] {
            let (mut chosen, mut updates) = (Vec::new(), Vec::new());
            for command in commands.iter_mut().filter(|command| is_ours(command) && command.new.is_zero() == deletions)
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

    fn apply_atomically(&self, commands: &mut [Command], surroundings: &Surroundings, hooks: &[Hook]) -> Result<()> {
        let mut all_pass = commands.iter().all(Command::is_live);
        let mut chosen: Vec<_> = commands.iter_mut().filter(|command| is_ours(command)).collect();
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
        let general = if self.request.atomic { "atomic transaction failed" } else { GENERAL_FAILURE };
        let new_shallow: Vec<_> = commands.iter().map(|command| &command.new_shallow[..]).collect();
        match self.run_transaction(updates, &new_shallow, hooks) {
            Ok(updates) => {
                for (command, update) in commands.iter_mut().zip(updates) {
                    command.is_done = update.failure.is_none();
                    if let Some(failure) = update.failure {
                        self.messages.error(failure.message);
                        command.refuse(if self.request.atomic { general } else { failure.reason });
                    }
                }
            }
            Err(error) => {
                self.messages.error(error.for_peer());
                commands.iter_mut().for_each(|command| command.refuse(general));
            }
        }
    }

    fn run_transaction(
        &self,
        updates: Vec<Update>,
        new_shallow: &[&[ObjectId]],
        hooks: &[Hook],
    ) -> Result<Vec<Update>> {
        let repository = self.session.repository;
        let tell = |state: &str, updates: &[Update]| {
            let live = updates.iter().filter(|update| update.failure.is_none() && !hooks.is_empty());
            let zero = ObjectId::zero(repository.hash());
            let input: Vec<_> =
                live.flat_map(|update| hook_line(&update.old.unwrap_or(zero), &update.new, &update.name)).collect();
            let accepted = input.is_empty()
                || self.hooks.run(
                    hooks,
                    &Call { arguments: &[state.as_bytes()], input: &input, environment: &self.environment },
                );
            accepted.then_some(()).ok_or_else(|| {
                Error::Request(format!("in '{state}' phase, update aborted by the reference-transaction hook"))
            })
        };
        if updates.is_empty() {
            return Ok(updates);
        }
        tell("preparing", &updates)?;
        let transaction = repository.prepare_updates(updates, "push")?;
        if let Some(failure) =
            transaction.updates().iter().find_map(|update| update.failure.as_ref()).filter(|_| self.request.atomic)
        {
            return Err(Error::Request(failure.message.clone()));
        }
        tell("prepared", transaction.updates())?;

        // A ref must never reach a commit whose missing parents are not yet excused.
        let live = transaction.updates().iter().zip(new_shallow).filter(|(update, _)| update.failure.is_none());
        let cuts: Vec<_> = live.flat_map(|(_, cuts)| *cuts).copied().collect();
        if let Err(error) = if cuts.is_empty() { Ok(()) } else { repository.add_shallow_commits(&cuts) } {
            let prepared = transaction.updates().to_vec();
            drop(transaction);
            let _ = tell("aborted", &prepared);
            return Err(error);
        }
        let updates = transaction.commit();
        let _ = tell("committed", &updates);
        Ok(updates)
    }
}

fn is_ours(command: &Command) -> bool {
    command.is_live() && command.route == Route::Transaction
}
