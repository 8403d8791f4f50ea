//! The checks that come before any hook: push options, names, hidden refs, the number of refs,
//! connectivity and permissions.

use packwire_core::ingest::{Completeness, Connectivity};
use packwire_core::protocol::alternate_tips;
use packwire_core::text::Quoted;
use packwire_core::{Error, ObjectId, Result};

use super::ReceivedPush;
use crate::command::{RefCommand, refuse_all};
use crate::messages::tell_operator;

impl ReceivedPush<'_, '_> {
    /// Refuses the commands that fail a check. An error means that a check could not be made.
    pub(super) fn verify(&mut self, commands: &mut [RefCommand]) -> Result<()> {
        let push_options = self.request.push_options.as_deref().unwrap_or_default();
        if let Some(certificate) = &self.request.certificate
            && !certificate.covers(push_options)
        {
            refuse_all(&mut *commands, "inconsistent push options");
        }

        for command in commands.iter_mut() {
            if !command.has_plain_name() {
                self.refuse_funny_name(command);
            } else if self.session.refs.is_hidden(&command.name) {
                command.refuse(if command.new.is_zero() {
                    "deny deleting a hidden ref"
                } else {
                    "deny updating a hidden ref"
                });
            }
        }

        if let Some(limit) = self.session.settings.max_refs
            && let Some(first_over) = commands.get(limit as usize)
        {
            let count = commands.len();
            let name = Quoted(&first_over.name);
            self.messages.error(format_args!(
                "this push has {count} refs, but packwire.maxRefsPerPush is {limit}: {name} is one too many"
            ));
            refuse_all(&mut *commands, "too many refs in one push");
        }

        // Strict wants rely on the connectivity check, so it cannot be skipped under them.
        if !self.session.options.skip_connectivity_check || self.reachable.is_some() {
            self.completeness = self.check_connectivity(commands)?;
        }
        self.mark_fast_forwards(commands)?;
        self.check_permissions(commands)?;
        if self.session.settings.shallow_update {
            self.show_shallow_commits_to_hooks(commands)?;
        }
        Ok(())
    }

    /// Gives the hooks a temporary shallow file with the push's new shallow commits, so that a hook
    /// that walks the new history knows where it ends.
    fn show_shallow_commits_to_hooks(&mut self, commands: &[RefCommand]) -> Result<()> {
        // Refused commands count too, because pre-receive is told of them.
        let shallow = self
            .completeness
            .shallow_commits_for(commands.iter().map(|command| command.new));
        if !shallow.is_empty() {
            let file = self.session.repository.trial_shallow_file(&shallow)?;
            self.environment.set("GIT_SHALLOW_FILE", file.path());
            self.receive_environment
                .set("GIT_SHALLOW_FILE", file.path());
            self.temporaries.push(file);
        }
        Ok(())
    }

    pub(super) fn refuse_funny_name(&self, command: &mut RefCommand) {
        self.messages.error(format_args!(
            "refusing to update funny ref {} remotely",
            Quoted(&command.name)
        ));
        command.refuse("funny refname");
    }

    /// Refuses each command whose new value does not have its complete history here.
    fn check_connectivity(&self, commands: &mut [RefCommand]) -> Result<Completeness> {
        let Some(received) = &self.received else {
            return Ok(Completeness::default());
        };
        let repository = self.session.repository;
        let pending: Vec<_> = commands
            .iter_mut()
            .filter(|command| command.is_live() && !command.new.is_zero())
            .collect();
        let tips: Vec<ObjectId> = pending.iter().map(|command| command.new).collect();

        // The refs' current values are complete, and are likely to be near the new ones. They are read
        // from the refs, since the client's old ids prove nothing.
        let mut near = Vec::new();
        for command in pending.iter().filter(|command| !command.old.is_zero()) {
            if let Some(current) = self.session.refs.resolve(&command.name)?
                && let Some(id) = current.id
            {
                near.push(id);
            }
        }

        let connectivity = match &self.reachable {
            Some(reachable) => Connectivity::within(repository, received, reachable)?,
            None => Connectivity::new(repository, received, &tips, &near, || {
                alternate_tips(repository)
            })?,
        };
        let completeness = connectivity.check_each(&tips, &self.request.shallow)?;

        let any_incomplete = tips.iter().any(|tip| completeness.error_for(tip).is_some());
        // A missing object may be in a pack that could not be opened. The client is then not at fault.
        let unopened_pack = if any_incomplete {
            received.objects.check_packs().err()
        } else {
            None
        };

        for command in pending {
            let failure = completeness.error_for(&command.new);
            if failure.is_some()
                && let Some(error) = &unopened_pack
            {
                self.report_incomplete(error);
                command.refuse("unable to open a pack of the repository");
            } else if let Some(error) = failure {
                self.report_incomplete(error);
                command.refuse("missing necessary objects");
            } else if completeness.needs_shallow_update(&command.new)
                && !self.session.settings.shallow_update
            {
                command.refuse("shallow update not allowed");
            }
        }
        Ok(completeness)
    }

    fn report_incomplete(&self, error: &Error) {
        tell_operator(format_args!("fatal: {error}"));
        // Without side-band a message would go to stderr too, and so appear twice.
        if self.request.side_band {
            self.messages.error(error.for_peer());
        }
    }
}
