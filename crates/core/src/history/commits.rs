//! Parsed commits, from the commit-graph or from the objects themselves.

use std::ops::Deref;
use std::sync::Arc;

use foldhash::HashSet;

use crate::error::{Error, Result};
use crate::format::commit_graph::CommitGraph;
use crate::hash::ObjectId;
use crate::object::{CommitLinks, Kind};
use crate::store::batch::{self, Visit, Visitor};
use crate::store::{ObjectMap, ObjectNumber, ObjectStore, Reader, unless_missing};
use crate::trace::warn;

/// Checking this much of a commit-graph takes as long as inflating one commit.
const GRAPH_BYTES_PER_COMMIT: usize = 8 << 10;
/// A walk that has inflated this many commits is likely to go on.
const READ_AHEAD_FROM: usize = 256;
const MAX_READ_AHEAD: usize = 32 << 10;
const COMMITS_PER_SHORT_WALK: usize = 16;

#[derive(Clone)]
pub(crate) struct Commit {
    pub(crate) tree: ObjectNumber,
    pub(crate) time: u64,
    pub(crate) parents: Parents,
}

#[derive(Clone)]
pub(crate) enum Parents {
    Few([ObjectNumber; 2], u8),
    Many(Arc<Vec<ObjectNumber>>),
}

impl Parents {
    const NONE: Self = Self::Few([ObjectNumber(0); 2], 0);
}

impl Deref for Parents {
    type Target = [ObjectNumber];

    fn deref(&self) -> &[ObjectNumber] {
        match self {
            Self::Few(slots, count) => &slots[..usize::from(*count)],
            Self::Many(slots) => slots,
        }
    }
}

impl Commit {
    fn new(store: &ObjectStore, links: &CommitLinks) -> Self {
        let parents = match &links.parents[..] {
            [] => Parents::NONE,
            [only] => Parents::Few([store.number_of(only); 2], 1),
            [first, second] => Parents::Few([store.number_of(first), store.number_of(second)], 2),
            many => Parents::Many(Arc::new(
                many.iter().map(|id| store.number_of(id)).collect(),
            )),
        };
        Self {
            tree: store.number_of(&links.tree),
            time: links.time,
            parents,
        }
    }
}

/// The commit-graph is trusted only once its checksum is known to be right, and that is
/// put off until a walk is long enough to repay it.
enum Graph {
    Unopened,
    Unchecked(CommitGraph),
    Checked(CommitGraph),
    Absent,
}

pub struct Commits<'s> {
    pub(crate) reader: Reader<'s>,
    /// Commits that count as having no parents.
    cuts: HashSet<ObjectNumber>,
    known: ObjectMap<Known>,
    /// How many of `known` a walk has asked for. The rest were read ahead.
    used: usize,
    /// So many of those may be due to short walks, which are no reason to read ahead.
    scattered: usize,
    graph: Graph,
    may_read_ahead: bool,
}

struct Known {
    commit: Commit,
    used: bool,
}

impl<'s> Commits<'s> {
    /// The history in `store`, cut off below each of `shallow`.
    pub fn new(store: &'s ObjectStore, shallow: impl IntoIterator<Item = ObjectId>) -> Self {
        Self {
            reader: store.reader(),
            cuts: shallow.into_iter().map(|id| store.number_of(&id)).collect(),
            known: ObjectMap::new(),
            used: 0,
            scattered: 0,
            graph: if store.settings.commit_graph {
                Graph::Unopened
            } else {
                Graph::Absent
            },
            may_read_ahead: true,
        }
    }

    pub fn reader(&mut self) -> &mut Reader<'s> {
        &mut self.reader
    }

    pub(crate) fn store(&self) -> &'s ObjectStore {
        self.reader.store
    }

    pub(crate) fn is_cut(&self, slot: ObjectNumber) -> bool {
        self.cuts.contains(&slot)
    }

    pub fn parents(
        &mut self,
        slot: ObjectNumber,
    ) -> Result<impl Deref<Target = [ObjectNumber]> + use<>> {
        Ok(self.get(slot)?.parents)
    }

    /// The commit's date, or `None` if it is absent.
    pub fn time(&mut self, slot: ObjectNumber) -> Result<Option<u64>> {
        Ok(self.get_if_present(slot)?.map(|commit| commit.time))
    }

    pub(crate) fn get(&mut self, slot: ObjectNumber) -> Result<Commit> {
        loop {
            if let Some(known) = self.known.get_mut(slot) {
                self.used += usize::from(!std::mem::replace(&mut known.used, true));
                return Ok(known.commit.clone());
            }
            self.load(slot)?;
        }
    }

    /// As [`get`](Self::get), for history that the peer has and we may lack part of.
    pub(crate) fn get_if_present(&mut self, slot: ObjectNumber) -> Result<Option<Commit>> {
        unless_missing(self.get(slot))
    }

    /// As [`get_if_present`](Self::get_if_present), and a corrupt commit counts as absent too.
    pub(super) fn get_if_sound(&mut self, slot: ObjectNumber) -> Result<Option<Commit>> {
        match self.get_if_present(slot) {
            Err(Error::Corrupt(_)) => Ok(None),
            outcome => outcome,
        }
    }

    /// Says that walks will start at `count` places, and may each end within a few commits.
    pub(super) fn expect_short_walks(&mut self, count: usize) {
        self.scattered += count * COMMITS_PER_SHORT_WALK;
    }

    /// The commit-graph if it has been checked, which happens only once a walk is long enough.
    pub(super) fn checked_graph(&self) -> Option<&CommitGraph> {
        if let Graph::Checked(graph) = &self.graph {
            Some(graph)
        } else {
            None
        }
    }

    /// The commit's position in the [`checked_graph`](Self::checked_graph).
    pub(super) fn graph_position(&self, slot: ObjectNumber) -> Option<u32> {
        self.checked_graph()?.position(&self.store().id(slot))
    }

    pub(super) fn cuts(&self) -> impl Iterator<Item = ObjectNumber> {
        self.cuts.iter().copied()
    }

    fn load(&mut self, slot: ObjectNumber) -> Result<()> {
        let store = self.store();
        let links = match self.graph().and_then(|graph| graph.links(&store.id(slot))) {
            Some(links) => links,
            None if self.read_ahead(slot) => return Ok(()),
            None => CommitLinks::parse(store.hash(), &self.reader.read_as(slot, Kind::Commit)?)
                .map_err(|error| store.blame(slot, error))?,
        };
        self.remember(slot, Commit::new(store, &links));
        Ok(())
    }

    fn remember(&mut self, slot: ObjectNumber, mut commit: Commit) {
        if self.is_cut(slot) {
            commit.parents = Parents::NONE;
        }
        self.known.add(
            slot,
            Known {
                commit,
                used: false,
            },
        );
    }

    fn graph(&mut self) -> Option<&CommitGraph> {
        const OPEN_AFTER: usize = 16;
        if self.used >= OPEN_AFTER && matches!(self.graph, Graph::Unopened | Graph::Unchecked(_)) {
            let ignore = |reason: &dyn std::fmt::Display| {
                warn(format_args!("ignoring the commit-graph: {reason}"));
                Graph::Absent
            };
            self.graph = match std::mem::replace(&mut self.graph, Graph::Absent) {
                Graph::Unchecked(graph) if self.used * GRAPH_BYTES_PER_COMMIT < graph.size() => {
                    Graph::Unchecked(graph)
                }
                Graph::Unchecked(graph) if graph.is_intact() => Graph::Checked(graph),
                Graph::Unchecked(_) => ignore(&"its checksum is wrong"),
                _ => match CommitGraph::open(&self.store().directories, self.store().hash()) {
                    Ok(graph) => graph.map_or(Graph::Absent, Graph::Unchecked),
                    Err(error) => ignore(&error),
                },
            };
        }
        self.checked_graph()
    }

    /// A walk finds one commit at a time, but packs keep commits together, newest first. So
    /// read those from `slot` on, on all cores, as long as most such guesses get used.
    /// Returns whether `slot` is now known.
    fn read_ahead(&mut self, slot: ObjectNumber) -> bool {
        let store = self.store();
        let paying_off = self.used >= self.scattered + READ_AHEAD_FROM
            && self.known.len() <= self.used + self.used / 2;
        if !self.may_read_ahead || !paying_off || !matches!(self.graph, Graph::Absent) {
            return false;
        }
        let mut slots = self.unknown_neighbours(slot.0..store.catalog.packed_count());
        if slots.len() < 2 && store.packed(slot).is_some() {
            // Some importers write the oldest first.
            slots = self.unknown_neighbours((0..=slot.0).rev());
        }
        if slots.len() < 2 {
            return false;
        }
        // Damage among the guesses is reported if and when a walk gets there.
        let Ok(parsers) = batch::read(store, &slots, || Parser {
            store,
            parsed: Vec::new(),
        }) else {
            self.may_read_ahead = false;
            return false;
        };

        for (member, commit) in parsers.into_iter().flat_map(|parser| parser.parsed) {
            self.remember(slots[member], commit);
        }
        self.known.contains(slot)
    }

    /// The unread commits at the start of `slots`, up to other objects or well-trodden ground.
    fn unknown_neighbours(&mut self, slots: impl Iterator<Item = u32>) -> Vec<ObjectNumber> {
        const MAX_KNOWN_IN_A_ROW: usize = 16;
        let mut found = Vec::new();
        let mut known_in_a_row = 0;
        for slot in slots
            .take((self.used - self.scattered).min(MAX_READ_AHEAD))
            .map(ObjectNumber)
        {
            known_in_a_row = if self.known.contains(slot) {
                known_in_a_row + 1
            } else {
                0
            };
            match known_in_a_row {
                0 if self
                    .reader
                    .kind(slot)
                    .is_ok_and(|kind| kind == Kind::Commit) =>
                {
                    found.push(slot)
                }
                1..MAX_KNOWN_IN_A_ROW => {}
                _ => break,
            }
        }
        found
    }
}

struct Parser<'s> {
    store: &'s ObjectStore,
    parsed: Vec<(usize, Commit)>,
}

impl Visitor for Parser<'_> {
    type Notes = ();

    fn visit(&mut self, object: Visit<'_, ()>) -> Result<()> {
        if let Some(member) = object.member {
            self.parsed.push((
                member,
                Commit::new(
                    self.store,
                    &CommitLinks::parse(self.store.hash(), object.data)?,
                ),
            ));
        }
        Ok(())
    }

    fn missing(&mut self, _: usize) {}
}
