//! A cache of parsed commits, filled from the commit-graph or from the commit objects.
//!
//! A short walk reads commit objects one at a time. A longer walk switches to the commit-graph, or,
//! if there is none, reads commits ahead on all cores. Shallow commits have no parents, whichever
//! way they were read.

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

/// Checksumming this many bytes of a commit-graph takes as long as inflating one commit.
const GRAPH_BYTES_PER_COMMIT: usize = 8 << 10;
/// A walk that has read this many commits is likely to go on, so reading ahead starts.
const READ_AHEAD_FROM: usize = 256;
/// The most commits that are read ahead at once.
const MAX_READ_AHEAD: usize = 32 << 10;
/// How many commits a walk is assumed to read if it ends near its start.
const COMMITS_PER_SHORT_WALK: usize = 16;

/// The parts of a commit that walks need.
#[derive(Clone)]
pub(crate) struct Commit {
    pub(crate) tree: ObjectNumber,
    /// The committer date, in seconds since the epoch.
    pub(crate) time: u64,
    pub(crate) parents: Parents,
}

/// A commit's parents. Only an octopus merge needs an allocation.
#[derive(Clone)]
pub(crate) enum Parents {
    /// Up to two parents, and their count.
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
            Self::Few(numbers, count) => &numbers[..usize::from(*count)],
            Self::Many(numbers) => numbers,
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

/// The commit-graph is trusted only once its checksum has been verified. That is put off until the
/// walks are long enough to repay it.
enum GraphState {
    Unopened,
    Unchecked(CommitGraph),
    Checked(CommitGraph),
    Absent,
}

/// The commits of a store, parsed on demand and cached. Walks that share one share its cache.
pub struct Commits<'s> {
    pub(crate) reader: Reader<'s>,
    /// The shallow commits, which count as having no parents.
    shallow: HashSet<ObjectNumber>,
    cache: ObjectMap<CachedCommit>,
    /// How many of the cached commits a walk has asked for. The rest were only read ahead.
    used: usize,
    /// How much of `used` may be due to short walks, which are no reason to read ahead.
    short_walk_allowance: usize,
    graph: GraphState,
    /// False once reading ahead has failed.
    may_read_ahead: bool,
}

struct CachedCommit {
    commit: Commit,
    used: bool,
}

impl<'s> Commits<'s> {
    /// The history in `store`, in which each commit of `shallow` counts as having no parents.
    pub fn new(store: &'s ObjectStore, shallow: impl IntoIterator<Item = ObjectId>) -> Self {
        Self {
            reader: store.reader(),
            shallow: shallow.into_iter().map(|id| store.number_of(&id)).collect(),
            cache: ObjectMap::new(),
            used: 0,
            short_walk_allowance: 0,
            graph: if store.settings.commit_graph {
                GraphState::Unopened
            } else {
                GraphState::Absent
            },
            may_read_ahead: true,
        }
    }

    /// The reader that commits are read with, for reading other objects too.
    pub fn reader(&mut self) -> &mut Reader<'s> {
        &mut self.reader
    }

    pub(crate) fn store(&self) -> &'s ObjectStore {
        self.reader.store
    }

    pub(crate) fn is_shallow(&self, number: ObjectNumber) -> bool {
        self.shallow.contains(&number)
    }

    /// The commit's parents, in order. A shallow commit has none.
    pub fn parents(
        &mut self,
        number: ObjectNumber,
    ) -> Result<impl Deref<Target = [ObjectNumber]> + use<>> {
        Ok(self.get(number)?.parents)
    }

    /// The committer date in seconds since the epoch, or `None` if the commit is missing.
    pub fn time(&mut self, number: ObjectNumber) -> Result<Option<u64>> {
        Ok(self.get_if_present(number)?.map(|commit| commit.time))
    }

    pub(crate) fn get(&mut self, number: ObjectNumber) -> Result<Commit> {
        loop {
            if let Some(cached) = self.cache.get_mut(number) {
                if !cached.used {
                    cached.used = true;
                    self.used += 1;
                }
                return Ok(cached.commit.clone());
            }
            self.load(number)?;
        }
    }

    /// Like [`get`](Self::get), but returns `None` for a missing commit. Use it for the peer's
    /// history, of which we may have only a part.
    pub(crate) fn get_if_present(&mut self, number: ObjectNumber) -> Result<Option<Commit>> {
        unless_missing(self.get(number))
    }

    /// Like [`get_if_present`](Self::get_if_present), but also returns `None` for a corrupt commit.
    pub(super) fn get_if_intact(&mut self, number: ObjectNumber) -> Result<Option<Commit>> {
        match self.get_if_present(number) {
            Err(Error::Corrupt(_)) => Ok(None),
            outcome => outcome,
        }
    }

    /// Announces `count` walks that may each end within a few commits, so that their reads are not
    /// mistaken for one long walk.
    pub(super) fn expect_short_walks(&mut self, count: usize) {
        self.short_walk_allowance += count * COMMITS_PER_SHORT_WALK;
    }

    /// The commit-graph if it has been checked, which happens only once a walk is long enough.
    pub(super) fn checked_graph(&self) -> Option<&CommitGraph> {
        if let GraphState::Checked(graph) = &self.graph {
            Some(graph)
        } else {
            None
        }
    }

    /// The commit's position in the [`checked_graph`](Self::checked_graph).
    pub(super) fn graph_position(&self, number: ObjectNumber) -> Option<u32> {
        self.checked_graph()?.position(&self.store().id(number))
    }

    pub(super) fn shallow_commits(&self) -> impl Iterator<Item = ObjectNumber> {
        self.shallow.iter().copied()
    }

    /// Puts the commit in the cache.
    fn load(&mut self, number: ObjectNumber) -> Result<()> {
        let store = self.store();
        if let Some(graph) = self.graph()
            && let Some(links) = graph.links(&store.id(number))
        {
            self.remember(number, Commit::new(store, &links));
            return Ok(());
        }
        if self.read_ahead(number) {
            return Ok(());
        }

        let data = self.reader.read_as(number, Kind::Commit)?;
        let links = CommitLinks::parse(store.hash(), &data)
            .map_err(|error| store.name_in_error(number, error))?;
        self.remember(number, Commit::new(store, &links));
        Ok(())
    }

    fn remember(&mut self, number: ObjectNumber, mut commit: Commit) {
        if self.is_shallow(number) {
            commit.parents = Parents::NONE;
        }
        self.cache.add(
            number,
            CachedCommit {
                commit,
                used: false,
            },
        );
    }

    /// Opens or verifies the commit-graph if enough commits have been used to repay that step, and
    /// returns the graph if it is verified.
    fn graph(&mut self) -> Option<&CommitGraph> {
        const OPEN_AFTER: usize = 16;
        if self.used >= OPEN_AFTER
            && matches!(self.graph, GraphState::Unopened | GraphState::Unchecked(_))
        {
            let ignore = |reason: &dyn std::fmt::Display| {
                warn(format_args!("ignoring the commit-graph: {reason}"));
                GraphState::Absent
            };
            self.graph = match std::mem::replace(&mut self.graph, GraphState::Absent) {
                GraphState::Unchecked(graph)
                    if self.used * GRAPH_BYTES_PER_COMMIT < graph.size() =>
                {
                    GraphState::Unchecked(graph)
                }
                GraphState::Unchecked(graph) if graph.is_intact() => GraphState::Checked(graph),
                GraphState::Unchecked(_) => ignore(&"its checksum is wrong"),
                _ => match CommitGraph::open(&self.store().directories, self.store().hash()) {
                    Ok(graph) => graph.map_or(GraphState::Absent, GraphState::Unchecked),
                    Err(error) => ignore(&error),
                },
            };
        }
        self.checked_graph()
    }

    /// Reads the commits that are stored next to this one, on all cores. Returns whether this
    /// commit is now cached.
    ///
    /// A walk discovers one commit at a time, but packs keep commits together, newest first, so the
    /// neighbours are likely to be needed next. This is done only while most of them do get used.
    fn read_ahead(&mut self, number: ObjectNumber) -> bool {
        let store = self.store();
        let paying_off = self.used >= self.short_walk_allowance + READ_AHEAD_FROM
            && self.cache.len() <= self.used + self.used / 2;
        if !self.may_read_ahead || !paying_off || !matches!(self.graph, GraphState::Absent) {
            return false;
        }

        let mut numbers = self.unread_neighbours(number.0..store.catalog.packed_count());
        if numbers.len() < 2 && store.packed(number).is_some() {
            // Some importers write the oldest first.
            numbers = self.unread_neighbours((0..=number.0).rev());
        }
        if numbers.len() < 2 {
            return false;
        }

        // A corrupt commit is not reported here, but only if a walk asks for it.
        let Ok(parsers) = batch::read(store, &numbers, || CommitParser {
            store,
            parsed: Vec::new(),
        }) else {
            self.may_read_ahead = false;
            return false;
        };

        for (member, commit) in parsers.into_iter().flat_map(|parser| parser.parsed) {
            self.remember(numbers[member], commit);
        }
        self.cache.contains(number)
    }

    /// The uncached commits at the start of `candidates`. The search stops at an object that is not
    /// a commit, or at a long run of cached commits.
    fn unread_neighbours(&mut self, candidates: impl Iterator<Item = u32>) -> Vec<ObjectNumber> {
        const MAX_CACHED_IN_A_ROW: usize = 16;

        let limit = (self.used - self.short_walk_allowance).min(MAX_READ_AHEAD);
        let mut found = Vec::new();
        let mut cached_in_a_row = 0;
        for number in candidates.take(limit).map(ObjectNumber) {
            if self.cache.contains(number) {
                cached_in_a_row += 1;
                if cached_in_a_row == MAX_CACHED_IN_A_ROW {
                    break;
                }
            } else if matches!(self.reader.kind(number), Ok(Kind::Commit)) {
                cached_in_a_row = 0;
                found.push(number);
            } else {
                break;
            }
        }
        found
    }
}

/// Parses one thread's share of the commits that are read ahead.
struct CommitParser<'s> {
    store: &'s ObjectStore,
    parsed: Vec<(usize, Commit)>,
}

impl Visitor for CommitParser<'_> {
    type BaseInfo = ();

    fn visit(&mut self, object: Visit<'_, ()>) -> Result<()> {
        if let Some(member) = object.member {
            let links = CommitLinks::parse(self.store.hash(), object.data)?;
            self.parsed.push((member, Commit::new(self.store, &links)));
        }
        Ok(())
    }

    fn missing(&mut self, _: usize) {}
}
