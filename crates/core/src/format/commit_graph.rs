//! Commit-graph files and chains, which give a commit's tree, parents, date and generation number
//! without inflating it.
//!
//! A commit's *position* counts through all the layers of a chain, oldest first. Opening a graph
//! does not verify its checksums; [`CommitGraph::is_intact`] does.

use std::ops::Range;
use std::path::PathBuf;

use super::chunks::{self, Chunks};
use super::id_table::IdTable;
use super::{u32_at, u64_at};
use crate::error::{Error, Result};
use crate::hash::{HashKind, ObjectId};
use crate::mapped::Mapped;
use crate::object::CommitLinks;

const HEADER_LEN: usize = 8;
/// The fields after the tree in a commit's record: two parents, and the level with the date.
const FIELDS_LEN: usize = 16;
/// The date takes the low bits of the last eight bytes of a record, and the level takes the rest.
const DATE_BITS: u32 = 34;
const NO_PARENT: u32 = 0x7000_0000;
/// On a second parent, this says that the other bits are an index into the extra edge list, which
/// has the remaining parents. In that list, it marks a commit's last parent.
const EDGE_FLAG: u32 = 1 << 31;
/// On a date offset, this says that the other bits are an index into the table of 64-bit offsets.
const OVERFLOW_FLAG: u32 = 1 << 31;

/// A commit in the graph. It sorts after all its ancestors, provided that the graph was written
/// correctly.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct GraphCommit {
    /// The generation number: the corrected commit date if every layer has those, or else the
    /// topological level.
    pub(crate) generation: u64,
    /// The position of the commit in the graph.
    pub(crate) position: u32,
}

pub(crate) struct CommitGraph {
    hash: HashKind,
    layers: Vec<GraphLayer>,
    has_corrected_dates: bool,
}

/// One commit-graph file.
struct GraphLayer {
    file: Mapped,
    table: IdTable,
    /// Where the commit data chunk starts.
    records: usize,
    /// The extra edge list, for the parents of octopus merges.
    edges: Range<usize>,
    /// Where the generation data chunk starts. It gives the offset from each commit's date to its
    /// corrected commit date.
    date_offsets: Option<usize>,
    large_date_offsets: Range<usize>,
}

impl CommitGraph {
    /// Opens the graph of the object directory `directories[0]`. The others are its alternates, any
    /// of which may hold layers of a chain.
    pub(crate) fn open(directories: &[PathBuf], hash: HashKind) -> Result<Option<Self>> {
        let info = directories[0].join("info");
        if let Some(file) = Mapped::open(&info.join("commit-graph"))? {
            let layer = GraphLayer::parse(file, hash, &[])?;
            return Ok(Some(Self::new(hash, vec![layer])));
        }

        let chain = chunks::read_chain(&info.join("commit-graphs/commit-graph-chain"), hash)?;
        let mut layers = Vec::new();
        for (number, checksum) in chain.iter().enumerate() {
            let name = format!("info/commit-graphs/graph-{checksum}.graph");
            let found = directories
                .iter()
                .find_map(|objects| Mapped::open(&objects.join(&name)).ok().flatten());
            let file = match found {
                Some(file) if file.ends_with(checksum.as_bytes()) => file,
                _ => return Err(Error::corrupt("a layer of its chain is gone")),
            };
            layers.push(GraphLayer::parse(file, hash, &chain[..number])?);
        }

        if layers.is_empty() {
            return Ok(None);
        }
        Ok(Some(Self::new(hash, layers)))
    }

    fn new(hash: HashKind, layers: Vec<GraphLayer>) -> Self {
        let has_corrected_dates = layers.iter().all(|layer| layer.date_offsets.is_some());
        Self {
            hash,
            layers,
            has_corrected_dates,
        }
    }

    /// The total size of the files in bytes, all of which [`is_intact`](Self::is_intact) reads.
    pub(crate) fn size(&self) -> usize {
        self.layers.iter().map(|layer| layer.file.len()).sum()
    }

    /// Whether the checksum of every layer is right.
    pub(crate) fn is_intact(&self) -> bool {
        self.layers
            .iter()
            .all(|layer| layer.file.trailer_matches(self.hash))
    }

    /// Returns `None` if the commit is not in the graph, or if its record is corrupt.
    pub(crate) fn links(&self, id: &ObjectId) -> Option<CommitLinks> {
        let position = self.position(id)?;
        let mut parents = Vec::new();
        self.for_each_parent(position, |parent| {
            let (layer, local_position) = self.locate(parent)?;
            parents.push(layer.table.id(&layer.file, local_position));
            Some(())
        })?;
        let (layer, local_position) = self.locate(position)?;
        let (tree, fields) = layer.record(local_position, self.hash);
        Some(CommitLinks {
            tree: ObjectId::from_bytes(tree),
            parents,
            time: commit_date(fields),
        })
    }

    pub(crate) fn position(&self, id: &ObjectId) -> Option<u32> {
        let mut below = 0u32;
        for layer in &self.layers {
            if let Some(local_position) = layer.table.find(&layer.file, id) {
                return below.checked_add(local_position);
            }
            below = below.checked_add(layer.table.count)?;
        }
        None
    }

    /// Returns `None` if `position` is out of range, or if the graph has no generation number for
    /// it.
    #[inline]
    pub(crate) fn node(&self, position: u32) -> Option<GraphCommit> {
        // Higher levels are stored as this value, and 0 means that no level was computed.
        const MAX_LEVEL: u32 = (1 << 30) - 1;
        let (layer, local_position) = self.locate(position)?;
        let (_, fields) = layer.record(local_position, self.hash);
        if self.has_corrected_dates {
            let generation = commit_date(fields).checked_add(layer.date_offset(local_position)?)?;
            return Some(GraphCommit {
                generation,
                position,
            });
        }

        let level = u32_at(fields, 8) >> (DATE_BITS - u32::BITS);
        if !(1..MAX_LEVEL).contains(&level) {
            return None;
        }
        Some(GraphCommit {
            generation: level.into(),
            position,
        })
    }

    /// Calls `visit` with the position of each parent. Returns `None` if `visit` does, or if the
    /// record is corrupt.
    #[inline]
    pub(crate) fn for_each_parent(
        &self,
        position: u32,
        mut visit: impl FnMut(u32) -> Option<()>,
    ) -> Option<()> {
        let (layer, local_position) = self.locate(position)?;
        let (_, fields) = layer.record(local_position, self.hash);
        for parent in [u32_at(fields, 0), u32_at(fields, 4)] {
            if parent == NO_PARENT {
                break;
            }
            if parent & EDGE_FLAG == 0 {
                visit(parent)?;
                continue;
            }

            let (edge_list, _) = layer.file[layer.edges.clone()].as_chunks();
            let mut edges = edge_list.iter().skip((parent & !EDGE_FLAG) as usize);
            loop {
                let edge = u32::from_be_bytes(*edges.next()?);
                visit(edge & !EDGE_FLAG)?;
                if edge & EDGE_FLAG != 0 {
                    break;
                }
            }
        }
        Some(())
    }

    /// Returns the layer that holds `position`, and the position within that layer.
    #[inline]
    fn locate(&self, mut position: u32) -> Option<(&GraphLayer, u32)> {
        for layer in &self.layers {
            match position.checked_sub(layer.table.count) {
                Some(rest) => position = rest,
                None => return Some((layer, position)),
            }
        }
        None
    }
}

fn commit_date(fields: &[u8]) -> u64 {
    u64_at(fields, 8) & ((1 << DATE_BITS) - 1)
}

impl GraphLayer {
    /// `below` has the checksums of the lower layers of the chain, which the file must list as its
    /// bases.
    fn parse(file: Mapped, hash: HashKind, below: &[ObjectId]) -> Result<Self> {
        if file.len() < HEADER_LEN
            || !file.starts_with(&[b'C', b'G', b'P', b'H', 1, hash.format_number()])
        {
            return Err(Error::corrupt("unknown signature, version or hash"));
        }

        let chunk_count = file[6];
        let chunks = Chunks::parse(&file, hash, HEADER_LEN, chunk_count)?;
        let bases = file[chunks.get(b"BASE").unwrap_or_default()].chunks(hash.len());
        if !bases.eq(below.iter().map(ObjectId::as_bytes)) {
            return Err(Error::corrupt("it was built on other layers"));
        }

        let table = chunks.id_table(&file, hash)?;
        let records = chunks.sized(b"CDAT", table.count as usize * (hash.len() + FIELDS_LEN))?;
        Ok(Self {
            edges: chunks.get(b"EDGE").unwrap_or_default(),
            date_offsets: chunks.sized(b"GDA2", table.count as usize * 4).ok(),
            large_date_offsets: chunks.get(b"GDO2").unwrap_or_default(),
            file,
            table,
            records,
        })
    }

    /// The id of the commit's tree, and the fields after it.
    #[inline]
    fn record(&self, local_position: u32, hash: HashKind) -> (&[u8], &[u8]) {
        self.file[self.records + local_position as usize * (hash.len() + FIELDS_LEN)..]
            .split_at(hash.len())
    }

    #[inline]
    fn date_offset(&self, local_position: u32) -> Option<u64> {
        let offset = u32_at(&self.file, self.date_offsets? + local_position as usize * 4);
        if offset & OVERFLOW_FLAG == 0 {
            return Some(offset.into());
        }

        let large = self.file[self.large_date_offsets.clone()].as_chunks().0;
        let bytes = large.get((offset & !OVERFLOW_FLAG) as usize)?;
        Some(u64::from_be_bytes(*bytes))
    }
}
