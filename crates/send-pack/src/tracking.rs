//! Remote-tracking refs: finding the one for a ref of the server, and updating them after a push.

use bstr::ByteSlice;
use packwire_core::text::{Escaped, Quoted};
use packwire_core::{Error, Repository, Result, refs};
use packwire_transport::without_credentials;

use crate::refspec::{Refspec, RefspecForm, apply_pattern};
use crate::update::{PushStatus, RefPush};

/// The `remote.<name>.fetch` refspecs of one remote.
pub(crate) struct ConfiguredRemote {
    fetch_refspecs: Vec<Refspec>,
}

impl ConfiguredRemote {
    /// Reads the remote `name`. Fails unless `url` is one of its URLs or is the name itself, so
    /// that a push to another server cannot change this remote's remote-tracking refs.
    pub(crate) fn read(repository: &Repository, name: &[u8], url: &[u8]) -> Result<Self> {
        let mut urls = Vec::new();
        let mut fetch_refspecs = Vec::new();
        for entry in repository.config().entries() {
            match entry.within("remote").filter(|(found, _)| *found == name) {
                Some((_, b"url" | b"pushurl")) => urls.push(entry.string()?),
                Some((_, b"fetch")) => fetch_refspecs.push(Refspec::parse(
                    entry.string()?.trim_end_with(|end| end == ':'),
                )?),
                _ => {}
            }
        }

        if !urls.contains(&url) && name != url {
            let url = without_credentials(url);
            let name = without_credentials(name);
            return Err(Error::Setup(format!(
                "Destination {} is not a uri for {}",
                Escaped(&url),
                Escaped(&name)
            )));
        }
        Ok(Self { fetch_refspecs })
    }

    /// The remote-tracking ref for the server's ref `name`, if the fetch refspecs give it one.
    pub(crate) fn tracking_name(&self, name: &[u8]) -> Option<Vec<u8>> {
        let tracking = self
            .fetch_refspecs
            .iter()
            .find_map(|refspec| match &refspec.form {
                RefspecForm::Pattern {
                    source,
                    destination,
                } => apply_pattern(name, source, destination),
                RefspecForm::Single {
                    source,
                    destination,
                } if source == name => destination.clone(),
                _ => None,
            })?;

        let is_excluded = self
            .fetch_refspecs
            .iter()
            .any(|refspec| refspec.excludes(name));
        if is_excluded || !tracking.starts_with(b"refs/") || !refs::is_valid_name(&tracking) {
            return None;
        }
        Some(tracking)
    }

    /// Updates the remote-tracking ref of each ref that now has the pushed value on the server.
    pub(crate) fn update_tracking_refs(
        &self,
        repository: &Repository,
        updates: &[RefPush],
    ) -> Result<()> {
        let mut changes = Vec::new();
        for update in updates {
            let has_pushed_value =
                matches!(update.status, PushStatus::Accepted | PushStatus::UpToDate)
                    && update.reported.is_empty();
            if has_pushed_value && let Some(tracking) = self.tracking_name(&update.name) {
                changes.push(refs::Update::new(tracking, None, update.new));
            }
        }
        if changes.is_empty() {
            return Ok(());
        }

        for change in repository
            .prepare_updates(changes, "update by push")?
            .commit()
        {
            if let Some(failure) = change.failure {
                return Err(Error::Setup(format!(
                    "cannot update {}: {}",
                    Quoted(&change.name),
                    failure.message
                )));
            }
        }
        Ok(())
    }
}
