//! The checks that come before any hook: names, hidden refs, complete history and permissions.

use packwire_core::ingest::{Completeness, Connectivity};
use packwire_core::protocol::borrowed_tips;
use packwire_core::text::Quoted;
use packwire_core::{Error, ObjectId, Result};

use super::Push;

use crate::command::{Command, refuse_all};

impl Push<'_, '_> {
    pub(super) fn verify(&mut self, commands: &mut [Command]) -> Result<()> {
        if self
            .request
            .certificate
            .as_ref()
            .is_some_and(|certificate| {
                !certificate.covers(self.request.push_options.as_deref().unwrap_or_default())
            })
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
        if !self.session.options.skip_connectivity_check || self.reachable.is_some() {
            self.completeness = self.check_connectivity(commands)?;
        }
        self.mark_fast_forwards(commands)?;
        self.check_permissions(commands)?;
        // The hooks hear of refused commands too.
        let may_cut = commands
            .iter()
            .filter(|_| self.session.settings.shallow_update);
        let cuts = self
            .completeness
            .cuts_for(may_cut.map(|command| command.new));
        if !cuts.is_empty() {
            // Hooks that walk the new commits must know where to stop.
            let file = self.session.repository.trial_shallow_file(&cuts)?;
            self.environment.set("GIT_SHALLOW_FILE", file.path());
            self.receive_environment
                .set("GIT_SHALLOW_FILE", file.path());
            self.temporaries.push(file);
        }
        Ok(())
    }

    pub(super) fn refuse_funny_name(&self, command: &mut Command) {
        self.messages.error(format_args!(
            "refusing to update funny ref {} remotely",
            Quoted(&command.name)
        ));
        command.refuse("funny refname");
    }

    fn check_connectivity(&self, commands: &mut [Command]) -> Result<Completeness> {
        let Some(received) = &self.received else {
            return Ok(Completeness::default());
        };
        let repository = self.session.repository;
        let pending: Vec<_> = commands
            .iter_mut()
            .filter(|command| command.is_live() && !command.new.is_zero())
            .collect();
        let tips: Vec<ObjectId> = pending.iter().map(|command| command.new).collect();
        // What the client says that a ref holds proves nothing.
        let mut near = Vec::new();
        for command in pending.iter().filter(|command| !command.old.is_zero()) {
            near.extend(
                self.session
                    .refs
                    .resolve(&command.name)?
                    .and_then(|current| current.id),
            );
        }
        let connectivity = match &self.reachable {
            Some(reachable) => Connectivity::within(repository, received, reachable)?,
            None => Connectivity::new(repository, received, &tips, &near, || {
                borrowed_tips(repository)
            })?,
        };
        let completeness = connectivity.check_each(&tips, &self.request.shallow)?;
        let has_flaws = tips.iter().any(|tip| completeness.flaw(tip).is_some());
        // What seems to be missing may be in such a pack, and then the client is not at fault.
        let unopened_pack = if has_flaws {
            received.objects.check_packs().err()
        } else {
            None
        };
        for command in pending {
            let flaw = completeness.flaw(&command.new);
            if let (Some(_), Some(error)) = (flaw, &unopened_pack) {
                self.report_incomplete(error);
                command.refuse("unable to open a pack of the repository");
            } else if let Some(flaw) = flaw {
                self.report_incomplete(flaw);
                command.refuse("missing necessary objects");
            } else if completeness.needs_cuts(&command.new) && !self.session.settings.shallow_update
            {
                command.refuse("shallow update not allowed");
            }
        }
        Ok(completeness)
    }

    fn report_incomplete(&self, error: &Error) {
        let _ = std::io::Write::write_all(
            &mut std::io::stderr(),
            format!("fatal: {error}\n").as_bytes(),
        );
        if self.request.side_band {
            self.messages.error(error.for_peer());
        }
    }
}
