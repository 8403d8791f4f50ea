//! A configured remote, whose tracking refs remember the server's.

use bstr::ByteSlice;
use packwire_core::text::{Escaped, Quoted};
use packwire_core::{Error, Repository, Result, refs};
use packwire_transport::without_credentials;

use crate::refspec::{Form, Refspec, translate};
use crate::update::{State, Update};

pub(crate) struct Remote {
    fetch_refspecs: Vec<Refspec>,
}

impl Remote {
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

    pub(crate) fn tracking_name(&self, name: &[u8]) -> Option<Vec<u8>> {
        let tracking = self
            .fetch_refspecs
            .iter()
            .find_map(|refspec| match &refspec.form {
                Form::Pattern { source, target } => translate(name, source, target),
                Form::Single { source, target } if source == name => target.clone(),
                _ => None,
            });
        let is_excluded = self
            .fetch_refspecs
            .iter()
            .any(|refspec| refspec.excludes(name));
        tracking.filter(|tracking| {
            !is_excluded && tracking.starts_with(b"refs/") && refs::is_valid_name(tracking)
        })
    }

    /// Moves the tracking refs of the updates that went through as they were asked.
    pub(crate) fn record(&self, repository: &Repository, updates: &[Update]) -> Result<()> {
        let settled = updates.iter().filter(|update| {
            matches!(update.state, State::Done | State::UpToDate) && update.rewrites.is_empty()
        });
        let changes: Vec<_> = settled
            .filter_map(|update| {
                Some(refs::Update::new(
                    self.tracking_name(&update.name)?,
                    None,
                    update.new,
                ))
            })
            .collect();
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
