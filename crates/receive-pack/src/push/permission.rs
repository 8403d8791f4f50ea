//! Asking the access rules about each command.

use std::fmt::Debug;
use std::panic::RefUnwindSafe;

use packwire_core::history::{self, Commits};
use packwire_core::{Kind, Result};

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
        let Some(rules) = &self.session.options.ref_rules else { return Ok(()) };
        let refs = self.session.refs.with_hidden();
        for command in commands.iter_mut().filter(|command| command.is_live()) {
            // A symbolic ref is no way round the rules of the ref that would change.
            let target = refs.resolve(&command.name)?.and_then(|current| current.target);
            for name in [Some(command.name.clone()), target].into_iter().flatten() {
                let refusal = match (command.old.is_zero(), command.new.is_zero()) {
                    (_, true) => rules.refusal(RefChange::Delete, &name),
                    (true, false) => rules.refusal(RefChange::Create, &name),
                    (false, false) => {
                        match [RefChange::Update, RefChange::Force].map(|change| rules.refusal(change, &name)) {
                            [None, None] => None,
                            [update, _] if !name.starts_with(b"refs/tags/") && self.is_fast_forward(command)? => update,
                            [_, force] => force,
                        }
                    }
                };
                refusal.into_iter().for_each(|reason| command.refuse(&reason));
            }
        }
        Ok(())
    }

    pub(super) fn is_fast_forward(&self, command: &Command) -> Result<bool> {
        let store = self.objects()?;
        let (Some(old), Some(new)) = (store.find(&command.old)?, store.find(&command.new)?) else { return Ok(false) };
        let shallow = [self.session.repository.shallow_commits()?, command.new_shallow.clone()].concat();
        let mut commits = Commits::new(store, shallow);
        let are_commits = commits.reader().kind(old)? == Kind::Commit && commits.reader().kind(new)? == Kind::Commit;
        Ok(are_commits && history::unreachable_from(&mut commits, &[new], &[old])?.is_empty())
    }
}
