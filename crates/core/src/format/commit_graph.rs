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

/// A generation number. That of a commit in the graph is higher than those of all its ancestors.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Generation(u32);

impl Generation {
    /// That of every commit outside the graph. No commit inside descends from one.
    pub(crate) const INFINITY: Self = Self(u32::MAX);
}

pub(crate) struct CommitGraph {
    hash: HashKind,
    layers: Vec<Layer>,
}

struct Layer {
    file: Mapped,
    table: IdTable,
    records: usize,
    edges: Range<usize>,
}

impl CommitGraph {
    /// The graph of `directories[0]`. The lower layers of a chain may lie in any of them.
    pub(crate) fn open(directories: &[PathBuf], hash: HashKind) -> Result<Option<Self>> {
        let info = directories[0].join("info");
        if let Some(file) = Mapped::open(&info.join("commit-graph"))? {
            return Ok(Some(Self { hash, layers: vec![Layer::parse(file, hash, &[])?] }));
        }
        let chain = chunks::read_chain(&info.join("commit-graphs/commit-graph-chain"), hash)?;
        let mut layers = Vec::new();
        for (number, checksum) in chain.iter().enumerate() {
            let open = |objects: &Path| {
                Mapped::open(&objects.join(format!("info/commit-graphs/graph-{checksum}.graph"))).ok()?
            };
            let file =
                directories.iter().find_map(|objects| open(objects)).filter(|file| file.ends_with(checksum.as_bytes()));
            let file = file.ok_or_else(|| Error::corrupt("a layer of its chain is gone"))?;
            layers.push(Layer::parse(file, hash, &chain[..number])?);
        }
        Ok((!layers.is_empty()).then_some(Self { hash, layers }))
    }

    /// Its size in bytes, all of which [`is_intact`](Self::is_intact) reads.
    pub(crate) fn size(&self) -> usize {
        self.layers.iter().map(|layer| layer.file.len()).sum()
    }

    pub(crate) fn is_intact(&self) -> bool {
        self.layers.iter().all(|layer| self.hash.trailer_matches(&layer.file))
    }

    /// `None` if the graph lacks the commit, or its record makes no sense.
    pub(crate) fn links(&self, id: &ObjectId) -> Option<CommitLinks> {
        let (layer, record) = self.record(id)?;
        let (tree, fields) = record.split_at(self.hash.len());
        let mut parents = Vec::new();
        for parent in [u32_at(fields, 0), u32_at(fields, 4)].into_iter().take_while(|&parent| parent != NO_PARENT) {
            if parent & EDGE_FLAG == 0 {
                parents.push(self.id(parent)?);
                continue;
            }
            let mut edges = layer.file[layer.edges.clone()].as_chunks().0.iter().skip((parent & !EDGE_FLAG) as usize);
            loop {
                let edge = u32::from_be_bytes(*edges.next()?);
                parents.push(self.id(edge & !EDGE_FLAG)?);
                if edge & EDGE_FLAG != 0 {
                    break;
                }
            }
        }
        Some(CommitLinks { tree: ObjectId::from_bytes(tree), parents, time: u64_at(fields, 8) & ((1 << 34) - 1) })
    }

    /// `None` if its writer computed no topological level, or the level did not fit.
    pub(crate) fn generation(&self, id: &ObjectId) -> Option<Generation> {
        const TOO_HIGH: u32 = (1 << 30) - 1;
        let Some((_, record)) = self.record(id) else { return Some(Generation::INFINITY) };
        let level = u32_at(record, self.hash.len() + 8) >> 2;
        (1..TOO_HIGH).contains(&level).then_some(Generation(level))
    }

    fn record(&self, id: &ObjectId) -> Option<(&Layer, &[u8])> {
        let (layer, row) = self.layers.iter().find_map(|layer| Some((layer, layer.table.find(&layer.file, id)?)))?;
        Some((layer, &layer.file[layer.records + row as usize * (self.hash.len() + 16)..]))
    }

    /// The commit with this number, counted across the layers.
    fn id(&self, mut number: u32) -> Option<ObjectId> {
        for layer in &self.layers {
            match number.checked_sub(layer.table.count) {
                Some(rest) => number = rest,
                None => return Some(layer.table.id(&layer.file, number)),
            }
        }
        None
    }
}

impl Layer {
    fn parse(file: Mapped, hash: HashKind, below: &[ObjectId]) -> Result<Self> {
        if file.len() < HEADER_LEN || !file.starts_with(&[b'C', b'G', b'P', b'H', 1, hash.format_number()]) {
            return Err(Error::corrupt("unknown signature, version or hash"));
        }
        let chunks = Chunks::parse(&file, hash, HEADER_LEN, file[6])?;
        if !file[chunks.get(b"BASE").unwrap_or_default()].chunks(hash.len()).eq(below.iter().map(ObjectId::as_bytes)) {
            return Err(Error::corrupt("it was built on other layers"));
        }
        let table = chunks.id_table(&file, hash)?;
        let records = chunks.sized(b"CDAT", table.count as usize * (hash.len() + 16))?;
        Ok(Self { edges: chunks.get(b"EDGE").unwrap_or_default(), file, table, records })
    }
}
