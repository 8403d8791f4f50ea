//! Commit-graph files and chains: each commit's tree, parents and date, without inflating it.

use std::ops::Range;
use std::path::{Path, PathBuf};

use super::chunks::{self, Chunks};
use super::id_table::IdTable;
use super::{u32_at, u64_at};
use crate::error::{Error, Result};
use crate::hash::{HashKind, ObjectId};
use crate::mapped::Mapped;
use crate::object::CommitLinks;

const HEADER_LEN: usize = 8;
const NO_PARENT: u32 = 0x7000_0000;
/// On a second parent: the rest are in the edge list. On an edge: it is the last.
const EDGE_FLAG: u32 = 1 << 31;
/// On a date's offset: it is too large, and the rest is its place in the list of those.
const OVERFLOW_FLAG: u32 = 1 << 31;

/// A commit in the graph. It sorts after all its ancestors, unless the graph's writer went wrong.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Node {
    /// The corrected commit date if every layer has those, or else the topological level.
    pub(crate) generation: u64,
    /// Its number, counted across the layers.
    pub(crate) position: u32,
}

pub(crate) struct CommitGraph {
    hash: HashKind,
    layers: Vec<Layer>,
    has_corrected_dates: bool,
}

struct Layer {
    file: Mapped,
    table: IdTable,
    records: usize,
    edges: Range<usize>,
    /// Where it says how far each corrected commit date is after the real one.
    date_offsets: Option<usize>,
    large_date_offsets: Range<usize>,
}

impl CommitGraph {
    /// The graph of `directories[0]`. The lower layers of a chain may lie in any of them.
    pub(crate) fn open(directories: &[PathBuf], hash: HashKind) -> Result<Option<Self>> {
        let info = directories[0].join("info");
        if let Some(file) = Mapped::open(&info.join("commit-graph"))? {
            return Ok(Some(Self::new(hash, vec![Layer::parse(file, hash, &[])?])));
        }
        let chain = chunks::read_chain(&info.join("commit-graphs/commit-graph-chain"), hash)?;
        let mut layers = Vec::new();
        for (number, checksum) in chain.iter().enumerate() {
            let open = |objects: &Path| {
                Mapped::open(&objects.join(format!("info/commit-graphs/graph-{checksum}.graph")))
                    .ok()?
            };
            let file = directories
                .iter()
                .find_map(|objects| open(objects))
                .filter(|file| file.ends_with(checksum.as_bytes()));
            let file = file.ok_or_else(|| Error::corrupt("a layer of its chain is gone"))?;
            layers.push(Layer::parse(file, hash, &chain[..number])?);
        }
        Ok((!layers.is_empty()).then(|| Self::new(hash, layers)))
    }

    fn new(hash: HashKind, layers: Vec<Layer>) -> Self {
        let has_corrected_dates = layers.iter().all(|layer| layer.date_offsets.is_some());
        Self {
            hash,
            layers,
            has_corrected_dates,
        }
    }

    /// Its size in bytes, all of which [`is_intact`](Self::is_intact) reads.
    pub(crate) fn size(&self) -> usize {
        self.layers.iter().map(|layer| layer.file.len()).sum()
    }

    pub(crate) fn is_intact(&self) -> bool {
        self.layers
            .iter()
            .all(|layer| self.hash.trailer_matches(&layer.file))
    }

    /// `None` if the graph lacks the commit, or its record makes no sense.
    pub(crate) fn links(&self, id: &ObjectId) -> Option<CommitLinks> {
        let position = self.position(id)?;
        let mut parents = Vec::new();
        self.for_each_parent(position, |parent| {
            let (layer, row) = self.place(parent)?;
            parents.push(layer.table.id(&layer.file, row));
            Some(())
        })?;
        let (layer, row) = self.place(position)?;
        let (tree, fields) = layer.record(row, self.hash);
        Some(CommitLinks {
            tree: ObjectId::from_bytes(tree),
            parents,
            time: commit_date(fields),
        })
    }

    pub(crate) fn position(&self, id: &ObjectId) -> Option<u32> {
        let mut below = 0u32;
        for layer in &self.layers {
            if let Some(row) = layer.table.find(&layer.file, id) {
                return below.checked_add(row);
            }
            below = below.checked_add(layer.table.count)?;
        }
        None
    }

    /// `None` if there is no such commit, or the graph has no generation number for it.
    #[inline]
    pub(crate) fn node(&self, position: u32) -> Option<Node> {
        const TOO_HIGH: u32 = (1 << 30) - 1;
        let (layer, row) = self.place(position)?;
        let (_, fields) = layer.record(row, self.hash);
        if self.has_corrected_dates {
            return Some(Node {
                generation: commit_date(fields).checked_add(layer.date_offset(row)?)?,
                position,
            });
        }
        let level = u32_at(fields, 8) >> 2;
        (1..TOO_HIGH).contains(&level).then_some(Node {
            generation: level.into(),
            position,
        })
    }

    /// Gives `visit` the position of each parent. `None` if it says so, or the record makes no sense.
    #[inline]
    pub(crate) fn for_each_parent(
        &self,
        position: u32,
        mut visit: impl FnMut(u32) -> Option<()>,
    ) -> Option<()> {
        let (layer, row) = self.place(position)?;
        let (_, fields) = layer.record(row, self.hash);
        for parent in [u32_at(fields, 0), u32_at(fields, 4)] {
            if parent == NO_PARENT {
                break;
            }
            if parent & EDGE_FLAG == 0 {
                visit(parent)?;
                continue;
            }
            let mut edges = layer.file[layer.edges.clone()]
                .as_chunks()
                .0
                .iter()
                .skip((parent & !EDGE_FLAG) as usize);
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

    /// The layer that holds this position, and the row in it.
    #[inline]
    fn place(&self, mut position: u32) -> Option<(&Layer, u32)> {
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
    u64_at(fields, 8) & ((1 << 34) - 1)
}

impl Layer {
    fn parse(file: Mapped, hash: HashKind, below: &[ObjectId]) -> Result<Self> {
        if file.len() < HEADER_LEN
            || !file.starts_with(&[b'C', b'G', b'P', b'H', 1, hash.format_number()])
        {
            return Err(Error::corrupt("unknown signature, version or hash"));
        }
        let chunks = Chunks::parse(&file, hash, HEADER_LEN, file[6])?;
        if !file[chunks.get(b"BASE").unwrap_or_default()]
            .chunks(hash.len())
            .eq(below.iter().map(ObjectId::as_bytes))
        {
            return Err(Error::corrupt("it was built on other layers"));
        }
        let table = chunks.id_table(&file, hash)?;
        let records = chunks.sized(b"CDAT", table.count as usize * (hash.len() + 16))?;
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
    fn record(&self, row: u32, hash: HashKind) -> (&[u8], &[u8]) {
        self.file[self.records + row as usize * (hash.len() + 16)..].split_at(hash.len())
    }

    #[inline]
    fn date_offset(&self, row: u32) -> Option<u64> {
        let offset = u32_at(&self.file, self.date_offsets? + row as usize * 4);
        if offset & OVERFLOW_FLAG == 0 {
            return Some(offset.into());
        }
        let large = self.file[self.large_date_offsets.clone()].as_chunks().0;
        Some(u64::from_be_bytes(
            *large.get((offset & !OVERFLOW_FLAG) as usize)?,
        ))
    }
}
