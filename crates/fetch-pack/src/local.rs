//! Which objects this repository already has with all their history, and so need not want.
//!
//! An object is *complete* if a local ref, or a ref of an alternate, reaches it. That an object
//! exists is not enough, since it may be left over from an interrupted fetch.

use std::collections::BinaryHeap;

use foldhash::HashSet;
use packwire_core::history::Commits;
use packwire_core::protocol::{self, VisibleRefs};
use packwire_core::store::{ObjectNumber, ObjectStore, Reader};
use packwire_core::{Error, Kind, ObjectId, Result};
use packwire_transport::RemoteRef;

use crate::FetchContext;
use crate::negotiator::Negotiator;

/// The part of our history that matters for choosing wants.
pub(crate) struct LocalHistory {
    /// The distinct, existing objects that our refs and those of our alternates point to.
    tips: Vec<ObjectId>,
    /// The tips, and their ancestors back to the date of the oldest chosen ref that we have.
    complete: HashSet<ObjectId>,
}

/// The commit that `object` peels to. `None` if it is missing or peels to another type.
pub(crate) fn peel_to_commit(
    reader: &mut Reader<'_>,
    object: Option<ObjectNumber>,
) -> Result<Option<ObjectNumber>> {
    let Some(object) = object else {
        return Ok(None);
    };
    match reader.peel(object) {
        Ok((commit, Kind::Commit)) => Ok(Some(commit)),
        Ok(_) | Err(Error::Missing { .. }) => Ok(None),
        Err(error) => Err(error),
    }
}

/// The date and number of the commit that `id` peels to, if that commit can be read.
fn dated_commit(
    store: &ObjectStore,
    commits: &mut Commits<'_>,
    id: &ObjectId,
) -> Result<Option<(u64, ObjectNumber)>> {
    let peeled = peel_to_commit(commits.reader(), store.find_quickly(id));
    let Some(commit) = absent_if_corrupt(peeled)? else {
        return Ok(None);
    };
    Ok(absent_if_corrupt(commits.time(commit))?.map(|time| (time, commit)))
}

/// Treats a corrupt object as absent, so that it is fetched again. `T::default()` must be the
/// result for an absent object.
fn absent_if_corrupt<T: Default>(outcome: Result<T>) -> Result<T> {
    match outcome {
        Err(Error::Corrupt(_)) => Ok(T::default()),
        other => other,
    }
}

impl LocalHistory {
    /// Reads our refs, and enough of their history to tell which of the `chosen` refs are complete.
    pub(crate) fn read(fetch: &FetchContext<'_>, chosen: &[RemoteRef]) -> Result<Self> {
        let repository = fetch.repository;
        let store = repository.objects()?;
        let mut local = Self {
            tips: Vec::new(),
            complete: HashSet::default(),
        };
        if chosen.is_empty() || fetch.options.refetch {
            return Ok(local);
        }

        let mut ref_values = protocol::alternate_tips(repository)?;
        VisibleRefs::all(repository).for_each(&[b""], |found| {
            ref_values.push(found.id);
            Ok(())
        })?;
        for id in ref_values {
            if !local.complete.contains(&id) && store.find_quickly(&id).is_some() {
                local.complete.insert(id);
                local.tips.push(id);
            }
        }

        // A chosen commit that exists here but is not a tip may be an ancestor of one.
        let mut commits = Commits::new(store, repository.shallow_commits()?);
        let mut oldest = u64::MAX;
        for found in chosen {
            if !local.complete.contains(&found.id)
                && let Some((time, _)) = dated_commit(store, &mut commits, &found.id)?
            {
                oldest = oldest.min(time);
            }
        }
        if oldest < u64::MAX {
            local.mark_complete_since(store, &mut commits, oldest)?;
        }
        Ok(local)
    }

    /// Walks down from the tips, newest first, as far as the date `oldest`.
    fn mark_complete_since(
        &mut self,
        store: &ObjectStore,
        commits: &mut Commits<'_>,
        oldest: u64,
    ) -> Result<()> {
        let mut queue = BinaryHeap::new();
        for tip in &self.tips {
            if let Some(dated) = dated_commit(store, commits, tip)? {
                queue.push(dated);
            }
        }

        while let Some((time, commit)) = queue.pop()
            && time >= oldest
        {
            self.complete.insert(store.id(commit));
            for &parent in commits.parents(commit)?.iter() {
                if let Some(time) = absent_if_corrupt(commits.time(parent))?
                    && self.complete.insert(store.id(parent))
                {
                    queue.push((time, parent));
                }
            }
        }
        Ok(())
    }

    /// The ids to want. If there are any, this also gives `negotiator` its starting points.
    pub(crate) fn choose_wants(
        self,
        fetch: &FetchContext<'_>,
        chosen: &[RemoteRef],
        negotiator: &mut Negotiator<'_>,
    ) -> Result<Vec<ObjectId>> {
        let mut reader = fetch.repository.objects()?.reader();
        // Peeling checks that the object is really there. A tag's target may be missing, and so
        // may a commit that the commit-graph lists.
        let mut is_complete =
            |id: &ObjectId| self.complete.contains(id) && reader.peel_id(id).is_ok();
        let mut seen = HashSet::default();
        let mut wants = Vec::new();
        for found in chosen {
            // To deepen its history, even a tip that we have must be wanted.
            let is_needed = fetch.options.deepen.is_requested() || !is_complete(&found.id);
            if is_needed && seen.insert(found.id) {
                wants.push(found.id);
            }
        }
        fetch.tell_if_verbose(format_args!(
            "want {} of {} refs",
            wants.len(),
            chosen.len()
        ));
        if wants.is_empty() {
            return Ok(wants);
        }

        for advertised in &fetch.advertisement.refs {
            if self.complete.contains(&advertised.id) {
                absent_if_corrupt(negotiator.add_advertised(&advertised.id))?;
            }
        }
        for tip in &self.tips {
            absent_if_corrupt(negotiator.add_tip(tip))?;
        }
        Ok(wants)
    }
}
