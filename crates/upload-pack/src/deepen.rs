//! How a fetch moves the client's shallow boundary.

use packwire_core::history::{Boundary, Commits};
use packwire_core::packgen::PackRequest;
use packwire_core::store::{ObjectNumber, ObjectSet};
use packwire_core::wire::PacketWriter;
use packwire_core::{Error, Kind, ObjectId, Result};

use crate::request::FetchRequest;
use crate::session::Session;

/// The depth that `git fetch --unshallow` asks for.
const INFINITE: u64 = 0x7fff_ffff;

#[derive(Default)]
pub(crate) struct ShallowUpdate {
    /// Commits that become shallow for the client.
    shallow: Vec<ObjectId>,
    /// Its shallow commits that get their parents.
    unshallow: Vec<ObjectId>,
    /// Those parents.
    parents: Vec<ObjectId>,
}

impl ShallowUpdate {
    /// Without a `deepen*` line, this only tells where our own history ends, and unshallows nothing.
    ///
    /// `unshallowable` is asked for the client's shallow commits whose parents it may have
    /// even though its wants may not reach them.
    pub(crate) fn compute(
        session: &Session<'_>,
        request: &FetchRequest,
        unshallowable: impl FnOnce() -> Result<Vec<ObjectNumber>>,
    ) -> Result<Self> {
        let store = session.repository.objects()?;
        let mut cuts = session.repository.shallow_commits()?;
        let is_complete = cuts.is_empty();
        if !request.deepen.is_requested() {
            // The client's boundary stays where it is, so nothing below it is of interest.
            cuts.extend(&request.shallow.ids);
        }
        let mut commits = Commits::new(store, cuts);
        let tips = peeled_commits(&mut commits, &request.wants.slots)?;
        let unchanged = Boundary {
            shallow: Vec::new(),
            inner: ObjectSet::new(store),
        };
        let deepen = &request.deepen;
        let boundary = match deepen.depth.unwrap_or(INFINITE) {
            _ if deepen.has_limits() && deepen.depth.is_some() => {
                return Err(Error::Request(
                    "git upload-pack: deepen and deepen-since (or deepen-not) cannot be used together".into(),
                ));
            }
            _ if deepen.has_limits() => {
                let excluded = peeled_commits(&mut commits, &deepen.not.slots)?;
                Boundary::by_limits(&mut commits, &tips, deepen.since.unwrap_or(0), &excluded)?
            }
            INFINITE.. if is_complete => {
                unchanged.inner.extend(unshallowable()?);
                unchanged
            }
            // There is no boundary to go on from, and a search for one would walk all history.
            _ if deepen.relative && deepen.depth.is_some() && request.shallow.is_empty() => {
                unchanged
            }
            depth if deepen.relative && deepen.depth.is_some() => {
                let current = ObjectSet::new(store);
                current.extend(request.shallow.slots.iter().copied());
                match Boundary::depth_of_nearest(&mut commits, &tips, &current)? {
                    Some(reached) => {
                        Boundary::at_depth(&mut commits, &tips, reached.saturating_add(depth))?
                    }
                    None => unchanged,
                }
            }
            depth => Boundary::at_depth(&mut commits, &tips, depth)?,
        };

        let mut update = Self::default();
        update.shallow.extend(
            boundary
                .shallow
                .iter()
                .filter(|&&slot| !request.shallow.contains(slot))
                .map(|&slot| store.id(slot)),
        );
        for &slot in request
            .shallow
            .slots
            .iter()
            .filter(|&&slot| boundary.inner.contains(slot))
        {
            update.unshallow.push(store.id(slot));
            update.parents.extend(
                commits
                    .parents(slot)?
                    .iter()
                    .map(|&parent| store.id(parent)),
            );
        }
        Ok(update)
    }

    pub(crate) fn write(&self, writer: &mut PacketWriter<'_>) -> Result<()> {
        self.shallow
            .iter()
            .try_for_each(|id| writer.line_without_lf(&[b"shallow ", id.hex().as_ref()]))?;
        self.unshallow
            .iter()
            .try_for_each(|id| writer.line_without_lf(&[b"unshallow ", id.hex().as_ref()]))
    }

    /// A commit that gets its parents stays a cut, since the client has nothing below it.
    /// Its parents are wanted in their own right.
    pub(crate) fn apply(self, pack: &mut PackRequest) {
        pack.shallow.extend(self.shallow);
        pack.haves.extend(self.unshallow);
        pack.wants.extend(self.parents);
    }
}

fn peeled_commits(commits: &mut Commits<'_>, slots: &[ObjectNumber]) -> Result<Vec<ObjectNumber>> {
    let mut peeled = Vec::new();
    for &slot in slots {
        if let (commit, Kind::Commit) = commits.reader().peel(slot)? {
            peeled.push(commit);
        }
    }
    Ok(peeled)
}
