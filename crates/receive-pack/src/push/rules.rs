//! Whether one command may be carried out: the `receive.deny*` settings and the update hook.

use packwire_core::hooks::{Call, Hook};
use packwire_core::refs::{self, Update};
use packwire_core::text::{Escaped, Quoted};
use packwire_core::{Kind, ObjectId, Result, Worktree};

use super::Push;
use crate::command::Command;
use crate::settings::Denial;

const CURRENT_BRANCH_ADVICE: &str = "Moving it would leave the work tree and the index there out of step with HEAD.\n\
    Push to another branch or to a bare repository, or set receive.denyCurrentBranch\n\
    on the server: 'updateInstead' updates the work tree too, 'warn' and 'ignore' do not.";
const DELETE_CURRENT_ADVICE: &str = "Without it, the next clone would check out nothing.\n\
    Point HEAD at another branch first, or set receive.denyDeleteCurrent on the server\n\
    to 'warn' or 'ignore'.";

/// What is the same for all commands.
pub(super) struct Surroundings {
    pub(super) worktrees: Vec<Worktree>,
    pub(super) update_hooks: Vec<Hook>,
}

/// The reason for the `ng` line.
type Verdict<T> = Result<T, &'static str>;

impl Push<'_, '_> {
    /// Returns the change to make, or refuses the command.
    pub(super) fn judge(
        &self,
        command: &mut Command,
        surroundings: &Surroundings,
    ) -> Result<Option<Update>> {
        let levels = command.name.iter().filter(|&&byte| byte == b'/').count();
        // A name such as `refs/foo` cannot be made, but one that exists can be removed.
        if !command.name.starts_with(b"refs/")
            || !refs::is_valid_name(&command.name)
            || (levels < 2 && !command.new.is_zero())
        {
            self.refuse_funny_name(command);
            return Ok(None);
        }
        Ok(self
            .apply_rules(command, surroundings)?
            .inspect_err(|reason| command.refuse(reason))
            .ok())
    }

    fn apply_rules(
        &self,
        command: &mut Command,
        surroundings: &Surroundings,
    ) -> Result<Verdict<Update>> {
        let refs = &self.session.refs;
        let mut update = Update::new(
            refs.full_name(&command.name),
            Some(command.old),
            command.new,
        );
        // The rules apply to the ref that would change, so a symbolic ref is no way round them.
        let current = refs.with_hidden().resolve(&command.name)?;
        let name = current
            .as_ref()
            .and_then(|current| current.target.clone())
            .unwrap_or_else(|| command.name.clone());
        if current
            .as_ref()
            .is_some_and(|current| current.leaves_namespace)
        {
            self.messages.error(format_args!(
                "refusing update to broken symref {}",
                Quoted(&command.name)
            ));
            return Ok(Err("broken symref"));
        }
        if refs.is_hidden(&name) {
            return Ok(Err("deny updating a hidden ref"));
        }
        let is_absent = current.as_ref().is_some_and(|current| current.id.is_none());
        let full_name = refs.full_name(&name);
        // As in git, a work tree's branch is protected in every namespace.
        let holds = |worktree: &&Worktree| {
            worktree.branches.contains(&full_name)
                || (worktree.files.is_some() && worktree.branches.contains(&name))
        };
        let holders = || surroundings.worktrees.iter().filter(holds);
        let checkout = holders().find(|worktree| worktree.files.is_some());

        let verdict = self
            .check_current_branch(&name, checkout.is_some())
            .and_then(|()| match command.new.is_zero() {
                true if is_absent && command.old.is_zero() => Ok(()),
                true => self.check_deletion(&name, holders().next().is_some()),
                false => Ok(()),
            });
        if let Err(reason) = if verdict.is_ok() && !command.new.is_zero() {
            self.check_new_value(command, &name, &mut update)?
        } else {
            verdict
        } {
            return Ok(Err(reason));
        }

        let old = command.old.hex();
        let new = command.new.hex();
        let call = Call {
            arguments: &[&command.name, old.as_ref(), new.as_ref()],
            input: b"",
            environment: &self.environment,
        };
        if !self.ask_hooks(
            "update",
            Some(&command.name),
            &surroundings.update_hooks,
            &call,
        ) {
            self.messages.error(format_args!(
                "hook declined to update {}",
                Escaped(&command.name)
            ));
            return Ok(Err("hook declined"));
        }

        let found = current
            .and_then(|current| current.id)
            .unwrap_or(ObjectId::zero(self.session.repository.hash()));
        if command.new.is_zero() && is_absent && self.find_known(&command.old)?.is_none() {
            self.messages.warning("deleting a non-existent ref");
            command.did_nothing = true;
            update.old = Some(found);
        } else if command.new.is_zero() && !is_absent && self.objects()?.find(&found)?.is_none() {
            // The client cannot know what a damaged ref holds.
            self.messages.warning("allowing deletion of corrupt ref");
            update.old = None;
        }
        // The work tree cannot be put back, so it is left alone if the update is bound to fail.
        let is_stale = found != command.old;
        if let Some(worktree) = checkout
            .filter(|_| self.session.settings.current_branch == Denial::UpdateInstead && !is_stale)
        {
            return Ok(self
                .update_worktree(worktree, &command.new)?
                .map(|()| update));
        }
        Ok(Ok(update))
    }

    fn check_current_branch(&self, name: &[u8], is_checked_out: bool) -> Verdict<()> {
        match self.session.settings.current_branch {
            _ if !is_checked_out => {}
            Denial::Ignore | Denial::UpdateInstead => {}
            Denial::Warn => self.messages.warning("updating the current branch"),
            denial @ (Denial::Refuse | Denial::Unset) => {
                self.messages.error(format_args!(
                    "refusing to update checked out branch: {}",
                    Escaped(name)
                ));
                if denial == Denial::Unset {
                    self.messages.error(CURRENT_BRANCH_ADVICE);
                }
                return Err("branch is currently checked out");
            }
        }
        Ok(())
    }

    fn check_deletion(&self, name: &[u8], is_current: bool) -> Verdict<()> {
        if self.session.settings.deny_deletes && name.starts_with(b"refs/heads/") {
            self.messages
                .error(format_args!("denying ref deletion for {}", Escaped(name)));
            return Err("deletion prohibited");
        }
        match self.session.settings.delete_current {
            _ if !is_current => {}
            Denial::Ignore => {}
            Denial::Warn => self.messages.warning("deleting the current branch"),
            denial => {
                if denial == Denial::Unset {
                    self.messages.error(DELETE_CURRENT_ADVICE);
                }
                self.messages.error(format_args!(
                    "refusing to delete the current branch: {}",
                    Escaped(name)
                ));
                return Err("deletion of the current branch prohibited");
            }
        }
        Ok(())
    }

    fn check_new_value(
        &self,
        command: &Command,
        name: &[u8],
        update: &mut Update,
    ) -> Result<Verdict<()>> {
        let store = self.objects()?;
        let Some(new) = store.find(&command.new)? else {
            self.messages
                .error(format_args!("the pack should have held {}", command.new));
            return Ok(Err("bad pack"));
        };
        let mut reader = store.reader();
        let kind = reader.kind(new)?;
        if kind == Kind::Tag {
            update.peeled = reader.peel_id(&command.new).ok().flatten();
        }
        if !name.starts_with(b"refs/heads/") {
            return Ok(Ok(()));
        }
        if kind != Kind::Commit {
            self.messages.error(format_args!(
                "trying to write non-commit object {} to branch {}",
                command.new,
                Quoted(name)
            ));
            return Ok(Err("invalid new value provided"));
        }
        if self.session.settings.deny_non_fast_forwards
            && !command.old.is_zero()
            && !command.is_fast_forward
        {
            self.messages.error(format_args!(
                "denying non-fast-forward {} (you should pull first)",
                Escaped(name)
            ));
            return Ok(Err("non-fast-forward"));
        }
        Ok(Ok(()))
    }
}
