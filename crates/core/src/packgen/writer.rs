//! Writing the entries of a pack, and remembering their offsets so that OFS deltas can name them.
//!
//! Stored entries that follow each other, and need no new header, are joined into a run and sent
//! straight from the mapped pack. A run must be ended before any other bytes are written.

use std::ops::Range;

use foldhash::HashMap;

use super::pages::PageReleaser;
use super::selection::Selection;
use super::stored::StoredEntry;
use super::stream::{CHUNK_LEN, PackStream};
use super::summary::PackSummary;
use crate::error::{Error, Result};
use crate::format::entry::{EntryForm, EntryHeader};
use crate::format::pack::Pack;
use crate::format::zlib::Deflater;
use crate::store::{ObjectNumber, ObjectSet};

/// Called with each object and the offset of its entry, before the entry's bytes are written.
pub(super) type OnEntryStart<'a> = &'a (dyn Fn(ObjectNumber, u64) + Sync);

/// Consecutive entries of a stored pack that are sent unchanged.
struct ReusedRun<'s> {
    pack: &'s Pack,
    /// The offset of the run's first entry in `pack`.
    start: usize,
    /// The part of the run that has not been passed to the stream yet.
    unsent: Range<usize>,
}

pub(super) struct PackWriter<'scope, 'env> {
    selection: &'env Selection<'env>,
    stream: PackStream<'scope, 'env>,
    on_entry_start: OnEntryStart<'env>,
    run: Option<ReusedRun<'env>>,
    written: ObjectSet,
    /// The offsets of the entries that were copied in order of object number, in a compact form:
    /// from this object on, add this amount (with wrapping) to the offset in the stored pack.
    shifts: Vec<(ObjectNumber, u64)>,
    /// The offsets of all other entries.
    offsets: HashMap<ObjectNumber, u64>,
    /// The last object that `shifts` covers.
    last_in_order: Option<ObjectNumber>,
    /// A buffer for encoding an entry's header.
    header: Vec<u8>,
    summary: PackSummary,
}

impl<'scope, 'env> PackWriter<'scope, 'env> {
    pub(super) fn new(
        selection: &'env Selection<'env>,
        stream: PackStream<'scope, 'env>,
        on_entry_start: OnEntryStart<'env>,
    ) -> Self {
        Self {
            selection,
            stream,
            on_entry_start,
            run: None,
            written: ObjectSet::new(selection.store),
            shifts: Vec::new(),
            offsets: HashMap::default(),
            last_in_order: None,
            header: Vec::new(),
            summary: PackSummary::default(),
        }
    }

    pub(super) fn has_written(&self, object: ObjectNumber) -> bool {
        self.written.contains(object)
    }

    /// The offset at which the next entry will start.
    fn offset(&self) -> u64 {
        let unsent = self.run.as_ref().map_or(0, |run| run.unsent.len());
        self.stream.offset() + unsent as u64
    }

    /// The offset of an object's entry, if it has been written.
    fn offset_of(&self, object: ObjectNumber) -> Option<u64> {
        if !self.has_written(object) {
            return None;
        }
        if let Some(&offset) = self.offsets.get(&object) {
            return Some(offset);
        }

        let packed = self.selection.store.packed(object)?;
        let later_shifts = self.shifts.partition_point(|&(first, _)| first <= object);
        let (_, shift) = self.shifts[later_shifts.checked_sub(1)?];
        Some(packed.pack.offset(packed.position).wrapping_add(shift))
    }

    /// Chooses how the next entry names its delta base: as an OFS delta if `base` has been written
    /// and the receiver supports that, and otherwise as a REF delta.
    pub(super) fn delta_on(&self, base: ObjectNumber) -> EntryForm {
        if self.selection.request.offset_deltas
            && let Some(offset) = self.offset_of(base)
        {
            return EntryForm::OfsDelta(self.offset() - offset);
        }
        EntryForm::RefDelta(self.selection.store.id(base))
    }

    /// The current run, if `stored` follows it directly in the stored pack.
    fn run_before(&self, stored: &StoredEntry<'_>) -> Option<&ReusedRun<'env>> {
        self.run.as_ref().filter(|run| {
            std::ptr::eq(run.pack, stored.packed.pack) && run.unsent.end == stored.extent.start
        })
    }

    /// Whether `stored` is an OFS delta that can be copied unchanged, because its base is in the
    /// run that it would extend.
    #[inline]
    pub(super) fn keeps_base_offset(&self, stored: &StoredEntry<'_>) -> bool {
        let EntryForm::OfsDelta(distance) = stored.entry.header.form else {
            return false;
        };
        self.selection.request.offset_deltas
            && self
                .run_before(stored)
                .is_some_and(|run| distance <= (stored.extent.start - run.start) as u64)
    }

    /// Copies a stored entry, with `form` in its header.
    #[inline]
    pub(super) fn copy(&mut self, stored: &StoredEntry<'env>, form: EntryForm) -> Result<()> {
        let pack = stored.packed.pack;
        let extent = &stored.extent;
        let entry = &stored.entry;

        self.record_offset(stored);
        self.count(stored.object, form);
        self.summary.reused += 1;
        if is_delta(form) {
            self.summary.reused_deltas += 1;
        }

        if form != entry.header.form {
            self.write_header(EntryHeader {
                form,
                ..entry.header
            })?;
            // `entry.stream` goes from the entry's zlib data to the end of the pack.
            let data_start = pack.data.len() - entry.stream.len();
            let data = data_start.min(extent.end)..extent.end;
            return self.stream.write_stored(pack.data.frozen(data));
        }

        if self.run_before(stored).is_none() {
            self.end_run()?;
        }
        let run = self.run.get_or_insert(ReusedRun {
            pack,
            start: extent.start,
            unsent: extent.clone(),
        });
        run.unsent.end = extent.end;

        let mut pages = PageReleaser::starting_at(pack, extent.start);
        while run.unsent.len() >= CHUNK_LEN {
            let chunk = run.unsent.start..run.unsent.start + CHUNK_LEN;
            self.stream.write_stored(pack.data.frozen(chunk))?;
            run.unsent.start += CHUNK_LEN;
            pages.advance(pack, run.unsent.start);
        }
        Ok(())
    }

    /// Remembers that the copy of `stored` starts at the current offset.
    #[inline]
    fn record_offset(&mut self, stored: &StoredEntry<'_>) {
        if self.last_in_order > Some(stored.object) {
            self.offsets.insert(stored.object, self.offset());
            return;
        }

        self.last_in_order = Some(stored.object);
        let shift = self.offset().wrapping_sub(stored.extent.start as u64);
        if self.shifts.last().is_none_or(|&(_, last)| last != shift) {
            self.shifts.push((stored.object, shift));
        }
    }

    /// Writes a new entry whose data has already been deflated.
    pub(super) fn write_entry(
        &mut self,
        object: ObjectNumber,
        header: EntryHeader,
        deflated: &[u8],
    ) -> Result<()> {
        self.start_entry(object, header)?;
        self.stream.write(deflated)
    }

    /// Writes an object as a non-delta, reading and deflating it a piece at a time.
    pub(super) fn stream_whole(&mut self, object: ObjectNumber) -> Result<()> {
        let mut reader = self.selection.store.reader();
        let header = reader.header(object)?;
        let form = EntryForm::Whole(header.kind);
        self.start_entry(
            object,
            EntryHeader {
                form,
                size: header.size,
            },
        )?;

        let mut deflater = Deflater::new(self.selection.settings.compression);
        let mut deflated = Vec::new();
        let mut feed = |piece: &[u8], is_last| {
            deflated.clear();
            deflater.feed(piece, is_last, &mut deflated);
            self.stream.write(&deflated)
        };
        reader.stream(object, &mut |piece| feed(piece, false))?;
        feed(&[], true)
    }

    fn start_entry(&mut self, object: ObjectNumber, header: EntryHeader) -> Result<()> {
        self.offsets.insert(object, self.offset());
        self.count(object, header.form);
        self.write_header(header)
    }

    /// Does the bookkeeping for an entry that is about to be written.
    #[inline]
    fn count(&mut self, object: ObjectNumber, form: EntryForm) {
        (self.on_entry_start)(object, self.offset());
        self.summary.objects += 1;
        if is_delta(form) {
            self.summary.deltas += 1;
        }
        self.written.insert(object);
    }

    fn write_header(&mut self, header: EntryHeader) -> Result<()> {
        self.end_run()?;
        self.header.clear();
        header.put(&mut self.header);
        self.stream.write(&self.header)
    }

    fn end_run(&mut self) -> Result<()> {
        if let Some(run) = self.run.take() {
            self.stream.write_stored(run.pack.data.frozen(run.unsent))?;
        }
        Ok(())
    }

    /// Writes the checksum, unless the number of entries differs from the number selected.
    pub(super) fn finish(mut self) -> Result<PackSummary> {
        if self.summary.objects as usize != self.selection.send.len() {
            return Err(Error::corrupt(
                "the pack's entries do not add up to its count",
            ));
        }
        self.end_run()?;
        self.stream.finish()?;
        Ok(self.summary)
    }
}

#[inline]
fn is_delta(form: EntryForm) -> bool {
    !matches!(form, EntryForm::Whole(_))
}
