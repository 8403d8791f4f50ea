//! The list that the delta search goes through: the objects that must be encoded anew, sorted next
//! to the objects that are most likely to resemble them.
//!
//! The order follows git's packing heuristics: by type, then by name hash, then by falling size.

use std::cmp::Reverse;

use foldhash::{HashMap, HashSet};

use super::reuse::{DeferredObjects, WaitingDeltas};
use super::selection::Selection;
use super::writer::PackWriter;
use crate::error::{Error, Result};
use crate::history::{ObjectAtPath, PathKey};
use crate::object::ObjectHeader;
use crate::parallel;
use crate::store::{ObjectNumber, ObjectSet};

/// The most preferred bases, and the most written objects, that are listed for one path.
const BASES_PER_PATH: usize = 3;

/// Why an object is in the list. The versions of one path are sorted in this order, since a base
/// must come before its delta.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum CandidateRole {
    /// The receiver has the object, so it can be a base in a thin pack.
    PreferredBase,
    /// The object is already in the pack, so it can be a base.
    Written,
    /// The object is yet to be written, as a delta if a good base is found.
    Target,
}

pub(super) struct DeltaCandidate {
    pub(super) object: ObjectNumber,
    pub(super) path: PathKey,
    pub(super) role: CandidateRole,
    pub(super) header: ObjectHeader,
    /// The length of the longest chain of stored deltas that waits for this object. It adds to the
    /// object's own depth, and the sum must stay within `pack.depth`.
    pub(super) height: u32,
}

/// Returns the objects that go through the delta search even though they are stored as non-deltas.
/// The search that made their pack could not use what the receiver has, or what is in other packs.
pub(super) fn worth_searching_again(selection: &Selection<'_>) -> ObjectSet {
    let Selection {
        store,
        send,
        settings,
        ..
    } = selection;
    let objects = ObjectSet::new(store);
    if settings.window == 0 || settings.max_depth == 0 {
        return objects;
    }

    if !selection.preferred_bases.is_empty() {
        let paths: HashSet<PathKey> = selection
            .preferred_bases
            .iter()
            .map(|found| found.path)
            .collect();
        let changed = selection
            .walked_objects()
            .filter(|found| paths.contains(&found.path));
        objects.extend(changed.map(|found| found.object));
    }

    let catalog = &store.catalog;
    let objects_of_pack = |pack_number: usize| {
        let count = catalog.packs[pack_number].count();
        catalog.number_of(pack_number, 0)..catalog.number_of(pack_number, count)
    };
    // The main pack is the one that holds the most selected objects, or the first such pack.
    let main_pack = (0..catalog.packs.len())
        .rev()
        .max_by_key(|&pack_number| send.count_within(objects_of_pack(pack_number)))
        .map(objects_of_pack);
    let seven_eighths = |total: usize| total - total / 8;
    if let Some(main) = main_pack
        && send.count_within(main.clone()) >= seven_eighths(send.len())
    {
        // The few objects from elsewhere cannot improve the main pack's entries by much.
        let before = send.iter().take_while(|&object| object < main.start);
        objects.extend(before.chain(send.iter_from(main.end)));
    } else {
        objects.add_all(send);
    }
    objects
}

/// Returns the deferred targets and their likely bases, in the order of the search.
pub(super) fn list(
    selection: &Selection<'_>,
    deferred: &DeferredObjects,
    writer: &PackWriter<'_, '_>,
) -> Result<Vec<DeltaCandidate>> {
    if deferred.targets.is_empty() {
        return Ok(Vec::new());
    }

    let targets = with_paths(selection, &deferred.targets);
    let bases = bases_for(selection, &targets, writer);
    let listed: Vec<_> = targets
        .into_iter()
        .map(|found| (found, CandidateRole::Target))
        .chain(bases)
        .collect();
    let mut candidates = read_headers(selection, &listed, &deferred.waiting)?;

    // The versions of one path stay together. Paths with the same name hash are ordered by the
    // size of their largest version.
    let mut largest: HashMap<PathKey, u64> = HashMap::default();
    for candidate in &candidates {
        let size = largest.entry(candidate.path).or_default();
        *size = candidate.header.size.max(*size);
    }
    candidates.sort_by_cached_key(|candidate| {
        (
            candidate.header.kind,
            candidate.path.name_hash,
            Reverse(largest[&candidate.path]),
            candidate.path.path_hash,
            candidate.role,
            Reverse(candidate.header.size),
            candidate.object,
        )
    });
    Ok(candidates)
}

/// Gives each target the path at which the tree walk found it. A target that no walk found gets
/// only the name hash that the bitmap file records, if there is one.
fn with_paths(selection: &Selection<'_>, targets: &[ObjectNumber]) -> Vec<ObjectAtPath> {
    let mut unnamed = ObjectSet::new(selection.store);
    unnamed.extend(targets.iter().copied());

    let mut named = Vec::with_capacity(targets.len());
    for found in selection.walked_objects() {
        if unnamed.contains(found.object) {
            unnamed.remove(found.object);
            named.push(*found);
        }
    }

    for object in unnamed.iter() {
        let name_hash = selection
            .bitmaps
            .as_ref()
            .and_then(|bitmaps| bitmaps.name_hash(object));
        let path = PathKey {
            name_hash: name_hash.unwrap_or(0),
            path_hash: 0,
        };
        named.push(ObjectAtPath { object, path });
    }
    named
}

/// Chooses the preferred bases and the written objects that are worth listing beside `targets`.
fn bases_for(
    selection: &Selection<'_>,
    targets: &[ObjectAtPath],
    writer: &PackWriter<'_, '_>,
) -> Vec<(ObjectAtPath, CandidateRole)> {
    /// With fewer targets than one in this many objects, most objects would be in the window of
    /// no target. Then only those that share a name hash with a target are listed.
    const OBJECTS_PER_TARGET: usize = 16;
    let name_hashes: HashSet<u32> = targets.iter().map(|target| target.path.name_hash).collect();
    let has_many_targets =
        targets.len() * OBJECTS_PER_TARGET >= selection.trees.len() + selection.blobs.len();

    let mut bases = Vec::new();
    for found in &selection.preferred_bases {
        if name_hashes.contains(&found.path.name_hash) && !selection.send.contains(found.object) {
            bases.push((*found, CandidateRole::PreferredBase));
        }
    }
    for found in selection.walked_objects() {
        let is_near_a_target = has_many_targets || name_hashes.contains(&found.path.name_hash);
        if is_near_a_target && writer.has_written(found.object) {
            bases.push((*found, CandidateRole::Written));
        }
    }

    // Keep the newest versions of each path, which are loose, or else early in their pack.
    bases.sort_unstable_by_key(|&(found, role)| {
        let is_packed = selection.store.packed(found.object).is_some();
        (found.path, role, is_packed, found.object)
    });
    bases
        .chunk_by(|(left, left_role), (right, right_role)| {
            left.path == right.path && left_role == right_role
        })
        .flat_map(|versions| versions.iter().take(BASES_PER_PATH).copied())
        .collect()
}

/// The length of the longest chain of stored deltas that waits for `base`.
fn height(waiting: &WaitingDeltas, base: ObjectNumber) -> u32 {
    let mut pending = vec![(base, 0)];
    let mut height = 0;
    while let Some((object, depth)) = pending.pop() {
        height = depth.max(height);
        if let Some(deltas) = waiting.get(&object) {
            pending.extend(deltas.iter().map(|&delta| (delta, depth + 1)));
        }
    }
    height
}

/// Reads the type and size of each object, on all cores. A preferred base that is missing from
/// this repository is dropped.
fn read_headers(
    selection: &Selection<'_>,
    listed: &[(ObjectAtPath, CandidateRole)],
    waiting: &WaitingDeltas,
) -> Result<Vec<DeltaCandidate>> {
    const OBJECTS_PER_JOB: usize = 128;
    let store = selection.store;
    let jobs: Vec<_> = listed.chunks(OBJECTS_PER_JOB).collect();
    let results = parallel::run(
        store.threads(),
        jobs.len(),
        || (store.reader(), Vec::new()),
        |(reader, candidates), job| {
            for &(found, role) in jobs[job] {
                let object = found.object;
                let header = match reader.header(object) {
                    Ok(header) => header,
                    Err(Error::Missing { .. }) if role == CandidateRole::PreferredBase => continue,
                    Err(error) => return Err(error),
                };
                candidates.push(DeltaCandidate {
                    object,
                    path: found.path,
                    role,
                    header,
                    height: height(waiting, object),
                });
            }
            Ok(())
        },
    )?;
    Ok(results
        .into_iter()
        .flat_map(|(_, candidates)| candidates)
        .collect())
}
