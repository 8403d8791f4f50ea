//! Asking the access rules about each command.

use std::fmt::Debug;
use std::panic::RefUnwindSafe;

use packwire_core::Result;

use super::Push;
use crate::command::Command;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RefChange {
    Create,
    /// A fast-forward.
    Update,
    /// Any other move, and any move of a tag.
    Force,
    Delete,
}

/// What the person who pushes may do to refs.
pub trait RefRules: Debug + Send + Sync + RefUnwindSafe {
    /// Why the change is refused, if it is. `name` is without the namespace.
    fn refusal(&self, change: RefChange, name: &[u8]) -> Option<String>;
}

impl Push<'_, '_> {
    /// The old id can be taken at the client's word, since the ref moves only if it is right.
    pub(super) fn check_permissions(&self, commands: &mut [Command]) -> Result<()> {
        let Some(rules) = &self.session.options.ref_rules else {
            return Ok(());
        };
        for command in commands.iter_mut().filter(|command| command.is_live()) {
            for name in self.names_changed_by(command)? {
                if let Some(reason) =
                    rules.refusal(change_to(&name, command, command.is_fast_forward), &name)
                {
                    command.refuse(&reason);
                }
            }
        }
        Ok(())
    }

    /// Whether the rules would answer a fast-forward of `name` otherwise than a forced move.
    pub(super) fn permission_needs_ancestry(&self, command: &Command, name: &[u8]) -> bool {
        let Some(rules) = &self.session.options.ref_rules else {
            return false;
        };
        rules.refusal(change_to(name, command, true), name)
            != rules.refusal(change_to(name, command, false), name)
    }

    /// A symbolic ref is no way round the rules of the ref that would change.
    pub(super) fn names_changed_by(&self, command: &Command) -> Result<Vec<Vec<u8>>> {
        let mut names = vec![command.name.clone()];
        names.extend(
            self.session
                .refs
                .with_hidden()
                .resolve(&command.name)?
                .and_then(|current| current.target),
        );
        Ok(names)
    }
}

fn change_to(name: &[u8], command: &Command, is_fast_forward: bool) -> RefChange {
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
