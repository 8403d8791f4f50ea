//! Walking trees, one level of depth at a time.
//!
//! A level's trees can be read in any order, so they are read in the order of their deltas.
//! A delta says which entries a tree shares with its base, and those need no second look.

use crate::error::Result;
use crate::format::delta::{Delta, Instruction};
use crate::object::{Kind, TreeEntry};
use crate::store::batch::{self, Visit, Visitor};
use crate::store::{ObjectSet, ObjectStore, Slot};

/// Stands for a path when looking for objects that are alike.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct PathKey {
    /// The name hash of the bitmap format: the path's last characters count most.
    pub(crate) ending: u32,
    /// A hash of the whole path. Zero at the root, and where only `ending` is known.
    pub(crate) whole: u32,
}

impl PathKey {
    fn child(mut self, name: &[u8]) -> Self {
        let separator: &[u8] = if self == Self::default() { b"" } else { b"/" };
        for &byte in separator.iter().chain(name) {
            self.whole = (self.whole.rotate_left(5) ^ u32::from(byte)).wrapping_mul(0x9e37_79b1);
            if !byte.is_ascii_whitespace() {
                self.ending = (self.ending >> 2).wrapping_add(u32::from(byte) << 24);
            }
        }
        self
    }
}

/// An object, and one of the paths that it has.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Found {
    pub(crate) slot: Slot,
    pub(crate) path: PathKey,
}

impl Found {
    pub(crate) fn root(slot: Slot) -> Self {
        Self { slot, path: PathKey::default() }
    }
}

/// What some trees hold.
#[derive(Default)]
pub(crate) struct Level {
    pub(crate) trees: Vec<Found>,
    pub(crate) blobs: Vec<Found>,
    /// Trees that could not be read because the repository lacks them.
    pub(crate) missing: Vec<Slot>,
}

#[derive(Clone, Copy)]
pub(crate) struct TreeWalk<'w> {
    pub(crate) store: &'w ObjectStore,
    /// Objects to leave out. Those found are added, so that each is reported once.
    /// Without it an object may be reported under several paths.
    pub(crate) seen: Option<&'w ObjectSet>,
    pub(crate) blobs: bool,
}

impl TreeWalk<'_> {
    /// Lists the entries of `trees`, which must be distinct.
    pub(crate) fn expand(&self, trees: &mut [Found]) -> Result<Level> {
        trees.sort_unstable_by_key(|tree| tree.slot);
        let slots: Vec<_> = trees.iter().map(|tree| tree.slot).collect();
        let scanners = batch::read(self.store, &slots, || Scanner { walk: *self, trees, level: Level::default() })?;
        let merge = |mut all: Level, part: Level| {
            all.trees.extend(part.trees);
            all.blobs.extend(part.blobs);
            all.missing.extend(part.missing);
            all
        };
        Ok(scanners.into_iter().map(|scanner| scanner.level).reduce(merge).unwrap_or_default())
    }
}

/// Where the entries of a tree start, and last where it ends.
#[derive(Default)]
struct Outline {
    starts: Vec<u32>,
    /// Whether any start has the [`UNREPORTED`] flag.
    has_unreported: bool,
}

/// Marks an entry that has only been met in trees outside the level.
const UNREPORTED: u32 = 1 << 31;

impl Outline {
    /// `None` if `data` is not a well-formed tree.
    fn of(
        data: &[u8],
        derived: Option<(&Self, Delta<'_>)>,
        store: &ObjectStore,
        unreported: &mut Vec<usize>,
    ) -> Option<Self> {
        u32::try_from(data.len()).ok().filter(|&len| len < UNREPORTED)?;
        let mut starts = Vec::with_capacity(derived.map_or(data.len() / 32, |(base, _)| base.starts.len()) + 8);
        let mut place = 0;
        let mut parse_one = |starts: &mut Vec<u32>, place: &mut usize| {
            unreported.push(starts.len());
            starts.push(*place as u32 | UNREPORTED);
            *place += TreeEntry::parse(store.hash(), &data[*place..]).ok()?.len;
            Some(())
        };
        if let Some((base, mut delta)) = derived {
            let mut made = 0;
            while let Some(instruction) = delta.next_instruction() {
                let copied = match instruction {
                    Instruction::Copy(range) => range,
                    Instruction::Insert(bytes) => {
                        made += bytes.len();
                        continue;
                    }
                };
                let shift = made.wrapping_sub(copied.start);
                while place < made + copied.len() {
                    let shared =
                        if place < made { &[] } else { base.whole_entries(place.wrapping_sub(shift), copied.end) };
                    match shared.split_last() {
                        Some((end, entries @ [_, ..])) => {
                            starts.extend(entries.iter().map(|start| start.wrapping_add(shift as u32)));
                            place = ((end & !UNREPORTED) as usize).wrapping_add(shift);
                        }
                        _ => parse_one(&mut starts, &mut place)?,
                    }
                }
                made += copied.len();
            }
        }
        while place < data.len() {
            parse_one(&mut starts, &mut place)?;
        }
        starts.push(place as u32);
        Some(Self { starts, has_unreported: true })
    }

    /// The starts from `from`, if an entry starts there, up to the last that is within `to`.
    fn whole_entries(&self, from: usize, to: usize) -> &[u32] {
        let offset = |start: &u32| (start & !UNREPORTED) as usize;
        let Ok(first) = self.starts.binary_search_by_key(&from, offset) else { return &[] };
        let rest = &self.starts[first..];
        &rest[..rest.partition_point(|start| offset(start) <= to)]
    }
}

struct Scanner<'w> {
    walk: TreeWalk<'w>,
    trees: &'w [Found],
    level: Level,
}

impl Scanner<'_> {
    fn report(&mut self, entry: &TreeEntry<'_>, folder: PathKey) {
        let list = match entry.kind {
            Some(Kind::Tree) => &mut self.level.trees,
            Some(_) if self.walk.blobs => &mut self.level.blobs,
            _ => return,
        };
        let slot = self.walk.store.slot(&entry.id());
        if self.walk.seen.is_none_or(|seen| seen.insert(slot)) {
            list.push(Found { slot, path: folder.child(entry.name) });
        }
    }
}

impl Visitor for Scanner<'_> {
    type Notes = Outline;

    fn visit(&mut self, object: Visit<'_, Outline>) -> Result<Outline> {
        let store = self.walk.store;
        let mut unreported = Vec::new();
        let outline = Outline::of(object.data, object.derived, store, &mut unreported);
        // Nobody asked for a mere base, so it may be anything. Its deltas are parsed in full.
        let Some(member) = object.member else { return Ok(outline.unwrap_or_default()) };
        let tree = self.trees[member];
        store.expect_kind(tree.slot, object.kind, Kind::Tree)?;
        let mut outline =
            outline.ok_or_else(|| store.blame(tree.slot, crate::Error::corrupt("malformed tree entry")))?;
        if object.derived.is_some_and(|(base, _)| base.has_unreported) {
            unreported = (0..outline.starts.len()).filter(|&number| outline.starts[number] & UNREPORTED != 0).collect();
        }
        for number in unreported {
            outline.starts[number] &= !UNREPORTED;
            self.report(&TreeEntry::parse(store.hash(), &object.data[outline.starts[number] as usize..])?, tree.path);
        }
        outline.has_unreported = false;
        Ok(outline)
    }

    fn missing(&mut self, member: usize) {
        self.level.missing.push(self.trees[member].slot);
    }
}
