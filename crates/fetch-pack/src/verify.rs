//! Showing that what was asked for has arrived, and where its history ends.

use packwire_core::history::Commits;
use packwire_core::ingest::{Connectivity, Received};
use packwire_core::store::ObjectStore;
use packwire_core::text::Escaped;
use packwire_core::{Error, ObjectId, Result, protocol};

use crate::local::commit_behind;
use crate::request::Boundary;
use crate::{Fetch, Outcome};

/// Commits at which history ends.
pub(crate) struct Ends {
    /// Where it does because of a limit that the user set.
    pub(crate) asked: Vec<ObjectId>,
    /// Where a shallow server's does. Ours ends there only if it must, lest history be hidden.
    pub(crate) servers: Vec<ObjectId>,
    /// Where it no longer does.
    pub(crate) lifted: Vec<ObjectId>,
}

impl Ends {
    pub(crate) fn new(fetch: &Fetch<'_>, mut boundary: Boundary) -> Self {
        for ids in [&mut boundary.shallow, &mut boundary.unshallow] {
            ids.sort_unstable();
            ids.dedup();
        }
        let mut ends = Self {
            asked: Vec::new(),
            servers: fetch.greeting.shallow.clone(),
            lifted: boundary.unshallow,
        };
        if fetch.options.deepen.is_asked() {
            &mut ends.asked
        } else {
            &mut ends.servers
        }
        .extend(boundary.shallow);
        ends
    }
}

fn incomplete(error: impl std::fmt::Display) -> Error {
    Error::Request(format!(
        "remote did not send all necessary objects: {error}"
    ))
}

fn parents(store: &ObjectStore, commits: &mut Commits<'_>, id: &ObjectId) -> Result<Vec<ObjectId>> {
    let Some(slot) = commit_behind(commits.reader(), store.find_quickly(id))? else {
        return Ok(Vec::new());
    };
    Ok(commits
        .parents(slot)?
        .iter()
        .map(|&parent| store.id(parent))
        .collect())
}

/// Returns the commits at which the history is now to end. A ref that would need one of the
/// server's ends without leave is moved to the failures.
pub(crate) fn verify(
    fetch: &Fetch<'_>,
    received: &Received,
    is_partial: bool,
    ends: &Ends,
    outcome: &mut Outcome,
) -> Result<Vec<ObjectId>> {
    let repository = fetch.repository;
    let store = &received.objects;
    let mut cuts = ends.asked.clone();
    let may_end_early = fetch.options.accept_shallow || fetch.options.deepen.is_asked();
    let mut uncut = Commits::new(store, []);
    let mut uncovered = Vec::new();
    for id in &ends.lifted {
        uncovered.extend(parents(store, &mut uncut, id)?);
    }
    let tips: Vec<_> = outcome
        .refs
        .iter()
        .map(|found| found.id)
        .chain(uncovered.iter().copied())
        .collect();
    for id in &tips {
        store.find(id)?.ok_or_else(|| {
            incomplete(Error::Missing {
                what: "it left out",
                ids: vec![*id],
            })
        })?;
    }
    if is_partial {
        // Whatever the tips lead to has been promised, except for what the server lacks too.
        for id in ends.servers.iter().filter(|_| may_end_early) {
            if parents(store, &mut uncut, id)?
                .iter()
                .any(|parent| store.find_quickly(parent).is_none())
            {
                cuts.push(*id);
            }
        }
        return Ok(cuts);
    }
    let mut connectivity = Connectivity::new(repository, received, &tips, &[], || {
        protocol::borrowed_tips(repository)
    })?;
    connectivity.allow_cuts(&ends.asked);
    if ends.servers.is_empty() {
        connectivity.check(&tips).map_err(incomplete)?;
        return Ok(cuts);
    }
    let completeness = connectivity
        .check_each(&tips, &ends.servers)
        .map_err(incomplete)?;
    if let Some(flaw) = tips.iter().find_map(|tip| completeness.flaw(tip)) {
        return Err(incomplete(flaw));
    }
    for found in std::mem::take(&mut outcome.refs) {
        if may_end_early || !completeness.needs_cuts(&found.id) {
            outcome.refs.push(found);
        } else {
            let name = Escaped(&found.name);
            outcome.failures.push(format!(
                "rejected {name} because shallow roots are not allowed to be updated"
            ));
        }
    }
    cuts.extend(completeness.cuts_for(outcome.refs.iter().map(|found| found.id).chain(uncovered)));
    Ok(cuts)
}
