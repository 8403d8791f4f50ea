//! Which commands are fast-forwards. They are all judged at once, so that they share one walk.

use packwire_core::history::{self, AncestryQuestion, Commits};
use packwire_core::store::ObjectNumber;
use packwire_core::{Kind, ObjectId, Result};

use super::ReceivedPush;
use crate::command::RefCommand;

impl ReceivedPush<'_, '_> {
    /// Sets `is_fast_forward` where a rule depends on it. Any other command counts as forced, so a
    /// command that is skipped here cannot be let through by mistake.
    pub(super) fn mark_fast_forwards(&self, commands: &mut [RefCommand]) -> Result<()> {
        if !self.session.settings.deny_non_fast_forwards && self.session.options.ref_rules.is_none()
        {
            return Ok(());
        }

        let mut moves = Vec::new();
        for command in commands {
            if self.needs_ancestry(command)? {
                moves.push(command);
            }
        }
        if moves.is_empty() {
            return Ok(());
        }

        let new_shallow = self
            .completeness
            .shallow_commits_for(moves.iter().map(|command| command.new));
        let mut commits = Commits::new(
            self.objects()?,
            [self.known_shallow_commits()?, new_shallow].concat(),
        );

        let mut asked = Vec::new();
        let mut questions = Vec::new();
        for command in moves {
            if let Some(old) = self.known_commit(&mut commits, &command.old)?
                && let Some(new) = self.known_commit(&mut commits, &command.new)?
            {
                asked.push(command);
                questions.push(AncestryQuestion::new(vec![new], old));
            }
        }

        let answers = history::are_ancestors(&mut commits, &questions)?;
        for (command, is_ancestor) in asked.into_iter().zip(answers) {
            command.is_fast_forward = is_ancestor;
        }
        Ok(())
    }

    /// Whether any rule treats a fast-forward by `command` differently from a forced update.
    fn needs_ancestry(&self, command: &RefCommand) -> Result<bool> {
        if !command.is_live() || command.old.is_zero() || command.new.is_zero() {
            return Ok(false);
        }
        let is_guarded = |name: &[u8]| {
            self.session.settings.deny_non_fast_forwards && name.starts_with(b"refs/heads/")
        };
        let names = self.names_changed_by(command)?;
        Ok(names
            .iter()
            .any(|name| is_guarded(name) || self.permission_needs_ancestry(command, name)))
    }

    /// Finds `id` if it is a commit that the client may know of. An object whose type cannot be read
    /// counts as no commit, so that it affects only its own command.
    fn known_commit(
        &self,
        commits: &mut Commits<'_>,
        id: &ObjectId,
    ) -> Result<Option<ObjectNumber>> {
        let found = self.find_known(id)?;
        Ok(found.filter(|&object| matches!(commits.reader().kind(object), Ok(Kind::Commit))))
    }
}
