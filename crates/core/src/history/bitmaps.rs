//! Reachability bitmaps, with their bits translated into object numbers.
//!
//! One wrong bit in a bitmap, or in the MIDX that gives the bits their order, would silently drop
//! an object from a pack. So the checksums of both are verified before use, and a request that is
//! too small to repay the verification does without bitmaps.

use std::path::Path;

use foldhash::{HashMap, HashSet};

use super::Commits;
use super::date_queue::DateQueue;
use crate::error::{Error, Result};
use crate::format::bitmap::BitmapFile;
use crate::format::multi_index::MultiPackIndex;
use crate::hash::ObjectId;
use crate::mapped::Mapped;
use crate::object::Kind;
use crate::store::{LookupIndex, ObjectNumber, ObjectSet, ObjectStore};
use crate::trace::warn;

/// Checksumming this many bytes takes about as long as walking one commit and its trees.
const BYTES_PER_COMMIT: u64 = 64 << 10;

/// The verified reachability bitmaps of one pack or one MIDX.
pub(crate) struct Bitmaps<'s> {
    store: &'s ObjectStore,
    /// The pack index or MIDX that the bitmaps belong to.
    index: &'s LookupIndex,
    /// One file for a pack, or one for each layer of a MIDX, oldest first.
    files: Vec<BitmapFile>,
    /// The translation of all bits into object numbers, in bit order.
    runs: Vec<BitRun>,
    bit_count: u32,
    /// For each commit that has a bitmap: the index in `files`, and the entry in that file.
    entries: HashMap<ObjectNumber, (usize, usize)>,
}

/// Consecutive bits that stand for consecutive object numbers, starting at `first`.
struct BitRun {
    bits: std::ops::Range<u32>,
    first: ObjectNumber,
}

fn index_mismatch() -> Error {
    Error::corrupt("it does not fit its index")
}

/// How many bytes opening the bitmaps of `index` has to check.
fn bytes_to_check(store: &ObjectStore, index: &LookupIndex) -> u64 {
    let size = |path: &Path| path.metadata().map_or(0, |metadata| metadata.len());
    match index {
        LookupIndex::Pack(number) => size(
            &store.catalog.packs[*number]
                .index_path
                .with_extension("bitmap"),
        ),
        LookupIndex::Midx(layers) => layers
            .iter()
            .map(|(layer, _)| layer.size() as u64 + size(&layer.bitmap_path))
            .sum(),
    }
}

/// Whether a walk down from `wants` reaches the history of `haves` within `budget` commits. The
/// estimate relies on commit dates and may be wrong, which costs only speed.
fn is_short_walk(
    commits: &mut Commits<'_>,
    wants: &[ObjectNumber],
    haves: &[ObjectNumber],
    budget: usize,
) -> Result<bool> {
    let mut queue = DateQueue::default();
    let mut seen = HashSet::default();
    let mut interesting: HashSet<ObjectNumber> = wants.iter().copied().collect();
    for have in haves {
        interesting.remove(have);
    }
    if interesting.len() > budget {
        return Ok(false);
    }

    for &tip in wants.iter().chain(haves) {
        if seen.insert(tip) {
            queue.push(commits.get(tip)?.time, tip);
        }
    }

    for _ in 0..budget {
        if interesting.is_empty() {
            break;
        }
        let Some((_, commit)) = queue.pop() else {
            break;
        };
        let is_wanted = interesting.remove(&commit);
        let parents = commits.get(commit)?.parents;
        if is_wanted && parents.is_empty() {
            // All of a root commit's tree is new to the peer, and it may be of any size.
            return Ok(false);
        }
        for &parent in parents.iter() {
            let is_new = seen.insert(parent);
            if is_new {
                queue.push(commits.get(parent)?.time, parent);
            }
            if !is_wanted {
                interesting.remove(&parent);
            } else if is_new {
                interesting.insert(parent);
            }
        }
    }
    Ok(interesting.is_empty())
}

impl<'s> Bitmaps<'s> {
    /// How many commits can be walked in the time that opening the bitmaps takes, or `None` if the
    /// store has no bitmaps.
    pub(crate) fn cost_in_commits(store: &ObjectStore) -> Option<usize> {
        let index = store.catalog.bitmapped_index()?;
        Some((bytes_to_check(store, index) / BYTES_PER_COMMIT) as usize)
    }

    /// Whether the store has bitmaps, and the walk from `wants` down to `haves` is long enough to
    /// repay verifying them.
    pub(crate) fn are_worth_opening(
        commits: &mut Commits<'_>,
        wants: &[ObjectNumber],
        haves: &[ObjectNumber],
    ) -> bool {
        /// With a smaller budget than this, the check costs too little to be worth avoiding.
        const MIN_BUDGET: usize = 16;
        let Some(budget) = Self::cost_in_commits(commits.store()) else {
            return false;
        };
        if budget < MIN_BUDGET || (haves.is_empty() && !wants.is_empty()) {
            return true;
        }
        // Errors are left for the real walk to report, since it may not need the unreadable commit.
        !is_short_walk(commits, wants, haves, budget).unwrap_or(false)
    }

    /// Opens and verifies the store's bitmaps. Returns `None` if there are none, or, with a
    /// warning, if they are unusable.
    pub(crate) fn open(store: &'s ObjectStore) -> Option<Self> {
        let index = store.catalog.bitmapped_index()?;
        let mut bitmaps = Self {
            store,
            index,
            files: Vec::new(),
            runs: Vec::new(),
            bit_count: 0,
            entries: HashMap::default(),
        };
        if let Err(error) = bitmaps.load() {
            warn(format_args!("ignoring the bitmap: {error}"));
            return None;
        }
        if bitmaps.files.is_empty() {
            return None;
        }
        Some(bitmaps)
    }

    fn load(&mut self) -> Result<()> {
        let catalog = &self.store.catalog;
        let hash = self.store.hash();
        match self.index {
            LookupIndex::Pack(number) => {
                let pack = &catalog.packs[*number];
                let Some(file) = Mapped::open(&pack.index_path.with_extension("bitmap"))? else {
                    return Ok(());
                };
                self.files.push(BitmapFile::parse(
                    file,
                    hash,
                    pack.checksum(),
                    pack.count(),
                )?);
                self.add_run(pack.count(), catalog.number_of(*number, 0));
            }
            LookupIndex::Midx(layers) => {
                for (layer, pack_numbers) in layers {
                    let Some(file) = Mapped::open(&layer.bitmap_path)? else {
                        break;
                    };
                    if !layer.is_intact() {
                        return Err(Error::corrupt(
                            "the checksum of its multi-pack-index is wrong",
                        ));
                    }
                    self.files.push(BitmapFile::parse(
                        file,
                        hash,
                        layer.checksum.as_bytes(),
                        layer.count(),
                    )?);
                    self.add_layer(layer, pack_numbers)
                        .ok_or_else(index_mismatch)?;
                }
            }
        }

        for (file_number, file) in self.files.iter().enumerate() {
            for (entry, index_position) in file.commit_index_positions().enumerate() {
                let commit = self
                    .id_at(index_position)
                    .and_then(|id| catalog.find(&id))
                    .ok_or_else(index_mismatch)?;
                self.entries.insert(commit, (file_number, entry));
            }
        }
        Ok(())
    }

    /// Maps the next `len` bits to the object numbers from `first` on.
    fn add_run(&mut self, len: u32, first: ObjectNumber) {
        let start = self.bit_count;
        self.bit_count += len;
        match self.runs.last_mut() {
            Some(last) if last.first.0 + last.bits.len() as u32 == first.0 => {
                last.bits.end = self.bit_count
            }
            _ => self.runs.push(BitRun {
                bits: start..self.bit_count,
                first,
            }),
        }
    }

    /// Maps the bits of a MIDX layer. They go through the layer's packs one by one, in offset
    /// order, and skip each duplicate for which the MIDX chose another pack's copy.
    fn add_layer(&mut self, layer: &MultiPackIndex, pack_numbers: &[usize]) -> Option<()> {
        let catalog = &self.store.catalog;
        let earlier = self.bit_count;
        let locate = |bit: u32| {
            let index_position = layer.index_position_of_bit(bit, earlier)?;
            Some((
                *pack_numbers.get(layer.pack_number(index_position))?,
                layer.offset(index_position)?,
            ))
        };

        while self.bit_count - earlier < layer.count() {
            let bit = self.bit_count - earlier;
            let (number, offset) = locate(bit)?;
            let pack = &catalog.packs[number];
            let position = pack.position_at(offset)?;

            // If the bit `n` bits further on stands for the entry `n` positions further on, no
            // entry between them was skipped. Double the run's length while that holds.
            let is_consecutive = |len: u32| {
                position + len <= pack.count()
                    && locate(bit + len - 1) == Some((number, pack.offset(position + len - 1)))
            };
            let mut len = 1;
            while is_consecutive(2 * len) {
                len *= 2;
            }
            self.add_run(len, catalog.number_of(number, position));
        }
        Some(())
    }

    /// The id at an index position. In a MIDX, positions are counted across all layers.
    fn id_at(&self, mut index_position: u32) -> Option<ObjectId> {
        match self.index {
            LookupIndex::Pack(number) => {
                let index = &self.store.catalog.packs[*number].index;
                if index_position < index.count() {
                    return Some(index.id(index_position));
                }
            }
            LookupIndex::Midx(layers) => {
                for (layer, _) in layers {
                    if index_position < layer.count() {
                        return Some(layer.id(index_position));
                    }
                    index_position -= layer.count();
                }
            }
        }
        None
    }

    /// Adds to `set` the objects whose bits `decode` sets. If `decode` fails, this adds nothing and
    /// returns false.
    fn add_decoded(&self, set: &ObjectSet, decode: impl FnOnce(&mut [u64]) -> Option<()>) -> bool {
        let mut words = vec![0; self.bit_count.div_ceil(64) as usize];
        if decode(&mut words).is_none() {
            return false;
        }
        for run in &self.runs {
            set.add_bits(&words, run.bits.clone(), run.first);
        }
        true
    }

    /// Every object of type `kind` that the bitmaps cover.
    pub(crate) fn of_kind(&self, kind: Kind) -> Result<ObjectSet> {
        let set = ObjectSet::new(self.store);
        let decoded = self.add_decoded(&set, |words| {
            for file in &self.files {
                file.xor_kind(kind, words)?;
            }
            Some(())
        });
        if !decoded {
            return Err(index_mismatch().within("the bitmap"));
        }
        Ok(set)
    }

    /// The object's name hash, if the bitmap has a name-hash cache and covers the object.
    pub(crate) fn name_hash(&self, object: ObjectNumber) -> Option<u32> {
        let id = self.store.id(object);
        match self.index {
            LookupIndex::Pack(number) => {
                self.files[0].name_hash(self.store.catalog.packs[*number].index.find(&id)?)
            }
            LookupIndex::Midx(layers) => layers
                .iter()
                .zip(&self.files)
                .find_map(|((layer, _), file)| file.name_hash(layer.find(&id)?)),
        }
    }

    /// Walks down from `tips` as far as the first commits that have bitmaps, and adds the objects
    /// of those bitmaps to `covered`. Returns the walked commits that no bitmap covers, newest
    /// first.
    ///
    /// When walking from the wants, pass the `uninteresting` objects, at which the walk stops. When
    /// walking from the haves, pass `None`. A missing commit is then skipped, since we may have
    /// only a part of the peer's history.
    pub(crate) fn cover(
        &self,
        commits: &mut Commits<'_>,
        tips: &[ObjectNumber],
        uninteresting: Option<&ObjectSet>,
        covered: &ObjectSet,
    ) -> Result<Vec<ObjectNumber>> {
        let needs_walk = |commit| {
            !covered.contains(commit) && !uninteresting.is_some_and(|set| set.contains(commit))
        };
        let queued = ObjectSet::new(self.store);
        let mut queue = DateQueue::default();
        let mut uncovered = Vec::new();

        // Take the tips that have bitmaps first, in pack order. Packs start with the newest
        // commits, whose bitmaps make most others unnecessary.
        let mut next = tips.to_vec();
        next.sort_unstable_by_key(|tip| (!self.entries.contains_key(tip), *tip));
        loop {
            for commit in next.drain(..) {
                if !needs_walk(commit) || !queued.insert(commit) {
                    continue;
                }
                if self.add_reachable(covered, commit) {
                    continue;
                }
                let parsed = match uninteresting {
                    Some(_) => Some(commits.get(commit)?),
                    None => commits.get_if_present(commit)?,
                };
                if let Some(parsed) = parsed {
                    queue.push(parsed.time, commit);
                }
            }

            let Some((_, commit)) = queue.pop() else {
                break;
            };
            if needs_walk(commit) {
                uncovered.push(commit);
                next.extend_from_slice(&commits.get(commit)?.parents);
            }
        }

        // A bitmap that was found later may cover commits that were walked earlier.
        uncovered.retain(|&commit| needs_walk(commit));
        Ok(uncovered)
    }

    /// Adds all that `commit` reaches to `set`. Returns false if the commit has no usable bitmap.
    fn add_reachable(&self, set: &ObjectSet, commit: ObjectNumber) -> bool {
        let Some(&(file, entry)) = self.entries.get(&commit) else {
            return false;
        };
        self.add_decoded(set, |words| self.files[file].xor_reachable(entry, words))
    }
}
