//! The client's side of negotiation: batches of `have` lines, and the server's acknowledgments.
//!
//! [`HaveWalk`] chooses the commits. This module decides how many go into each batch, and when to
//! give up. It does no network I/O, and serves every protocol version.

use packwire_core::config::Config;
use packwire_core::history::Commits;
use packwire_core::store::ObjectStore;
use packwire_core::text::Quoted;
use packwire_core::{Error, ObjectId, Repository, Result};

use crate::have_walk::{HaveWalk, NegotiationAlgorithm};
use crate::local::peel_to_commit;

/// Once a common commit is known, the client gives up after this many haves that find no other.
const MAX_IN_VAIN: usize = 256;

/// The state of one negotiation.
pub(crate) struct Negotiator<'r> {
    store: &'r ObjectStore,
    walk: HaveWalk<Commits<'r>>,
    /// The commits that the server has acknowledged. A stateless server forgets them, so each
    /// request repeats them.
    common: Vec<ObjectId>,
    /// How many haves have been sent since the last new common commit.
    in_vain: usize,
    /// How many haves have been sent in all.
    offered: usize,
    /// How many lines each request repeats, besides its `have` lines.
    repeated_lines: usize,
}

fn configured_algorithm(config: &Config) -> Result<NegotiationAlgorithm> {
    let name = config
        .string("fetch.negotiationalgorithm")?
        .map(<[u8]>::to_ascii_lowercase);
    match name.as_deref().unwrap_or(b"default") {
        b"default" if config.boolean("feature.experimental")?.unwrap_or(false) => {
            Ok(NegotiationAlgorithm::Skipping)
        }
        b"default" | b"consecutive" => Ok(NegotiationAlgorithm::Consecutive),
        b"skipping" => Ok(NegotiationAlgorithm::Skipping),
        b"noop" => Ok(NegotiationAlgorithm::Noop),
        other => Err(Error::Setup(format!(
            "unknown fetch negotiation algorithm {}",
            Quoted(other)
        ))),
    }
}

/// How many haves the next batch may hold, after `offered` haves in earlier batches.
///
/// Each round of stateless RPC is a request of its own, so those batches double in size at first.
fn batch_size(offered: usize, is_stateless: bool, repeated_lines: usize) -> usize {
    const FIRST: usize = 16;
    /// Two batches of this size and their answers fit in the smallest pipe, so neither side blocks.
    const MAX_STATEFUL: usize = 32;
    const SLOW_GROWTH_FROM: usize = 16 << 10;

    let size = if !is_stateless {
        offered.clamp(FIRST, MAX_STATEFUL)
    } else if offered < SLOW_GROWTH_FROM {
        offered + FIRST
    } else {
        SLOW_GROWTH_FROM.max(offered / 10)
    };
    let worth_a_round = SLOW_GROWTH_FROM.min(repeated_lines / 4);
    size.max(worth_a_round)
}

impl<'r> Negotiator<'r> {
    /// With `offers_nothing`, as for `--refetch`, the configured algorithm is replaced by `noop`.
    pub(crate) fn new(repository: &'r Repository, offers_nothing: bool) -> Result<Self> {
        let store = repository.objects()?;
        let mut algorithm = configured_algorithm(repository.config())?;
        if offers_nothing {
            algorithm = NegotiationAlgorithm::Noop;
        }

        let commits = Commits::new(store, repository.shallow_commits()?);
        Ok(Self {
            store,
            walk: HaveWalk::new(commits, algorithm),
            common: Vec::new(),
            in_vain: 0,
            offered: 0,
            repeated_lines: 0,
        })
    }

    /// Adds one of our tips, whose history must be complete.
    pub(crate) fn add_tip(&mut self, id: &ObjectId) -> Result<()> {
        self.start_at(id, false)
    }

    /// Adds a complete object that the server has advertised. Call this before adding the tips.
    pub(crate) fn add_advertised(&mut self, id: &ObjectId) -> Result<()> {
        self.start_at(id, true)
    }

    fn start_at(&mut self, id: &ObjectId, is_advertised: bool) -> Result<()> {
        match peel_to_commit(self.walk.commits.reader(), self.store.find_quickly(id))? {
            Some(commit) => self.walk.start_at(commit, is_advertised),
            None => Ok(()),
        }
    }

    /// Sets how many lines, such as wants, every request repeats. They make each round costly for
    /// both sides, so with many of them the batches start larger.
    pub(crate) fn set_repeated_lines(&mut self, count: usize) {
        self.repeated_lines = count;
    }

    /// The next batch of haves. An empty batch means that it is time to send `done`.
    pub(crate) fn next_batch(&mut self, is_stateless: bool) -> Result<Vec<ObjectId>> {
        let mut haves = Vec::new();
        if !self.common.is_empty() && self.in_vain >= MAX_IN_VAIN {
            return Ok(haves);
        }

        let size = batch_size(self.offered, is_stateless, self.repeated_lines);
        while haves.len() < size
            && let Some(commit) = self.walk.next()?
        {
            haves.push(self.store.id(commit));
        }
        self.offered += haves.len();
        self.in_vain += haves.len();
        Ok(haves)
    }

    /// Records the server's `ACK` of `id`. Fails if the walk has not visited that commit.
    pub(crate) fn acknowledge(&mut self, id: &ObjectId) -> Result<()> {
        if let Some(commit) = self.store.find_quickly(id)
            && let Some(mark) = self.walk.mark_of(commit)
            && mark.is_visited
        {
            if !mark.is_common {
                self.common.push(*id);
                self.in_vain = 0;
            }
            return self.walk.mark_common(commit);
        }
        Err(Error::Request(format!(
            "the server acknowledged {id}, which we did not offer"
        )))
    }

    /// The acknowledged commits, except those that were already known to be common.
    pub(crate) fn common(&self) -> &[ObjectId] {
        &self.common
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn batches_grow_as_the_transport_allows() {
        for (offered, is_stateless, repeated_lines, expected) in [
            (0, false, 0, 16),
            (16, false, 0, 16),
            (32, false, 0, 32),
            (100_000, false, 0, 32),
            (0, true, 0, 16),
            (16, true, 0, 32),
            (48, true, 0, 64),
            (20_000, true, 0, 16_384),
            (500_000, true, 0, 50_000),
            (0, true, 40, 16),
            (0, true, 4_000, 1_000),
            (0, true, 1_000_000, 16_384),
        ] {
            assert_eq!(
                batch_size(offered, is_stateless, repeated_lines),
                expected,
                "{offered} offered, stateless: {is_stateless}, {repeated_lines} repeated"
            );
        }
    }
}
