//! Walking trees, one level of depth at a time.
//!
//! A level's trees can be read in any order, so they are read in the order of their deltas.
//! A delta says which entries a tree shares with its base, and those need no second look.

use super::Outline;
use crate::error::{Error, Result};
use crate::object::{Kind, TreeEntry};
use crate::store::batch::{self, Visit, Visitor};
use crate::store::{ObjectNumber, ObjectSet, ObjectStore};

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
    pub(crate) slot: ObjectNumber,
    pub(crate) path: PathKey,
}

impl Found {
    pub(crate) fn root(slot: ObjectNumber) -> Self {
        Self {
            slot,
            path: PathKey::default(),
        }
    }
}

/// What some trees hold.
#[derive(Default)]
pub(crate) struct Level {
    pub(crate) trees: Vec<Found>,
    pub(crate) blobs: Vec<Found>,
    /// Trees that could not be read because the repository lacks them.
    pub(crate) missing: Vec<ObjectNumber>,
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
        let scanners = batch::read(self.store, &slots, || Scanner {
            walk: *self,
            trees,
            level: Level::default(),
        })?;
        let merge = |mut all: Level, part: Level| {
            all.trees.extend(part.trees);
            all.blobs.extend(part.blobs);
            all.missing.extend(part.missing);
            all
        };
        Ok(scanners
            .into_iter()
            .map(|scanner| scanner.level)
            .reduce(merge)
            .unwrap_or_default())
    }
}

struct Scanner<'w> {
    walk: TreeWalk<'w>,
    trees: &'w [Found],
    level: Level,
}

impl Scanner<'_> {
    fn report(&mut self, entry: &TreeEntry<'_>, directory: PathKey) {
        let list = match entry.kind {
            Some(Kind::Tree) => &mut self.level.trees,
            Some(_) if self.walk.blobs => &mut self.level.blobs,
            _ => return,
        };
        let slot = self.walk.store.number_of(&entry.id());
        if self.walk.seen.is_none_or(|seen| seen.insert(slot)) {
            list.push(Found {
                slot,
                path: directory.child(entry.name),
            });
        }
    }
}

impl Visitor for Scanner<'_> {
    type Notes = Outline;

    fn visit(&mut self, object: Visit<'_, Outline>) -> Result<Outline> {
        let store = self.walk.store;
        let outline = Outline::of(store.hash(), object.data, object.derived);
        // Nobody asked for a mere base, so it may be anything.
        let Some(member) = object.member else {
            return Ok(outline.unwrap_or_default());
        };
        let tree = self.trees[member];
        store.expect_kind(tree.slot, object.kind, Kind::Tree)?;
        let mut outline = outline
            .ok_or_else(|| store.blame(tree.slot, Error::corrupt("malformed tree entry")))?;
        outline.report(store.hash(), object.data, |entry| {
            self.report(entry, tree.path)
        });
        Ok(outline)
    }

    fn missing(&mut self, member: usize) {
        self.level.missing.push(self.trees[member].slot);
    }
}
