//! Updating the refs in transactions, with the reference-transaction hook.
//!
//! An atomic push is one transaction, which is given up if any command fails. Any other push is one
//! transaction for its deletions and one for the rest, in which each command succeeds or fails alone.

use packwire_core::hooks::{Call, Hook};
use packwire_core::refs::{Failure, FailureKind, GENERAL_FAILURE, Transaction, Update};
use packwire_core::text::Quoted;
use packwire_core::{Error, ObjectId, Result};

use super::ReceivedPush;
use super::rules::RuleContext;
use crate::audit;
use crate::command::{Executor, RefCommand, hook_line, refuse_all};

impl ReceivedPush<'_, '_> {
    /// Carries out the commands that have not been refused, and are not left to the proc-receive hook.
    pub(super) fn apply(&self, commands: &mut [RefCommand]) -> Result<()> {
        let context = RuleContext {
            worktrees: self.session.repository.worktrees()?,
            update_hooks: self.hooks.find("update")?,
        };
        let hooks = self.hooks.find("reference-transaction")?;
        if self.request.atomic {
            return self.apply_atomically(commands, &context, &hooks);
        }

        // Deletions go first, since deleting `refs/heads/a` may be what allows `refs/heads/a/b`.
        for deletions in [true, false] {
            let mut chosen = Vec::new();
            let mut updates = Vec::new();
            for command in commands
                .iter_mut()
                .filter(|command| is_for_transaction(command) && command.new.is_zero() == deletions)
            {
                if let Some(update) = self.check_command(command, &context)? {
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
        commands: &mut [RefCommand],
        context: &RuleContext,
        hooks: &[Hook],
    ) -> Result<()> {
        let mut all_pass = commands.iter().all(RefCommand::is_live);
        let mut chosen: Vec<_> = commands
            .iter_mut()
            .filter(|command| is_for_transaction(command))
            .collect();
        let mut updates = Vec::new();
        for command in &mut chosen {
            if !all_pass {
                break;
            }
            match self.check_command(command, context)? {
                Some(update) => updates.push(update),
                None => all_pass = false,
            }
        }

        if all_pass {
            self.transact(&mut chosen, updates, hooks);
        } else {
            refuse_all(chosen, "atomic push failure");
        }
        Ok(())
    }

    /// Runs one transaction, and records its results in `commands`. `updates` has one entry for each
    /// command, in the same order.
    fn transact(&self, commands: &mut [&mut RefCommand], updates: Vec<Update>, hooks: &[Hook]) {
        if updates.is_empty() {
            return;
        }
        let transaction = match self.prepare(commands, updates, hooks) {
            Ok(transaction) => transaction,
            Err(error) => {
                self.messages.error(error.for_peer());
                for command in commands {
                    command.fail(
                        FailureKind::of_error(&error),
                        self.reported_reason(GENERAL_FAILURE),
                    );
                }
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
            if let Some(failure) = &update.failure
                && let Some(kind) = update.failure_kind()
            {
                self.messages.error(self.shown_message(update, failure));
                command.fail(kind, self.reported_reason(failure.reason));
            }
        }
        if let Some(observer) = &self.session.options.observer {
            let refs = commands
                .iter()
                .flat_map(|command| audit::entries(command, &self.session.refs));
            observer.after_change(refs.collect());
        }

        // The hook was told `prepared` for these updates, so it has to learn that they failed.
        let failed_in_commit = updates
            .iter()
            .zip(prepared)
            .filter(|(update, was_prepared)| *was_prepared && update.failure.is_some())
            .map(|(update, _)| update);
        self.tell_hooks("aborted", &self.hook_input(failed_in_commit, hooks), hooks);
        self.tell_hooks("committed", &self.hook_input(live(&updates), hooks), hooks);
    }

    /// The message about a name conflict gives the name of the other ref, which may be hidden. Under
    /// strict wants it is replaced by one that does not.
    fn shown_message(&self, update: &Update, failure: &Failure) -> String {
        let is_conflict = update.failure_kind() == Some(FailureKind::NameConflict);
        if is_conflict && self.session.settings.is_strict {
            return format!(
                "cannot create {}: its name conflicts with another ref's",
                Quoted(&update.name)
            );
        }
        failure.message.clone()
    }

    /// In an atomic push, every failure of the transaction is reported with the same reason.
    fn reported_reason(&self, reason: &'static str) -> &'static str {
        if self.request.atomic {
            "atomic transaction failed"
        } else {
            reason
        }
    }

    /// Locks the refs, and takes every other step that can still refuse the change. If the change is
    /// given up after the hook has refused it, or was told `prepared`, the hook is told `aborted`.
    fn prepare(
        &self,
        commands: &mut [&mut RefCommand],
        updates: Vec<Update>,
        hooks: &[Hook],
    ) -> Result<Transaction<'_>> {
        let input = self.hook_input(live(&updates), hooks);
        if let Err(error) = self.ask_about_phase("preparing", &input, hooks) {
            self.tell_hooks("aborted", &input, hooks);
            return Err(error);
        }

        let transaction = self.session.repository.prepare_updates(updates, "push")?;
        if self.request.atomic {
            for (command, update) in commands.iter_mut().zip(transaction.updates()) {
                if let Some(failure) = &update.failure
                    && let Some(kind) = update.failure_kind()
                {
                    command.fail(kind, self.reported_reason(failure.reason));
                    return Err(Error::Request(self.shown_message(update, failure)));
                }
            }
        }

        let input = self.hook_input(live(transaction.updates()), hooks);
        let ready = self
            .ask_about_phase("prepared", &input, hooks)
            .and_then(|()| self.before_commit(commands, transaction.updates()));
        if let Err(error) = ready {
            // The hook may expect the locks to be released when it is told `aborted`.
            drop(transaction);
            self.tell_hooks("aborted", &input, hooks);
            return Err(error);
        }
        Ok(transaction)
    }

    /// Tells the observer which refs are about to change, and records the shallow commits they need.
    fn before_commit(&self, commands: &[&mut RefCommand], updates: &[Update]) -> Result<()> {
        let locked: Vec<_> = commands
            .iter()
            .zip(updates)
            .filter(|(_, update)| update.failure.is_none())
            .collect();
        if let Some(observer) = &self.session.options.observer
            && !locked.is_empty()
        {
            let entries = locked
                .iter()
                .map(|(command, update)| audit::pending_entry(&update.name, command));
            observer.before_change(entries.collect())?;
        }

        // A commit whose parents are missing must be marked shallow before a ref can reach it.
        let shallow = self
            .completeness
            .shallow_commits_for(locked.iter().map(|(_, update)| update.new));
        if !shallow.is_empty() {
            self.session.repository.add_shallow_commits(&shallow)?;
        }
        Ok(())
    }

    /// The reference-transaction hook's input for `updates`. It is empty if there is no such hook.
    fn hook_input<'u>(&self, updates: impl Iterator<Item = &'u Update>, hooks: &[Hook]) -> Vec<u8> {
        if hooks.is_empty() {
            return Vec::new();
        }
        let zero = ObjectId::zero(self.session.repository.hash());
        updates
            .flat_map(|update| hook_line(&update.old.unwrap_or(zero), &update.new, &update.name))
            .collect()
    }

    /// Runs the hook for a phase in which it can abort the transaction.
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

    /// Runs the hook for a phase in which its exit status is ignored.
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

fn is_for_transaction(command: &RefCommand) -> bool {
    command.is_live() && command.executor == Executor::Transaction
}
