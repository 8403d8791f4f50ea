//! The delta search, on all cores. Each object is sent as soon as it has been encoded.
//!
//! As in git, a window of `pack.window` objects slides over the sorted candidates, and each target
//! is compared with the objects in the window. An object enters the window only once the receiver
//! has it or it has been written, so a base always comes before its delta.

use std::collections::VecDeque;
use std::sync::Arc;

use super::candidates::{CandidateRole, DeltaCandidate};
use super::progress::Progress;
use super::selection::Selection;
use super::shared_writer::SharedWriter;
use super::stored::StoredEntry;
use super::writer::PackWriter;
use crate::error::Result;
use crate::format::delta::BaseIndex;
use crate::format::entry::{EntryForm, EntryHeader};
use crate::format::zlib::Deflater;
use crate::parallel;
use crate::store::{ObjectNumber, ObjectStore, Reader};

/// A smaller object takes hardly more room than a delta would.
const MIN_SIZE: u64 = 50;
/// A base that holds a smaller share of the target cannot give a delta of half the target's size.
const MIN_SIMILARITY: f32 = 0.2;
/// A base is tried only if its similarity is at most this much below that of the best base so far.
const SIMILARITY_MARGIN: f32 = 0.1;
/// A base is not tried if it is this many times larger than the target.
const MAX_SIZE_RATIO: u64 = 32;
/// A larger object is streamed, unless the search has already loaded it.
const STREAM_ABOVE: u64 = 8 << 20;

/// Writes every target in `candidates`, as a delta where a good base is found.
pub(super) fn send_targets<'s>(
    selection: &'s Selection<'s>,
    candidates: &[DeltaCandidate],
    writer: &mut PackWriter<'_, 's>,
    progress: &Progress<'_>,
) -> Result<()> {
    if candidates.is_empty() {
        return Ok(());
    }
    let targets = candidates
        .iter()
        .filter(|candidate| candidate.role == CandidateRole::Target);
    progress.start_compressing(targets.count());

    let threads = selection.store.threads();
    let jobs = split_into_jobs(candidates, threads);
    let writer = SharedWriter::new(writer);
    parallel::run(
        threads,
        jobs.len(),
        || DeltaSearcher::new(selection),
        |searcher, job| {
            searcher.window.clear();
            for candidate in with_written_moved_up(jobs[job], selection.settings.window / 3) {
                if writer.has_failed() {
                    break;
                }
                searcher.process(candidate, &writer)?;
                if candidate.role == CandidateRole::Target {
                    progress.advance(1);
                }
            }
            Ok(())
        },
    )?;
    progress.finish();
    Ok(())
}

/// Splits the list into jobs, and returns the heaviest first. A delta and its base are always in
/// one job, so splits are few and, where the load allows, fall between unrelated paths.
fn split_into_jobs(candidates: &[DeltaCandidate], threads: usize) -> Vec<&[DeltaCandidate]> {
    const JOBS_PER_THREAD: u64 = 8;
    const MIN_JOB_WEIGHT: u64 = 256 << 10;
    let total_weight: u64 = candidates.iter().map(weight).sum();
    let job_count = (threads as u64).saturating_mul(JOBS_PER_THREAD);
    let share = (total_weight / job_count).max(MIN_JOB_WEIGHT);

    let mut jobs = Vec::new();
    let mut start = 0;
    let mut load = 0;
    for (index, candidate) in candidates.iter().enumerate() {
        load += weight(candidate);
        let ends_job = match candidates.get(index + 1) {
            Some(next) => threads > 1 && may_split(candidate, next, index - start, load, share),
            None => true,
        };
        if ends_job {
            jobs.push((load, &candidates[start..=index]));
            start = index + 1;
            load = 0;
        }
    }

    jobs.sort_by_key(|&(load, _)| std::cmp::Reverse(load));
    jobs.into_iter().map(|(_, job)| job).collect()
}

/// Estimates the work for a candidate, in bytes.
fn weight(candidate: &DeltaCandidate) -> u64 {
    const MAX_COUNTED_SIZE: u64 = 1 << 32;
    const COST_PER_OBJECT: u64 = 1024;
    if candidate.role == CandidateRole::Target {
        candidate.header.size.min(MAX_COUNTED_SIZE) + COST_PER_OBJECT
    } else {
        0
    }
}

/// Whether a job that has `len` candidates before `last`, and weighs `load`, may end before `next`.
/// The more alike the two paths are, the further the load must be above the fair `share`.
fn may_split(
    last: &DeltaCandidate,
    next: &DeltaCandidate,
    len: usize,
    load: u64,
    share: u64,
) -> bool {
    const MIN_LEN_TO_SPLIT_A_PATH: usize = 500;
    // The high bits of a name hash come from the last characters of the path.
    let suffix = |candidate: &DeltaCandidate| candidate.path.name_hash >> 16;
    if suffix(last) != suffix(next) {
        load >= share
    } else if last.path != next.path {
        load >= 2 * share
    } else {
        // A split within one path costs a whole extra copy of the file.
        load >= 4 * share && len >= MIN_LEN_TO_SPLIT_A_PATH
    }
}

/// Yields the candidates of a job with each written object moved up by `distance` positions. The
/// window looks only backwards, but a written object is also a good base for the targets just
/// before it.
fn with_written_moved_up(
    job: &[DeltaCandidate],
    distance: usize,
) -> impl Iterator<Item = &DeltaCandidate> {
    let mut numbered: Vec<_> = job.iter().enumerate().collect();
    numbered.sort_by_key(|&(index, candidate)| match candidate.role {
        CandidateRole::Written => index,
        CandidateRole::PreferredBase | CandidateRole::Target => index + distance,
    });
    numbered.into_iter().map(|(_, candidate)| candidate)
}

/// An object in the window. It is read and indexed only when a target needs it.
struct WindowEntry<'c> {
    candidate: &'c DeltaCandidate,
    data: Option<Arc<Vec<u8>>>,
    index: Option<BaseIndex>,
    /// The length of the object's delta chain in the pack that is being sent.
    depth: u32,
}

impl WindowEntry<'_> {
    /// Returns the object's content, which is read on the first call.
    fn load(&mut self, reader: &mut Reader<'_>) -> Result<Arc<Vec<u8>>> {
        let data = match self.data.take() {
            Some(data) => data,
            None => reader.read(self.candidate.object)?.data,
        };
        Ok(Arc::clone(self.data.insert(data)))
    }

    /// The bytes that count against `pack.windowMemory`.
    fn memory(&self) -> usize {
        let data = self.data.as_ref().map_or(0, |data| data.len());
        let index = self.index.as_ref().map_or(0, BaseIndex::memory);
        data + index
    }
}

/// The state of one thread of the search.
struct DeltaSearcher<'s, 'c> {
    selection: &'s Selection<'s>,
    reader: Reader<'s>,
    deflater: Deflater,
    /// The most recent object is at the front.
    window: VecDeque<WindowEntry<'c>>,
    best_delta: Vec<u8>,
    trial_delta: Vec<u8>,
    deflated: Vec<u8>,
}

impl<'s, 'c> DeltaSearcher<'s, 'c> {
    fn new(selection: &'s Selection<'s>) -> Self {
        Self {
            selection,
            reader: selection.store.reader(),
            deflater: Deflater::new(selection.settings.compression),
            window: VecDeque::new(),
            best_delta: Vec::new(),
            trial_delta: Vec::new(),
            deflated: Vec::new(),
        }
    }

    /// Sends the candidate if it is a target, and then slides the window over it.
    fn process(
        &mut self,
        candidate: &'c DeltaCandidate,
        writer: &SharedWriter<'_, '_, 's>,
    ) -> Result<()> {
        let mut entry = WindowEntry {
            candidate,
            data: None,
            index: None,
            depth: 0,
        };
        match candidate.role {
            CandidateRole::PreferredBase => {}
            CandidateRole::Written => entry.depth = self.stored_depth(candidate.object),
            CandidateRole::Target => self.send(&mut entry, writer)?,
        }

        if self.has_searchable_size(candidate) && entry.depth < self.selection.settings.max_depth {
            self.window.push_front(entry);
        }
        self.trim_window(candidate);
        Ok(())
    }

    fn has_searchable_size(&self, candidate: &DeltaCandidate) -> bool {
        (MIN_SIZE..self.selection.settings.big_object).contains(&candidate.header.size)
    }

    /// Evicts the oldest objects until the window is within `pack.window` and `pack.windowMemory`.
    fn trim_window(&mut self, current: &DeltaCandidate) {
        let settings = &self.selection.settings;
        if self.window.len() > settings.window {
            // A preferred base for the current path stays if it can, so that a new chain can start
            // from it when the present one has reached `pack.depth`.
            let may_evict = |entry: &WindowEntry<'_>| {
                entry.candidate.role != CandidateRole::PreferredBase
                    || entry.candidate.path != current.path
            };
            let evicted = match self.window.iter().rposition(may_evict) {
                Some(index) if index > 0 => index,
                _ => self.window.len() - 1,
            };
            self.window.remove(evicted);
        }

        while self.window.len() > 1
            && self.window.iter().map(WindowEntry::memory).sum::<usize>() > settings.window_memory
        {
            self.window.pop_back();
        }
    }

    /// The length of the object's delta chain in the pack that stores it.
    fn stored_depth(&self, object: ObjectNumber) -> u32 {
        let Some(packed) = self.selection.store.packed(object) else {
            return 0;
        };
        let offset = packed.pack.offset(packed.position);
        packed.pack.chain(offset).skip(1).count() as u32
    }

    /// Writes a target: as a delta if the window has a good base, and otherwise as a non-delta.
    fn send(
        &mut self,
        target: &mut WindowEntry<'c>,
        writer: &SharedWriter<'_, '_, 's>,
    ) -> Result<()> {
        let DeltaCandidate { object, header, .. } = *target.candidate;
        self.deflated.clear();

        if self.has_searchable_size(target.candidate)
            && let Some(index) = self.find_base(target)?
        {
            self.deflater.deflate(&self.best_delta, &mut self.deflated);
            let base = &self.window[index];
            target.depth = base.depth + 1;
            let size = self.best_delta.len() as u64;
            return writer.with_lock(|writer| {
                let form = writer.delta_on(base.candidate.object);
                writer.write_entry(object, EntryHeader { form, size }, &self.deflated)
            });
        }

        let form = EntryForm::Whole(header.kind);
        if let Some(stored) = StoredEntry::of(self.selection.store, object)?
            && stored.entry.header.form == form
        {
            return writer.with_lock(|writer| writer.copy(&stored, form));
        }
        if target.data.is_none() && header.size > STREAM_ABOVE {
            return writer.with_lock(|writer| writer.stream_whole(object));
        }

        let data = target.load(&mut self.reader)?;
        self.deflater.deflate(&data, &mut self.deflated);
        let size = data.len() as u64;
        writer.with_lock(|writer| {
            writer.write_entry(object, EntryHeader { form, size }, &self.deflated)
        })
    }

    /// Returns the index in the window of the best base, and leaves its delta in `best_delta`.
    fn find_base(&mut self, target: &mut WindowEntry<'c>) -> Result<Option<usize>> {
        let DeltaCandidate {
            object,
            header,
            height,
            ..
        } = *target.candidate;
        let store = self.selection.store;
        let max_depth = u64::from(self.selection.settings.max_depth);

        // If a pack stores the target as a non-delta, the search that made that pack has already
        // tried its other objects.
        let searched_pack = pack_with_non_delta(store, object);
        let was_tried = |base: &DeltaCandidate| {
            base.role != CandidateRole::PreferredBase
                && store
                    .packed(base.object)
                    .is_some_and(|packed| Some(packed.pack_number) == searched_pack)
        };

        // A delta must halve the object and pay for naming its base. Its cost is its size, scaled
        // up by the depth of its base. Otherwise one chain would use up the depth that others need.
        let mut best_cost = (header.size / 2).saturating_sub(store.hash().len() as u64);
        let mut best = None;
        let mut best_similarity = 0.0;
        for (index, base) in self.window.iter_mut().enumerate() {
            // Once the delta is a small fraction of the object, a better one would save little.
            if let Some(best_index) = best {
                let is_tiny = best_cost < header.size / 256;
                let is_small = best_cost < header.size / 16;
                let next_was_no_better = index > best_index + 1;
                if is_tiny || (is_small && next_was_no_better) {
                    break;
                }
            }

            let depth_left = max_depth.saturating_sub(base.depth.into());
            let size_limit = best_cost * depth_left / max_depth.max(1);
            let base_header = base.candidate.header;
            let is_plausible = base_header.kind == header.kind
                && header.size < base_header.size + size_limit
                && header.size >= base_header.size / MAX_SIZE_RATIO;
            if !is_plausible
                || depth_left <= height.into()
                || size_limit == 0
                || was_tried(base.candidate)
            {
                continue;
            }

            let data = target.load(&mut self.reader)?;
            let base_data = base.load(&mut self.reader)?;
            let base_index = base.index.get_or_insert_with(|| BaseIndex::new(&base_data));
            let similarity = base_index.similarity(&base_data, &data);
            if similarity < MIN_SIMILARITY.max(best_similarity - SIMILARITY_MARGIN) {
                continue;
            }
            let max_len = size_limit as usize - 1;
            let fits = base_index.encode(&base_data, &data, max_len, &mut self.trial_delta);
            if !fits {
                continue;
            }

            std::mem::swap(&mut self.best_delta, &mut self.trial_delta);
            best = Some(index);
            best_similarity = similarity;
            best_cost = self.best_delta.len() as u64 * max_depth / depth_left;
        }
        Ok(best)
    }
}

/// Returns the number of the object's pack, if that pack stores it as a non-delta.
fn pack_with_non_delta(store: &ObjectStore, object: ObjectNumber) -> Option<usize> {
    let packed = store.packed(object)?;
    let entry = packed
        .pack
        .entry(packed.pack.offset(packed.position))
        .ok()?;
    match entry.header.form {
        EntryForm::Whole(_) => Some(packed.pack_number),
        _ => None,
    }
}
