//! The list that the delta search goes through: objects that need a new form, next to the
//! objects that are most likely to resemble them.

use std::cmp::Reverse;

use foldhash::{HashMap, HashSet};

use super::Selection;
use super::reuse::Leftovers;
use super::writer::PackWriter;
use crate::error::{Error, Result};
use crate::history::{Found, PathKey};
use crate::object::Header;
use crate::parallel;
use crate::store::{ObjectNumber, ObjectSet};

/// Of the versions of one path that need no work, this many are offered as bases.
const BASES_PER_PATH: usize = 3;

/// In the order in which they stand in the list, since a base must come before its delta.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Role {
    Held,
    Written,
    Target,
}

pub(super) struct Candidate {
    pub(super) slot: ObjectNumber,
    pub(super) path: PathKey,
    pub(super) role: Role,
    pub(super) header: Header,
    /// The longest chain of stored deltas that waits for it.
    pub(super) height: u32,
}

/// Objects that should be searched even if they are stored whole. Whoever wrote their pack
/// could not know what the reader has, or what lies in other packs.
pub(super) fn worth_another_try(selection: &Selection<'_>) -> ObjectSet {
    let Selection {
        store,
        send,
        settings,
        ..
    } = selection;
    let retry = ObjectSet::new(store);
    if settings.window == 0 || settings.max_depth == 0 {
        return retry;
    }
    if !selection.held_versions.is_empty() {
        let changed: HashSet<PathKey> = selection
            .held_versions
            .iter()
            .map(|found| found.path)
            .collect();
        retry.extend(
            selection
                .found()
                .filter(|found| changed.contains(&found.path))
                .map(|found| found.slot),
        );
    }
    let numbers_of = |number: usize| {
        store.catalog.number_of(number, 0)
            ..store
                .catalog
                .number_of(number, store.catalog.packs[number].count())
    };
    let main_pack = (0..store.catalog.packs.len())
        .rev()
        .max_by_key(|&number| send.count_within(numbers_of(number)));
    match main_pack.map(numbers_of) {
        // A few objects from elsewhere cannot improve much on it.
        Some(main) if send.count_within(main.clone()) >= send.len() - send.len() / 8 => {
            retry.extend(
                send.iter()
                    .take_while(|&slot| slot < main.start)
                    .chain(send.iter_from(main.end)),
            );
        }
        _ => retry.add_all(send),
    }
    retry
}

impl Selection<'_> {
    fn found(&self) -> impl Iterator<Item = &Found> {
        self.trees.iter().chain(&self.blobs)
    }
}

pub(super) fn list(
    selection: &Selection<'_>,
    leftovers: &Leftovers,
    writer: &PackWriter<'_, '_>,
) -> Result<Vec<Candidate>> {
    if leftovers.targets.is_empty() {
        return Ok(Vec::new());
    }
    let targets = with_paths(selection, &leftovers.targets);
    let bases = bases_for(selection, &targets, writer);
    let listed: Vec<_> = targets
        .into_iter()
        .map(|found| (found, Role::Target))
        .chain(bases)
        .collect();
    let mut candidates = describe(selection, &listed, leftovers)?;

    // Versions of one path stay together. Paths that end alike are ordered by size.
    let mut largest: HashMap<PathKey, u64> = HashMap::default();
    for candidate in &candidates {
        let size = largest.entry(candidate.path).or_default();
        *size = candidate.header.size.max(*size);
    }
    candidates.sort_by_cached_key(
        |&Candidate {
             slot,
             path,
             role,
             header,
             ..
         }| {
            (
                header.kind,
                path.ending,
                Reverse(largest[&path]),
                path.whole,
                role,
                Reverse(header.size),
                slot,
            )
        },
    );
    Ok(candidates)
}

fn with_paths(selection: &Selection<'_>, targets: &[ObjectNumber]) -> Vec<Found> {
    let mut unnamed = ObjectSet::new(selection.store);
    unnamed.extend(targets.iter().copied());
    let mut named = Vec::with_capacity(targets.len());
    for found in selection.found() {
        if unnamed.contains(found.slot) {
            unnamed.remove(found.slot);
            named.push(*found);
        }
    }
    let ending = |slot| {
        selection
            .bitmaps
            .as_ref()
            .and_then(|bitmaps| bitmaps.name_hash(slot))
            .unwrap_or(0)
    };
    named.extend(unnamed.iter().map(|slot| Found {
        slot,
        path: PathKey {
            ending: ending(slot),
            whole: 0,
        },
    }));
    named
}

fn bases_for(
    selection: &Selection<'_>,
    targets: &[Found],
    writer: &PackWriter<'_, '_>,
) -> Vec<(Found, Role)> {
    // Where targets are few, most objects would be next to none of them.
    let endings: HashSet<u32> = targets.iter().map(|target| target.path.ending).collect();
    let take_all = targets.len() * 16 >= selection.trees.len() + selection.blobs.len();
    let is_near = |found: &&Found| take_all || endings.contains(&found.path.ending);
    let held = selection.held_versions.iter().filter(|found| {
        endings.contains(&found.path.ending) && !selection.send.contains(found.slot)
    });
    let written = selection
        .found()
        .filter(is_near)
        .filter(|found| writer.has_written(found.slot));
    let mut bases: Vec<_> = held
        .map(|found| (*found, Role::Held))
        .chain(written.map(|found| (*found, Role::Written)))
        .collect();
    // The newest versions are loose, or else early in their pack.
    bases.sort_unstable_by_key(|&(found, role)| {
        (
            found.path,
            role,
            selection.store.packed(found.slot).is_some(),
            found.slot,
        )
    });
    let versions = bases.chunk_by(|left, right| (left.0.path, left.1) == (right.0.path, right.1));
    versions
        .flat_map(|versions| versions.iter().take(BASES_PER_PATH).copied())
        .collect()
}

fn height(waiting: &HashMap<ObjectNumber, Vec<ObjectNumber>>, base: ObjectNumber) -> u32 {
    let mut pending = vec![(base, 0)];
    let mut height = 0;
    while let Some((slot, depth)) = pending.pop() {
        height = depth.max(height);
        pending.extend(
            waiting
                .get(&slot)
                .into_iter()
                .flatten()
                .map(|&delta| (delta, depth + 1)),
        );
    }
    height
}

/// Reads each kind and size. A version that the reader has and we lack is dropped.
fn describe(
    selection: &Selection<'_>,
    listed: &[(Found, Role)],
    leftovers: &Leftovers,
) -> Result<Vec<Candidate>> {
    const PER_JOB: usize = 128;
    let store = selection.store;
    let jobs: Vec<_> = listed.chunks(PER_JOB).collect();
    let results = parallel::run(
        store.threads(),
        jobs.len(),
        || (store.reader(), Vec::new()),
        |(reader, candidates), job| {
            for &(Found { slot, path }, role) in jobs[job] {
                match reader.header(slot) {
                    Err(Error::Missing { .. }) if role == Role::Held => {}
                    header => candidates.push(Candidate {
                        slot,
                        path,
                        role,
                        header: header?,
                        height: height(&leftovers.waiting, slot),
                    }),
                }
            }
            Ok(())
        },
    )?;
    Ok(results
        .into_iter()
        .flat_map(|(_, candidates)| candidates)
        .collect())
}
