//! The connectivity check of a fetch, which also decides which commits become shallow.
//!
//! A shallow server must not make this repository shallow without permission. And even with
//! permission, one of its shallow commits becomes shallow here only if a fetched ref needs that,
//! since it would otherwise hide history that we have.

use packwire_core::history::Commits;
use packwire_core::ingest::{Connectivity, Received};
use packwire_core::store::ObjectStore;
use packwire_core::text::Escaped;
use packwire_core::{Error, ObjectId, Result, protocol};

use crate::local::peel_to_commit;
use crate::request::ShallowInfo;
use crate::{FetchContext, FetchOutcome};

/// The changes to our shallow commits that the server proposes.
pub(crate) struct ShallowProposal {
    /// The shallow boundary that results from the user's request to deepen.
    pub(crate) requested: Vec<ObjectId>,
    /// The server's own shallow commits.
    pub(crate) of_server: Vec<ObjectId>,
    /// Our shallow commits whose parents the server is sending.
    pub(crate) unshallow: Vec<ObjectId>,
}

impl ShallowProposal {
    pub(crate) fn new(fetch: &FetchContext<'_>, mut shallow_info: ShallowInfo) -> Self {
        for ids in [&mut shallow_info.shallow, &mut shallow_info.unshallow] {
            ids.sort_unstable();
            ids.dedup();
        }

        let mut proposal = Self {
            requested: Vec::new(),
            of_server: fetch.advertisement.shallow.clone(),
            unshallow: shallow_info.unshallow,
        };
        if fetch.options.deepen.is_requested() {
            proposal.requested.extend(shallow_info.shallow);
        } else {
            proposal.of_server.extend(shallow_info.shallow);
        }
        proposal
    }
}

fn incomplete(error: impl std::fmt::Display) -> Error {
    Error::Request(format!(
        "remote did not send all necessary objects: {error}"
    ))
}

/// The parents of the commit that `id` peels to, or none if there is no such commit.
fn parents(store: &ObjectStore, commits: &mut Commits<'_>, id: &ObjectId) -> Result<Vec<ObjectId>> {
    let Some(commit) = peel_to_commit(commits.reader(), store.find_quickly(id))? else {
        return Ok(Vec::new());
    };
    Ok(commits
        .parents(commit)?
        .iter()
        .map(|&parent| store.id(parent))
        .collect())
}

/// Checks that everything the fetched refs reach is present, and returns the commits that become
/// shallow.
///
/// Rejects a ref whose history ends at a shallow commit of the server, unless `--update-shallow` is
/// given or the fetch deepens. Such a ref is moved to the failures of `outcome`.
pub(crate) fn verify(
    fetch: &FetchContext<'_>,
    received: &Received,
    is_partial: bool,
    proposal: &ShallowProposal,
    outcome: &mut FetchOutcome,
) -> Result<Vec<ObjectId>> {
    let repository = fetch.repository;
    let store = &received.objects;
    let mut new_shallow = proposal.requested.clone();
    let may_become_shallow = fetch.options.accept_shallow || fetch.options.deepen.is_requested();

    // The history below an unshallowed commit must be complete too. To see the parents of such a
    // commit, treat no commit as shallow.
    let mut commits = Commits::new(store, []);
    let mut unshallowed_parents = Vec::new();
    for id in &proposal.unshallow {
        unshallowed_parents.extend(parents(store, &mut commits, id)?);
    }
    let tips: Vec<_> = outcome
        .refs
        .iter()
        .map(|found| found.id)
        .chain(unshallowed_parents.iter().copied())
        .collect();
    for id in &tips {
        if store.find(id)?.is_none() {
            return Err(incomplete(Error::Missing {
                what: "it left out",
                ids: vec![*id],
            }));
        }
    }

    // In a partial clone, whatever the tips reach is promised, so nothing has to be walked. Only
    // the parents of the server's shallow commits are not promised, since it lacks them too.
    if is_partial {
        if may_become_shallow {
            for id in &proposal.of_server {
                let parents = parents(store, &mut commits, id)?;
                if parents
                    .iter()
                    .any(|parent| store.find_quickly(parent).is_none())
                {
                    new_shallow.push(*id);
                }
            }
        }
        return Ok(new_shallow);
    }

    let mut connectivity = Connectivity::new(repository, received, &tips, &[], || {
        protocol::alternate_tips(repository)
    })?;
    connectivity.allow_shallow(&proposal.requested);
    if proposal.of_server.is_empty() {
        connectivity.check(&tips).map_err(incomplete)?;
        return Ok(new_shallow);
    }

    let completeness = connectivity
        .check_each(&tips, &proposal.of_server)
        .map_err(incomplete)?;
    if let Some(error) = tips.iter().find_map(|tip| completeness.error_for(tip)) {
        return Err(incomplete(error));
    }

    for found in std::mem::take(&mut outcome.refs) {
        if may_become_shallow || !completeness.needs_shallow_update(&found.id) {
            outcome.refs.push(found);
        } else {
            let name = Escaped(&found.name);
            outcome.failures.push(format!(
                "rejected {name} because shallow roots are not allowed to be updated"
            ));
        }
    }

    let accepted = outcome.refs.iter().map(|found| found.id);
    new_shallow.extend(completeness.shallow_commits_for(accepted.chain(unshallowed_parents)));
    Ok(new_shallow)
}
