//! Searching for deltas, on all cores, and sending each object as soon as it has its form.

use std::collections::VecDeque;
use std::sync::Arc;

use super::candidates::{Candidate, Role};
use super::shared_writer::SharedWriter;
use super::writer::{PackWriter, Stored};
use super::{Progress, Selection};
use crate::error::Result;
use crate::format::delta::BaseIndex;
use crate::format::entry::{EntryHeader, Form};
use crate::format::zlib::Deflater;
use crate::parallel;
use crate::store::{ObjectNumber, Packed, Reader};

/// A smaller object takes hardly more room than a delta would.
const MIN_SIZE: u64 = 50;
/// A base that holds less of the target than this cannot give a delta of half its size.
const MIN_LIKENESS: f32 = 0.2;

pub(super) fn send_targets<'s>(
    selection: &'s Selection<'s>,
    candidates: &[Candidate],
    writer: &mut PackWriter<'_, 's>,
    progress: &Progress<'_>,
) -> Result<()> {
    if candidates.is_empty() {
        return Ok(());
    }
    progress.start_compressing(
        candidates
            .iter()
            .filter(|candidate| candidate.role == Role::Target)
            .count(),
    );
    let threads = selection.store.threads();
    let jobs = split(candidates, threads);
    let writer = SharedWriter::new(writer);
    parallel::run(
        threads,
        jobs.len(),
        || Searcher::new(selection),
        |searcher, job| {
            searcher.window.clear();
            for candidate in with_bases_forward(jobs[job], selection.settings.window / 3) {
                if writer.has_failed() {
                    break;
                }
                searcher.take(candidate, &writer)?;
                progress.advance(usize::from(candidate.role == Role::Target));
            }
            Ok(())
        },
    )?;
    progress.finish();
    Ok(())
}

/// Cuts the list into jobs, heaviest first. No delta crosses a cut, so cuts are few and,
/// where the load allows, fall between unrelated paths.
fn split(candidates: &[Candidate], threads: usize) -> Vec<&[Candidate]> {
    const JOBS_PER_THREAD: u64 = 8;
    const MIN_WEIGHT: u64 = 256 << 10;
    let weight = |candidate: &Candidate| {
        if candidate.role == Role::Target {
            candidate.header.size.min(1 << 32) + 1024
        } else {
            0
        }
    };
    let share = (candidates.iter().map(weight).sum::<u64>()
        / (threads as u64).saturating_mul(JOBS_PER_THREAD))
    .max(MIN_WEIGHT);
    let mut jobs = Vec::new();
    let mut start = 0;
    let mut load = 0;
    for (place, candidate) in candidates.iter().enumerate() {
        load += weight(candidate);
        let cut = candidates.get(place + 1).is_none_or(|next| {
            let (needed_load, needed_len) = match (
                next.path.ending >> 16 == candidate.path.ending >> 16,
                next.path == candidate.path,
            ) {
                (false, _) => (share, 0),
                (true, false) => (2 * share, 0),
                // A cut within one path costs a whole copy of the file.
                (true, true) => (4 * share, 500),
            };
            threads > 1 && load >= needed_load && place - start >= needed_len
        });
        if cut {
            jobs.push((load, &candidates[start..=place]));
            start = place + 1;
            load = 0;
        }
    }
    jobs.sort_by_key(|&(load, _)| std::cmp::Reverse(load));
    jobs.into_iter().map(|(_, job)| job).collect()
}

/// The search looks only backwards, but an object that has been written can serve the few
/// targets before it just as well.
fn with_bases_forward(job: &[Candidate], places: usize) -> impl Iterator<Item = &Candidate> {
    let mut numbered: Vec<_> = job.iter().enumerate().collect();
    numbered.sort_by_key(|(place, candidate)| {
        place
            + if candidate.role == Role::Written {
                0
            } else {
                places
            }
    });
    numbered.into_iter().map(|(_, candidate)| candidate)
}

/// An object in the window. It is read and indexed only when a target needs it.
struct Neighbour<'c> {
    candidate: &'c Candidate,
    data: Option<Arc<Vec<u8>>>,
    index: Option<BaseIndex>,
    /// How many deltas lie between it and a whole object, in the pack being sent.
    depth: u32,
}

struct Searcher<'s, 'c> {
    selection: &'s Selection<'s>,
    reader: Reader<'s>,
    deflater: Deflater,
    /// The latest first.
    window: VecDeque<Neighbour<'c>>,
    best_delta: Vec<u8>,
    trial_delta: Vec<u8>,
    deflated: Vec<u8>,
}

impl<'s, 'c> Searcher<'s, 'c> {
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

    fn take(&mut self, candidate: &'c Candidate, writer: &SharedWriter<'_, '_, 's>) -> Result<()> {
        let settings = &self.selection.settings;
        let mut neighbour = Neighbour {
            candidate,
            data: None,
            index: None,
            depth: 0,
        };
        match candidate.role {
            Role::Held => {}
            Role::Written => neighbour.depth = self.stored_depth(candidate.slot),
            Role::Target => self.send(&mut neighbour, writer)?,
        }
        if (MIN_SIZE..settings.big_object).contains(&candidate.header.size)
            && neighbour.depth < settings.max_depth
        {
            self.window.push_front(neighbour);
        }
        if self.window.len() > settings.window {
            // The reader's version of a path stays, for when a chain on it has grown too long.
            let may_go = |old: &Neighbour<'_>| {
                old.candidate.role != Role::Held || old.candidate.path != candidate.path
            };
            let place = self
                .window
                .iter()
                .rposition(may_go)
                .filter(|&place| place > 0);
            self.window.remove(place.unwrap_or(self.window.len() - 1));
        }
        let memory = |neighbour: &Neighbour<'_>| {
            neighbour.data.as_ref().map_or(0, |data| data.len())
                + neighbour.index.as_ref().map_or(0, BaseIndex::memory)
        };
        while self.window.len() > 1
            && self.window.iter().map(memory).sum::<usize>() > settings.window_memory
        {
            self.window.pop_back();
        }
        Ok(())
    }

    fn stored_depth(&self, slot: ObjectNumber) -> u32 {
        let packed = self.selection.store.packed(slot);
        packed.map_or(0, |packed| {
            packed
                .pack
                .chain(packed.pack.offset(packed.position))
                .skip(1)
                .count() as u32
        })
    }

    fn send(
        &mut self,
        target: &mut Neighbour<'c>,
        writer: &SharedWriter<'_, '_, 's>,
    ) -> Result<()> {
        let Candidate { slot, header, .. } = *target.candidate;
        let searchable = (MIN_SIZE..self.selection.settings.big_object).contains(&header.size);
        self.deflated.clear();
        if searchable && let Some(place) = self.find_base(target)? {
            self.deflater.deflate(&self.best_delta, &mut self.deflated);
            let base = &self.window[place];
            target.depth = base.depth + 1;
            return writer.in_turn(|writer| {
                let form = writer.delta_on(base.candidate.slot);
                writer.start(
                    slot,
                    EntryHeader {
                        form,
                        size: self.best_delta.len() as u64,
                    },
                )?;
                writer.write(&self.deflated)
            });
        }
        let form = Form::Whole(header.kind);
        if let Some(stored) =
            Stored::of(self.selection, slot)?.filter(|stored| stored.entry.header.form == form)
        {
            return writer.in_turn(|writer| writer.copy(&stored, form));
        }
        // A large object that no search has loaded need not be held at all.
        if target.data.is_none() && header.size > 8 << 20 {
            return writer.in_turn(|writer| stream_whole(self.selection, slot, writer));
        }
        let data = load(&mut self.reader, target)?;
        self.deflater.deflate(&data, &mut self.deflated);
        writer.in_turn(|writer| {
            writer.start(
                slot,
                EntryHeader {
                    form,
                    size: data.len() as u64,
                },
            )?;
            writer.write(&self.deflated)
        })
    }

    /// Returns the place in the window of the best base, with its delta in `best_delta`.
    fn find_base(&mut self, target: &mut Neighbour<'c>) -> Result<Option<usize>> {
        let Candidate {
            slot,
            header,
            height,
            ..
        } = *target.candidate;
        let store = self.selection.store;
        // Whoever stored it whole has already tried the other objects of that pack.
        let is_whole = |packed: &Packed<'_>| {
            packed
                .pack
                .entry(packed.pack.offset(packed.position))
                .is_ok_and(|entry| matches!(entry.header.form, Form::Whole(_)))
        };
        let tried_pack = store
            .packed(slot)
            .filter(is_whole)
            .map(|packed| packed.pack_number);
        let was_tried = |base: &Candidate| {
            base.role != Role::Held
                && store
                    .packed(base.slot)
                    .is_some_and(|packed| Some(packed.pack_number) == tried_pack)
        };
        let max_depth = u64::from(self.selection.settings.max_depth);
        // A delta must halve the object and pay for naming its base. The deeper the base,
        // the more it must save, or one chain would use up the depth that others need.
        let mut best_cost = (header.size / 2).saturating_sub(store.hash().len() as u64);
        let mut best = None;
        let mut best_likeness = 0.0;
        for (place, base) in self.window.iter_mut().enumerate() {
            // Once the delta is a sliver of the object, better ones are hardly worth the search.
            if best.is_some_and(|best| {
                place > best + 1 && best_cost < header.size / 16 || best_cost < header.size / 256
            }) {
                break;
            }
            let room = max_depth.saturating_sub(base.depth.into());
            let limit = best_cost * room / max_depth.max(1);
            let base_header = base.candidate.header;
            let plausible = base_header.kind == header.kind
                && header.size < base_header.size + limit
                && header.size >= base_header.size / 32;
            if !plausible || room <= height.into() || limit == 0 || was_tried(base.candidate) {
                continue;
            }
            let data = load(&mut self.reader, target)?;
            let base_data = load(&mut self.reader, base)?;
            let index = base.index.get_or_insert_with(|| BaseIndex::new(&base_data));
            let likeness = index.likeness(&base_data, &data);
            if likeness < MIN_LIKENESS.max(best_likeness - 0.1)
                || !index.encode(&base_data, &data, limit as usize - 1, &mut self.trial_delta)
            {
                continue;
            }
            std::mem::swap(&mut self.best_delta, &mut self.trial_delta);
            best = Some(place);
            best_likeness = likeness;
            best_cost = self.best_delta.len() as u64 * max_depth / room;
        }
        Ok(best)
    }
}

fn load(reader: &mut Reader<'_>, neighbour: &mut Neighbour<'_>) -> Result<Arc<Vec<u8>>> {
    let data = match neighbour.data.take() {
        Some(data) => data,
        None => reader.read(neighbour.candidate.slot)?.data,
    };
    Ok(Arc::clone(neighbour.data.insert(data)))
}

/// Sends an object whole, a piece at a time.
pub(super) fn stream_whole(
    selection: &Selection<'_>,
    slot: ObjectNumber,
    writer: &mut PackWriter<'_, '_>,
) -> Result<()> {
    let mut reader = selection.store.reader();
    let header = reader.header(slot)?;
    writer.start(
        slot,
        EntryHeader {
            form: Form::Whole(header.kind),
            size: header.size,
        },
    )?;
    let mut deflater = Deflater::new(selection.settings.compression);
    let mut deflated = Vec::new();
    let mut feed = |piece: &[u8], last| {
        deflated.clear();
        deflater.feed(piece, last, &mut deflated);
        writer.write(&deflated)
    };
    reader.stream(slot, &mut |piece| feed(piece, false))?;
    feed(&[], true)
}
