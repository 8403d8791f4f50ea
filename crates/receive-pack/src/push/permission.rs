//! Asking the caller's access rules about each command.
//!
//! The rules must allow both the name that the client sent and, for a symbolic ref, its target.

use std::fmt::Debug;
use std::panic::RefUnwindSafe;

use packwire_core::Result;

use super::ReceivedPush;
use crate::command::RefCommand;

/// What a command does to a ref, as access rules distinguish it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RefChange {
    /// The ref is created.
    Create,
    /// A fast-forward of any ref but a tag.
    Update,
    /// An update that is not a fast-forward, or any update of a tag.
    Force,
    /// The ref is deleted.
    Delete,
}

/// What the person who pushes may do to refs.
pub trait RefRules: Debug + Send + Sync + RefUnwindSafe {
    /// Returns the reason to refuse the change, or `None` to allow it. `name` is without the namespace.
    fn refusal(&self, change: RefChange, name: &[u8]) -> Option<String>;
}

impl ReceivedPush<'_, '_> {
    /// Refuses the commands that the rules do not allow. The client's old id can be trusted here,
    /// since the transaction changes the ref only if that id is right.
    pub(super) fn check_permissions(&self, commands: &mut [RefCommand]) -> Result<()> {
        let Some(rules) = &self.session.options.ref_rules else {
            return Ok(());
        };
        for command in commands.iter_mut().filter(|command| command.is_live()) {
            for name in self.names_changed_by(command)? {
                let change = change_to(&name, command, command.is_fast_forward);
                if let Some(reason) = rules.refusal(change, &name) {
                    command.refuse(&reason);
                }
            }
        }
        Ok(())
    }

    /// Whether the rules treat a fast-forward of `name` differently from a forced update.
    pub(super) fn permission_needs_ancestry(&self, command: &RefCommand, name: &[u8]) -> bool {
        let Some(rules) = &self.session.options.ref_rules else {
            return false;
        };
        let if_fast_forward = rules.refusal(change_to(name, command, true), name);
        let if_forced = rules.refusal(change_to(name, command, false), name);
        if_fast_forward != if_forced
    }

    /// The command's name and, if that is a symbolic ref, its target. Otherwise a client could get
    /// round the rules for a ref by pushing to a symbolic ref that points to it.
    pub(super) fn names_changed_by(&self, command: &RefCommand) -> Result<Vec<Vec<u8>>> {
        let mut names = vec![command.name.clone()];
        let current = self.session.refs.with_hidden().resolve(&command.name)?;
        if let Some(current) = current
            && let Some(target) = current.target
        {
            names.push(target);
        }
        Ok(names)
    }
}

fn change_to(name: &[u8], command: &RefCommand, is_fast_forward: bool) -> RefChange {
    if command.new.is_zero() {
        RefChange::Delete
    } else if command.old.is_zero() {
        RefChange::Create
    } else if is_fast_forward && !name.starts_with(b"refs/tags/") {
        RefChange::Update
    } else {
        RefChange::Force
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_fast_forward_of_a_non_tag_is_an_update() {
        for (name, old, new, is_fast_forward, expected) in [
            ("refs/heads/a", 0, 1, false, RefChange::Create),
            ("refs/heads/a", 1, 2, true, RefChange::Update),
            ("refs/heads/a", 1, 2, false, RefChange::Force),
            ("refs/heads/a", 1, 0, false, RefChange::Delete),
            ("refs/heads/a", 0, 0, false, RefChange::Delete),
            ("refs/tags/a", 0, 1, false, RefChange::Create),
            ("refs/tags/a", 1, 2, true, RefChange::Force),
        ] {
            let command = RefCommand::for_test(old, new, name);
            assert_eq!(
                change_to(name.as_bytes(), &command, is_fast_forward),
                expected,
                "{name} {old} {new}"
            );
        }
    }
}
