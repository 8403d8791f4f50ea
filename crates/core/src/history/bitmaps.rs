//! Reachability bitmaps, translated from their own numbering into slots.
//!
//! One wrong bit in a bitmap, or in the multi-pack index that numbers its bits, would drop an object
//! without a sign. So both are checked whole before use, and a job too small to repay that does without.

use std::path::Path;

use foldhash::{HashMap, HashSet};

use super::Commits;
use super::range::DateQueue;
use crate::error::{Error, Result};
use crate::format::bitmap::BitmapFile;
use crate::format::multi_index::MultiIndex;
use crate::hash::ObjectId;
use crate::mapped::Mapped;
use crate::object::Kind;
use crate::store::{ObjectNumber, ObjectSet, ObjectStore, Route};
use crate::trace::warn;

/// Checking this much of a file takes about as long as walking one commit and its trees.
const BYTES_PER_COMMIT: u64 = 64 << 10;

pub(crate) struct Bitmaps<'s> {
    store: &'s ObjectStore,
    route: &'s Route,
    /// One for a pack, or one for each layer of a multi-pack index from the oldest on.
    files: Vec<BitmapFile>,
    stretches: Vec<Stretch>,
    bit_count: u32,
    /// The file and entry of each commit that has a bitmap.
    entries: HashMap<ObjectNumber, (usize, usize)>,
}

/// Consecutive bits that stand for consecutive slots.
struct Stretch {
    bits: std::ops::Range<u32>,
    first: ObjectNumber,
}

fn unsound() -> Error {
    Error::corrupt("it does not fit its index")
}

/// How many bytes opening the bitmaps of `route` has to check.
fn bytes_to_check(store: &ObjectStore, route: &Route) -> u64 {
    let size = |path: &Path| path.metadata().map_or(0, |metadata| metadata.len());
    match route {
        Route::Pack(number) => size(
            &store.catalog.packs[*number]
                .index_path
                .with_extension("bitmap"),
        ),
        Route::Multi(layers) => layers
            .iter()
            .map(|(layer, _)| layer.size() as u64 + size(&layer.bitmap_path))
            .sum(),
    }
}

/// Whether a walk down from `wants` ends in the history of `haves` within `budget` commits. It goes
/// by dates and may be wrong, which costs only speed.
fn is_short_walk(
    commits: &mut Commits<'_>,
    wants: &[ObjectNumber],
    haves: &[ObjectNumber],
    budget: usize,
) -> Result<bool> {
    let mut queue = DateQueue::default();
    let mut met = HashSet::default();
    let mut open: HashSet<ObjectNumber> = wants.iter().copied().collect();
    for have in haves {
        open.remove(have);
    }
    if open.len() > budget {
        return Ok(false);
    }
    for &tip in wants.iter().chain(haves) {
        if met.insert(tip) {
            queue.push(commits.get(tip)?.time, tip);
        }
    }
    for _ in 0..budget {
        if open.is_empty() {
            break;
        }
        let Some((_, slot)) = queue.pop() else { break };
        let is_wanted = open.remove(&slot);
        let parents = commits.get(slot)?.parents;
        if is_wanted && parents.is_empty() {
            // All of a root commit's tree is new to the peer, and it may be of any size.
            return Ok(false);
        }
        for &parent in parents.iter() {
            let is_new = met.insert(parent);
            if is_new {
                queue.push(commits.get(parent)?.time, parent);
            }
            if !is_wanted {
                open.remove(&parent);
            } else if is_new {
                open.insert(parent);
            }
        }
    }
    Ok(open.is_empty())
}

impl<'s> Bitmaps<'s> {
    /// How many commits can be walked in the time that opening them takes. `None` if there are none.
    pub(crate) fn cost_in_commits(store: &ObjectStore) -> Option<usize> {
        let route = store.catalog.bitmapped_route()?;
        Some((bytes_to_check(store, route) / BYTES_PER_COMMIT) as usize)
    }

    /// Whether there are bitmaps, and selecting the commits from `haves` to `wants` would repay their check.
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
        // An error is left for the real walk, which may not need the commit that has it.
        !is_short_walk(commits, wants, haves, budget).unwrap_or(false)
    }

    /// `None` if there are none that can be used.
    pub(crate) fn open(store: &'s ObjectStore) -> Option<Self> {
        let route = store.catalog.bitmapped_route()?;
        let mut bitmaps = Self {
            store,
            route,
            files: Vec::new(),
            stretches: Vec::new(),
            bit_count: 0,
            entries: HashMap::default(),
        };
        bitmaps
            .load()
            .inspect_err(|error| warn(format_args!("ignoring the bitmap: {error}")))
            .ok()?;
        (!bitmaps.files.is_empty()).then_some(bitmaps)
    }

    fn load(&mut self) -> Result<()> {
        let catalog = &self.store.catalog;
        let hash = self.store.hash();
        match self.route {
            Route::Pack(number) => {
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
                self.add_stretch(pack.count(), catalog.number_of(*number, 0));
            }
            Route::Multi(layers) => {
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
                    self.add_layer(layer, pack_numbers).ok_or_else(unsound)?;
                }
            }
        }
        for (file_number, file) in self.files.iter().enumerate() {
            for (entry, row) in file.commit_rows().enumerate() {
                let slot = self
                    .id_of_row(row)
                    .and_then(|id| catalog.find(&id))
                    .ok_or_else(unsound)?;
                self.entries.insert(slot, (file_number, entry));
            }
        }
        Ok(())
    }

    fn add_stretch(&mut self, len: u32, first: ObjectNumber) {
        let start = self.bit_count;
        self.bit_count += len;
        match self.stretches.last_mut() {
            Some(last) if last.first.0 + last.bits.len() as u32 == first.0 => {
                last.bits.end = self.bit_count
            }
            _ => self.stretches.push(Stretch {
                bits: start..self.bit_count,
                first,
            }),
        }
    }

    /// A layer's bits go through its packs one by one, leaving out copies that count elsewhere.
    fn add_layer(&mut self, layer: &MultiIndex, pack_numbers: &[usize]) -> Option<()> {
        let catalog = &self.store.catalog;
        let earlier = self.bit_count;
        let locate = |bit: u32| {
            let row = layer.row_of_bit(bit, earlier)?;
            Some((
                *pack_numbers.get(layer.pack_number(row))?,
                layer.offset(row)?,
            ))
        };
        while self.bit_count - earlier < layer.count() {
            let bit = self.bit_count - earlier;
            let (number, offset) = locate(bit)?;
            let pack = &catalog.packs[number];
            let position = pack.position_at(offset)?;
            // If a later bit is as far along in the pack, nothing between was left out.
            let unbroken = |len: u32| {
                position + len <= pack.count()
                    && locate(bit + len - 1) == Some((number, pack.offset(position + len - 1)))
            };
            let mut len = 1;
            while unbroken(2 * len) {
                len *= 2;
            }
            self.add_stretch(len, catalog.number_of(number, position));
        }
        Some(())
    }

    /// Rows are counted across the layers.
    fn id_of_row(&self, mut row: u32) -> Option<ObjectId> {
        match self.route {
            Route::Pack(number) => Some(&self.store.catalog.packs[*number].index)
                .filter(|index| row < index.count())
                .map(|index| index.id(row)),
            Route::Multi(layers) => layers.iter().find_map(|(layer, _)| {
                let found = (row < layer.count()).then(|| layer.id(row));
                row = row.wrapping_sub(layer.count());
                found
            }),
        }
    }

    /// Adds to `set` the bits that `decode` produces. False if it fails.
    fn add_decoded(&self, set: &ObjectSet, decode: impl FnOnce(&mut [u64]) -> Option<()>) -> bool {
        let mut words = vec![0; self.bit_count.div_ceil(64) as usize];
        let decoded = decode(&mut words).is_some();
        for stretch in self.stretches.iter().filter(|_| decoded) {
            set.add_bits(&words, stretch.bits.clone(), stretch.first);
        }
        decoded
    }

    /// Every object of `kind` that the bitmaps cover.
    pub(crate) fn of_kind(&self, kind: Kind) -> Result<ObjectSet> {
        let set = ObjectSet::new(self.store);
        let decoded = self.add_decoded(&set, |words| {
            self.files
                .iter()
                .try_for_each(|file| file.xor_kind(kind, words))
        });
        decoded
            .then_some(set)
            .ok_or_else(|| unsound().within("the bitmap"))
    }

    /// The hash of the end of the object's path, where the bitmap records it.
    pub(crate) fn name_hash(&self, slot: ObjectNumber) -> Option<u32> {
        let id = self.store.id(slot);
        match self.route {
            Route::Pack(number) => {
                self.files[0].name_hash(self.store.catalog.packs[*number].index.find(&id)?)
            }
            Route::Multi(layers) => layers
                .iter()
                .zip(&self.files)
                .find_map(|((layer, _), file)| file.name_hash(layer.find(&id)?)),
        }
    }

    /// Walks down from `tips` as far as the first commits with bitmaps, and adds those
    /// bitmaps to `covered`. Returns the commits that it does not cover, newest first.
    ///
    /// `held` is where to stop. Without it these are the peer's commits, which we may lack.
    pub(crate) fn cover(
        &self,
        commits: &mut Commits<'_>,
        tips: &[ObjectNumber],
        held: Option<&ObjectSet>,
        covered: &ObjectSet,
    ) -> Result<Vec<ObjectNumber>> {
        let is_open =
            |slot| !covered.contains(slot) && !held.is_some_and(|held| held.contains(slot));
        let queued = ObjectSet::new(self.store);
        let mut queue = DateQueue::default();
        let mut uncovered = Vec::new();
        // Packs start with the newest commits, whose bitmaps make most others unnecessary.
        let mut next = tips.to_vec();
        next.sort_unstable_by_key(|slot| (!self.entries.contains_key(slot), *slot));
        loop {
            for slot in next
                .drain(..)
                .filter(|&slot| is_open(slot) && queued.insert(slot))
            {
                let add = |&(file, entry): &(usize, usize)| {
                    self.add_decoded(covered, |words| {
                        self.files[file].xor_reachable(entry, words)
                    })
                };
                if !self.entries.get(&slot).is_some_and(add) {
                    let commit = if held.is_some() {
                        Some(commits.get(slot)?)
                    } else {
                        commits.get_if_present(slot)?
                    };
                    commit.inspect(|commit| queue.push(commit.time, slot));
                }
            }
            let Some((_, slot)) = queue.pop() else { break };
            if is_open(slot) {
                uncovered.push(slot);
                next.extend_from_slice(&commits.get(slot)?.parents);
            }
        }
        uncovered.retain(|&slot| is_open(slot));
        Ok(uncovered)
    }
}
