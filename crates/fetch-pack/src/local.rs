//! What this repository already has in full.
//!
//! That an object exists is not enough: it may be left from a fetch that was cut short.

use std::collections::BinaryHeap;

use foldhash::HashSet;
use packwire_core::history::Commits;
use packwire_core::protocol::{self, VisibleRefs};
use packwire_core::store::{ObjectNumber, Reader};
use packwire_core::{Error, Kind, ObjectId, Result};
use packwire_transport::RemoteRef;

use crate::Fetch;
use crate::negotiator::Negotiator;

pub(crate) struct Local {
    tips: Vec<ObjectId>,
    /// The tips, and as many of their ancestors as could be among the server's refs.
    complete: HashSet<ObjectId>,
}

/// The commit that an object is or tags, if it is here.
pub(crate) fn commit_behind(
    reader: &mut Reader<'_>,
    slot: Option<ObjectNumber>,
) -> Result<Option<ObjectNumber>> {
    match slot.map(|slot| reader.peel(slot)) {
        Some(Ok((slot, Kind::Commit))) => Ok(Some(slot)),
        None | Some(Ok(_) | Err(Error::Missing { .. })) => Ok(None),
        Some(Err(error)) => Err(error),
    }
}

/// A corrupt object counts as absent, so that it is fetched again. The default stands for that.
fn absent_if_corrupt<T: Default>(outcome: Result<T>) -> Result<T> {
    match outcome {
        Err(Error::Corrupt(_)) => Ok(T::default()),
        other => other,
    }
}

impl Local {
    pub(crate) fn survey(fetch: &Fetch<'_>, chosen: &[RemoteRef]) -> Result<Self> {
        let repository = fetch.repository;
        let store = fetch.repository.objects()?;
        if chosen.is_empty() || fetch.options.refetch {
            return Ok(Self {
                tips: Vec::new(),
                complete: HashSet::default(),
            });
        }
        let mut tips = protocol::borrowed_tips(repository)?;
        VisibleRefs::all(repository).for_each(&[b""], |found| {
            tips.push(found.id);
            Ok(())
        })?;
        let mut complete = HashSet::default();
        tips.retain(|id| {
            !complete.contains(id) && store.find_quickly(id).is_some() && complete.insert(*id)
        });

        let mut commits = Commits::new(store, repository.shallow_commits()?);
        let mut dated = |id: &ObjectId| -> Result<Option<(u64, ObjectNumber)>> {
            let commit =
                absent_if_corrupt(commit_behind(commits.reader(), store.find_quickly(id)))?;
            let Some(slot) = commit else { return Ok(None) };
            Ok(absent_if_corrupt(commits.time(slot))?.map(|time| (time, slot)))
        };
        let mut oldest = u64::MAX;
        for found in chosen.iter().filter(|found| !complete.contains(&found.id)) {
            oldest = dated(&found.id)?.map_or(oldest, |(time, _)| time.min(oldest));
        }
        if oldest < u64::MAX {
            let mut queue = tips
                .iter()
                .filter_map(|id| dated(id).transpose())
                .collect::<Result<BinaryHeap<_>>>()?;
            while let Some((_, slot)) = queue.pop().filter(|&(time, _)| time >= oldest) {
                complete.insert(store.id(slot));
                for &parent in commits.parents(slot)?.iter() {
                    let time = absent_if_corrupt(commits.time(parent))?
                        .filter(|_| complete.insert(store.id(parent)));
                    queue.extend(time.map(|time| (time, parent)));
                }
            }
        }
        Ok(Self { tips, complete })
    }

    /// The ids to ask for. If there are any, `negotiator` learns what it can offer.
    pub(crate) fn plan(
        self,
        fetch: &Fetch<'_>,
        chosen: &[RemoteRef],
        negotiator: &mut Negotiator<'_>,
    ) -> Result<Vec<ObjectId>> {
        let mut reader = fetch.repository.objects()?.reader();
        // A tag can outlive what it names, and the commit-graph can list a commit that is lost.
        let mut is_here = |id: &ObjectId| self.complete.contains(id) && reader.peel_id(id).is_ok();
        // A history that ends early can be deepened from a tip that we have.
        let mut is_needed = |id: &ObjectId| fetch.options.deepen.is_asked() || !is_here(id);
        let mut seen = HashSet::default();
        let wants: Vec<_> = chosen
            .iter()
            .map(|found| found.id)
            .filter(|id| is_needed(id) && seen.insert(*id))
            .collect();
        fetch.note(format_args!(
            "want {} of {} refs",
            wants.len(),
            chosen.len()
        ));
        if !wants.is_empty() {
            let theirs = fetch.greeting.refs.iter().map(|found| &found.id);
            for id in theirs.filter(|id| self.complete.contains(id)) {
                absent_if_corrupt(negotiator.offer(id, true))?;
            }
            for id in &self.tips {
                absent_if_corrupt(negotiator.offer(id, false))?;
            }
        }
        Ok(wants)
    }
}
