//! How a fetch moves the client's shallow boundary.
//!
//! A commit is unshallowed only if the client is allowed to have its parents, since they are then
//! added to the wants.

use packwire_core::history::{Boundary, Commits};
use packwire_core::packgen::PackRequest;
use packwire_core::store::{ObjectNumber, ObjectSet, ObjectStore};
use packwire_core::wire::PacketWriter;
use packwire_core::{Kind, ObjectId, Result};

use crate::error::{ServeError, ServeResult};
use crate::request::FetchRequest;
use crate::session::Session;

/// The depth that `git fetch --unshallow` asks for.
const INFINITE_DEPTH: u64 = 0x7fff_ffff;

/// The changes to the client's shallow boundary.
#[derive(Default)]
pub(crate) struct ShallowUpdate {
    /// The commits that become shallow for the client.
    shallow: Vec<ObjectId>,
    /// The client's shallow commits that get their parents.
    unshallow: Vec<ObjectId>,
    /// The parents of the commits in `unshallow`.
    parents: Vec<ObjectId>,
}

impl ShallowUpdate {
    /// Computes the update. For a request with no `deepen*` line, it names only the server's own
    /// shallow commits, and unshallows nothing.
    ///
    /// `unshallowable` is called for a request of unlimited depth, unless the server is shallow.
    /// It returns the client's shallow commits whose parents the client may have, even if they are
    /// not reachable from its wants.
    pub(crate) fn compute(
        session: &Session<'_>,
        request: &FetchRequest,
        unshallowable: impl FnOnce() -> Result<Vec<ObjectNumber>>,
    ) -> ServeResult<Self> {
        let store = session.repository.objects()?;
        let deepen = &request.deepen;
        let mut shallow = session.repository.shallow_commits()?;
        let server_is_complete = shallow.is_empty();
        if !deepen.is_requested() {
            // The client's boundary stays where it is, so the walk need not go below it.
            shallow.extend(&request.shallow.ids);
        }
        let mut commits = Commits::new(store, shallow);
        let tips = peeled_commits(&mut commits, &request.wants.numbers)?;

        if deepen.has_since_or_not() && deepen.depth.is_some() {
            let reason = "deepen and deepen-since (or deepen-not) cannot be used together";
            return Err(ServeError::Refused(reason.into()));
        }

        let depth = deepen.depth.unwrap_or(INFINITE_DEPTH);
        let boundary = if deepen.has_since_or_not() {
            let excluded = peeled_commits(&mut commits, &deepen.not.numbers)?;
            Boundary::by_limits(&mut commits, &tips, deepen.since.unwrap_or(0), &excluded)?
        } else if depth >= INFINITE_DEPTH && server_is_complete {
            let boundary = empty_boundary(store);
            boundary.inner.extend(unshallowable()?);
            boundary
        } else if deepen.relative && deepen.depth.is_some() {
            let current = &request.shallow.numbers;
            relative_boundary(store, &mut commits, &tips, current, depth)?
        } else {
            Boundary::at_depth(&mut commits, &tips, depth)?
        };

        let mut update = Self::default();
        for &commit in &boundary.shallow {
            if !request.shallow.contains(commit) {
                update.shallow.push(store.id(commit));
            }
        }
        for &commit in &request.shallow.numbers {
            if boundary.inner.contains(commit) {
                update.unshallow.push(store.id(commit));
                let parents = commits.parents(commit)?;
                update
                    .parents
                    .extend(parents.iter().map(|&parent| store.id(parent)));
            }
        }
        Ok(update)
    }

    /// Writes the `shallow` and `unshallow` lines.
    pub(crate) fn write(&self, writer: &mut PacketWriter<'_>) -> Result<()> {
        for id in &self.shallow {
            writer.line_without_lf(&[b"shallow ", id.hex().as_ref()])?;
        }
        for id in &self.unshallow {
            writer.line_without_lf(&[b"unshallow ", id.hex().as_ref()])?;
        }
        Ok(())
    }

    /// Adds the update to a pack's request. An unshallowed commit is a have, but it stays among
    /// the pack's shallow commits, since the client has nothing below it yet. Its parents become
    /// wants.
    pub(crate) fn apply(self, pack: &mut PackRequest) {
        pack.shallow.extend(self.shallow);
        pack.haves.extend(self.unshallow);
        pack.wants.extend(self.parents);
    }
}

/// A boundary that makes no commit shallow, and unshallows none.
fn empty_boundary(store: &ObjectStore) -> Boundary {
    Boundary {
        shallow: Vec::new(),
        inner: ObjectSet::new(store),
    }
}

/// For `deepen-relative`: the boundary `depth` commits below the nearest of the client's `current`
/// shallow commits. If the tips reach none of those, nothing changes.
fn relative_boundary(
    store: &ObjectStore,
    commits: &mut Commits<'_>,
    tips: &[ObjectNumber],
    current: &[ObjectNumber],
    depth: u64,
) -> Result<Boundary> {
    // A search for a boundary that does not exist would walk all of history.
    if current.is_empty() {
        return Ok(empty_boundary(store));
    }

    let current_set = ObjectSet::new(store);
    current_set.extend(current.iter().copied());
    match Boundary::depth_of_nearest(commits, tips, &current_set)? {
        Some(nearest) => Boundary::at_depth(commits, tips, nearest.saturating_add(depth)),
        None => Ok(empty_boundary(store)),
    }
}

/// Peels `objects`, and returns the results that are commits.
fn peeled_commits(
    commits: &mut Commits<'_>,
    objects: &[ObjectNumber],
) -> Result<Vec<ObjectNumber>> {
    let mut peeled = Vec::new();
    for &object in objects {
        if let (commit, Kind::Commit) = commits.reader().peel(object)? {
            peeled.push(commit);
        }
    }
    Ok(peeled)
}
