//! Walking trees breadth first, one level of depth at a time.
//!
//! The trees of a level can be read in any order, so they are read in the order of their delta
//! chains. A delta shows which entries a tree shares with its base, and those entries need not be
//! parsed or looked up again.

use super::TreeOutline;
use crate::error::{Error, Result};
use crate::object::{Kind, TreeEntry};
use crate::store::batch::{self, Visit, Visitor};
use crate::store::{ObjectNumber, ObjectSet, ObjectStore};

/// Hashes of a path, by which the delta search brings similar objects together.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct PathKey {
    /// The name hash, as a bitmap's name-hash cache stores it. The path's last characters count
    /// most.
    pub(crate) name_hash: u32,
    /// A hash of the whole path. Zero at the root, and where only `name_hash` is known.
    pub(crate) path_hash: u32,
}

impl PathKey {
    /// The key of the entry `name` in the directory that has this key.
    fn child(mut self, name: &[u8]) -> Self {
        /// 2^32 divided by the golden ratio, as in Fibonacci hashing, and rounded to a prime.
        const MULTIPLIER: u32 = 0x9e37_79b1;

        let separator: &[u8] = if self == Self::default() { b"" } else { b"/" };
        for &byte in separator.iter().chain(name) {
            self.path_hash =
                (self.path_hash.rotate_left(5) ^ u32::from(byte)).wrapping_mul(MULTIPLIER);
            if !byte.is_ascii_whitespace() {
                self.name_hash = (self.name_hash >> 2).wrapping_add(u32::from(byte) << 24);
            }
        }
        self
    }
}

/// An object, and one of the paths at which it was found.
#[derive(Clone, Copy, Debug)]
pub(crate) struct ObjectAtPath {
    pub(crate) object: ObjectNumber,
    pub(crate) path: PathKey,
}

impl ObjectAtPath {
    /// An object that has no path, such as a commit's root tree.
    pub(crate) fn root(object: ObjectNumber) -> Self {
        Self {
            object,
            path: PathKey::default(),
        }
    }
}

/// The entries of the trees of one level. Submodules are left out.
#[derive(Default)]
pub(crate) struct TreeLevel {
    pub(crate) trees: Vec<ObjectAtPath>,
    pub(crate) blobs: Vec<ObjectAtPath>,
    /// Trees that could not be read because the repository lacks them.
    pub(crate) missing: Vec<ObjectNumber>,
}

/// The settings of a tree walk. The caller drives the walk by calling [`expand`](Self::expand) for
/// each level.
#[derive(Clone, Copy)]
pub(crate) struct TreeWalk<'w> {
    pub(crate) store: &'w ObjectStore,
    /// Objects to leave out. Each object found is added, so that it is reported only once. Without
    /// this set, an object may be reported under several paths.
    pub(crate) seen: Option<&'w ObjectSet>,
    /// Whether to report blobs as well as trees.
    pub(crate) blobs: bool,
}

impl TreeWalk<'_> {
    /// Lists the entries of `trees`, which must be distinct.
    pub(crate) fn expand(&self, trees: &mut [ObjectAtPath]) -> Result<TreeLevel> {
        trees.sort_unstable_by_key(|tree| tree.object);
        let numbers: Vec<_> = trees.iter().map(|tree| tree.object).collect();
        let scanners = batch::read(self.store, &numbers, || TreeScanner {
            walk: *self,
            trees,
            level: TreeLevel::default(),
        })?;

        let mut parts = scanners.into_iter().map(|scanner| scanner.level);
        let mut level = parts.next().unwrap_or_default();
        for part in parts {
            level.trees.extend(part.trees);
            level.blobs.extend(part.blobs);
            level.missing.extend(part.missing);
        }
        Ok(level)
    }
}

/// Collects one thread's part of a level.
struct TreeScanner<'w> {
    walk: TreeWalk<'w>,
    trees: &'w [ObjectAtPath],
    level: TreeLevel,
}

impl TreeScanner<'_> {
    fn report(&mut self, entry: &TreeEntry<'_>, directory: PathKey) {
        let list = match entry.kind {
            Some(Kind::Tree) => &mut self.level.trees,
            Some(_) if self.walk.blobs => &mut self.level.blobs,
            _ => return,
        };
        let object = self.walk.store.number_of(&entry.id());
        let is_new = match self.walk.seen {
            Some(seen) => seen.insert(object),
            None => true,
        };
        if is_new {
            list.push(ObjectAtPath {
                object,
                path: directory.child(entry.name),
            });
        }
    }
}

impl Visitor for TreeScanner<'_> {
    type BaseInfo = TreeOutline;

    fn visit(&mut self, object: Visit<'_, TreeOutline>) -> Result<TreeOutline> {
        let store = self.walk.store;
        let outline = TreeOutline::of(store.hash(), object.data, object.base_and_delta);
        // An object that is read only as a delta base need not be a well-formed tree.
        let Some(member) = object.member else {
            return Ok(outline.unwrap_or_default());
        };

        let tree = self.trees[member];
        store.expect_kind(tree.object, object.kind, Kind::Tree)?;
        let mut outline = outline.ok_or_else(|| {
            store.name_in_error(tree.object, Error::corrupt("malformed tree entry"))
        })?;
        outline.report(store.hash(), object.data, |entry| {
            self.report(entry, tree.path)
        });
        Ok(outline)
    }

    fn missing(&mut self, member: usize) {
        self.level.missing.push(self.trees[member].object);
    }
}
