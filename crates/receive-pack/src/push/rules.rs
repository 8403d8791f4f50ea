//! Whether one command may be carried out: the `receive.deny*` settings and the update hook.
//!
//! For a symbolic ref the settings apply to its target, so that it is no way round them.

use packwire_core::hooks::{Call, Hook};
use packwire_core::refs::{self, Update};
use packwire_core::text::{Escaped, Quoted};
use packwire_core::{Kind, ObjectId, Result, Worktree};

use super::ReceivedPush;
use crate::command::RefCommand;
use crate::settings::DenyAction;

const CURRENT_BRANCH_ADVICE: &str = "Moving it would leave the work tree and the index there out of step with HEAD.\n\
    Push to another branch or to a bare repository, or set receive.denyCurrentBranch\n\
    on the server: 'updateInstead' updates the work tree too, 'warn' and 'ignore' do not.";
const DELETE_CURRENT_ADVICE: &str = "Without it, the next clone would check out nothing.\n\
    Point HEAD at another branch first, or set receive.denyDeleteCurrent on the server\n\
    to 'warn' or 'ignore'.";

/// What the checks need for every command. It is looked up once for the whole push.
pub(super) struct RuleContext {
    pub(super) worktrees: Vec<Worktree>,
    pub(super) update_hooks: Vec<Hook>,
}

/// The result of a check that may refuse a command. The error is the reason for the `ng` line.
pub(super) type RuleResult<T> = Result<T, &'static str>;

impl ReceivedPush<'_, '_> {
    /// Returns the update to make for `command`, or refuses the command and returns `None`.
    pub(super) fn check_command(
        &self,
        command: &mut RefCommand,
        context: &RuleContext,
    ) -> Result<Option<Update>> {
        if !has_pushable_name(command) {
            self.refuse_funny_name(command);
            return Ok(None);
        }
        match self.apply_rules(command, context)? {
            Ok(update) => Ok(Some(update)),
            Err(reason) => {
                command.refuse(reason);
                Ok(None)
            }
        }
    }

    fn apply_rules(
        &self,
        command: &mut RefCommand,
        context: &RuleContext,
    ) -> Result<RuleResult<Update>> {
        let refs = &self.session.refs;
        let mut update = Update::new(
            refs.full_name(&command.name),
            Some(command.old),
            command.new,
        );

        // From here on, `name` is the ref that would change.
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

        let full_name = refs.full_name(&name);
        // As in git, a branch that is checked out is protected in every namespace.
        let uses_branch = |worktree: &&Worktree| {
            worktree.branches.contains(&full_name)
                || (worktree.files.is_some() && worktree.branches.contains(&name))
        };
        // A bare repository has a current branch too, but no checkout of it.
        let users = || context.worktrees.iter().filter(uses_branch);
        let checkout = users().find(|worktree| worktree.files.is_some());
        if checkout.is_some()
            && let Err(reason) = self.check_current_branch(&name)
        {
            return Ok(Err(reason));
        }

        let is_absent = current.as_ref().is_some_and(|current| current.id.is_none());
        let checked = if !command.new.is_zero() {
            self.check_new_value(command, &name, &mut update)?
        } else if is_absent && command.old.is_zero() {
            // There is nothing to delete, and so nothing to protect.
            Ok(())
        } else {
            let is_current = users().next().is_some();
            self.check_deletion(&name, is_current)
        };
        if let Err(reason) = checked {
            return Ok(Err(reason));
        }

        if !self.update_hooks_accept(command, &context.update_hooks) {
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
            // The client cannot know the value of a corrupt ref, so its old id is not compared.
            self.messages.warning("allowing deletion of corrupt ref");
            update.old = None;
        }

        // A checkout cannot be undone, so the work tree is left alone if the update is bound to fail.
        let is_stale = found != command.old;
        if let Some(worktree) = checkout
            && self.session.settings.current_branch == DenyAction::UpdateInstead
            && !is_stale
            && let Err(reason) = self.update_worktree(worktree, &command.new)?
        {
            return Ok(Err(reason));
        }
        Ok(Ok(update))
    }

    fn update_hooks_accept(&self, command: &RefCommand, hooks: &[Hook]) -> bool {
        let old = command.old.hex();
        let new = command.new.hex();
        let call = Call {
            arguments: &[&command.name, old.as_ref(), new.as_ref()],
            input: b"",
            environment: &self.environment,
        };
        let accepted = self.ask_hooks("update", Some(&command.name), hooks, &call);
        if !accepted {
            self.messages.error(format_args!(
                "hook declined to update {}",
                Escaped(&command.name)
            ));
        }
        accepted
    }

    /// Applies `receive.denyCurrentBranch` to a branch that is checked out.
    fn check_current_branch(&self, name: &[u8]) -> RuleResult<()> {
        match self.session.settings.current_branch {
            DenyAction::Ignore | DenyAction::UpdateInstead => {}
            DenyAction::Warn => self.messages.warning("updating the current branch"),
            denial @ (DenyAction::Refuse | DenyAction::Unset) => {
                self.messages.error(format_args!(
                    "refusing to update checked out branch: {}",
                    Escaped(name)
                ));
                if denial == DenyAction::Unset {
                    self.messages.error(CURRENT_BRANCH_ADVICE);
                }
                return Err("branch is currently checked out");
            }
        }
        Ok(())
    }

    /// Applies `receive.denyDeletes` and `receive.denyDeleteCurrent`.
    fn check_deletion(&self, name: &[u8], is_current: bool) -> RuleResult<()> {
        if self.session.settings.deny_deletes && name.starts_with(b"refs/heads/") {
            self.messages
                .error(format_args!("denying ref deletion for {}", Escaped(name)));
            return Err("deletion prohibited");
        }
        if !is_current {
            return Ok(());
        }

        match self.session.settings.delete_current {
            DenyAction::Ignore => {}
            DenyAction::Warn => self.messages.warning("deleting the current branch"),
            denial => {
                if denial == DenyAction::Unset {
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

    /// Checks that the new object exists and suits the ref, and applies `receive.denyNonFastForwards`.
    /// For a tag it also sets the peeled value of `update`.
    fn check_new_value(
        &self,
        command: &RefCommand,
        name: &[u8],
        update: &mut Update,
    ) -> Result<RuleResult<()>> {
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

/// Whether the name is valid and under `refs/`. A one-level name such as `refs/foo` cannot be created
/// or updated, but it can be deleted.
fn has_pushable_name(command: &RefCommand) -> bool {
    let Some(rest) = command.name.strip_prefix(b"refs/") else {
        return false;
    };
    refs::is_valid_name(&command.name) && (rest.contains(&b'/') || command.new.is_zero())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_one_level_name_can_only_be_deleted() {
        for (name, may_update, may_delete) in [
            ("refs/heads/a", true, true),
            ("refs/foo", false, true),
            ("HEAD", false, false),
            ("heads/a/b", false, false),
            ("refs/heads/a..b", false, false),
        ] {
            assert_eq!(
                has_pushable_name(&RefCommand::for_test(1, 2, name)),
                may_update,
                "{name}"
            );
            assert_eq!(
                has_pushable_name(&RefCommand::for_test(1, 0, name)),
                may_delete,
                "{name}"
            );
        }
    }
}
