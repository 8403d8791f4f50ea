//! Writing entries, and remembering where each went so that deltas can name it.

use std::ops::Range;

use foldhash::HashMap;

use super::stream::{PIECE, PackStream};
use super::trail::Trail;
use super::{Marker, PackSummary, Selection};
use crate::error::{Error, Result};
use crate::format::entry::{EntryHeader, Form};
use crate::format::pack::{Entry, Pack};
use crate::store::{ObjectNumber, ObjectSet, Packed};

/// A stored entry that has passed its check.
pub(super) struct Stored<'s> {
    pub(super) slot: ObjectNumber,
    pub(super) packed: Packed<'s>,
    pub(super) extent: Range<usize>,
    pub(super) entry: Entry<'s>,
}

impl<'s> Stored<'s> {
    /// `None` for a stray.
    #[inline]
    pub(super) fn of(selection: &Selection<'s>, slot: ObjectNumber) -> Result<Option<Self>> {
        let Some(packed) = selection.store.packed(slot) else {
            return Ok(None);
        };
        let extent = super::reuse::checked_extent(selection.store, slot, packed)?;
        let entry = packed
            .pack
            .entry(extent.start as u64)
            .map_err(|error| selection.store.blame(slot, error))?;
        Ok(Some(Self {
            slot,
            packed,
            extent,
            entry,
        }))
    }
}

/// Consecutive stored entries that go out unchanged.
struct Run<'s> {
    pack: &'s Pack,
    start: usize,
    unsent: Range<usize>,
}

pub(super) struct PackWriter<'scope, 'env> {
    selection: &'env Selection<'env>,
    stream: PackStream<'scope, 'env>,
    marker: Marker<'env>,
    run: Option<Run<'env>>,
    written: ObjectSet,
    /// For entries written in slot order: from this slot on, add this to the stored offset.
    shifts: Vec<(ObjectNumber, u64)>,
    /// The offsets of the other entries.
    offsets: HashMap<ObjectNumber, u64>,
    last_in_order: Option<ObjectNumber>,
    header: Vec<u8>,
    summary: PackSummary,
}

impl<'scope, 'env> PackWriter<'scope, 'env> {
    pub(super) fn new(
        selection: &'env Selection<'env>,
        stream: PackStream<'scope, 'env>,
        marker: Marker<'env>,
    ) -> Self {
        Self {
            marker,
            selection,
            stream,
            run: None,
            written: ObjectSet::new(selection.store),
            shifts: Vec::new(),
            offsets: HashMap::default(),
            last_in_order: None,
            header: Vec::new(),
            summary: PackSummary::default(),
        }
    }

    pub(super) fn has_written(&self, slot: ObjectNumber) -> bool {
        self.written.contains(slot)
    }

    fn offset(&self) -> u64 {
        self.stream.offset() + self.run.as_ref().map_or(0, |run| run.unsent.len() as u64)
    }

    fn offset_of(&self, slot: ObjectNumber) -> Option<u64> {
        self.has_written(slot).then_some(())?;
        self.offsets.get(&slot).copied().or_else(|| {
            let packed = self.selection.store.packed(slot)?;
            let (_, shift) = self.shifts[self
                .shifts
                .partition_point(|&(first, _)| first <= slot)
                .checked_sub(1)?];
            Some(packed.pack.offset(packed.position).wrapping_add(shift))
        })
    }

    /// How the next entry names `base`, which has been written or is held by the reader.
    pub(super) fn delta_on(&self, base: ObjectNumber) -> Form {
        match self
            .offset_of(base)
            .filter(|_| self.selection.request.offset_deltas)
        {
            Some(offset) => Form::DeltaBack(self.offset() - offset),
            None => Form::DeltaOn(self.selection.store.id(base)),
        }
    }

    fn run_before(&self, stored: &Stored<'_>) -> Option<&Run<'env>> {
        self.run.as_ref().filter(|run| {
            std::ptr::eq(run.pack, stored.packed.pack) && run.unsent.end == stored.extent.start
        })
    }

    /// Whether the entry's base is in the run that it would extend, so that its offset holds.
    #[inline]
    pub(super) fn keeps_distance(&self, stored: &Stored<'_>) -> bool {
        let Form::DeltaBack(distance) = stored.entry.header.form else {
            return false;
        };
        self.selection.request.offset_deltas
            && self
                .run_before(stored)
                .is_some_and(|run| distance <= (stored.extent.start - run.start) as u64)
    }

    /// Copies a stored entry, with `form` in its header.
    #[inline]
    pub(super) fn copy(&mut self, stored: &Stored<'env>, form: Form) -> Result<()> {
        let Stored {
            slot,
            packed: Packed { pack, .. },
            ref extent,
            ref entry,
        } = *stored;
        self.note_place(stored);
        self.count(slot, form);
        self.summary.reused += 1;
        self.summary.reused_deltas += u32::from(!matches!(form, Form::Whole(_)));
        if form != entry.header.form {
            self.write_header(EntryHeader {
                form,
                ..entry.header
            })?;
            let body = pack.data.len() - entry.stream.len();
            return self
                .stream
                .write_stored(pack.data.frozen(body.min(extent.end)..extent.end));
        }
        if self.run_before(stored).is_none() {
            self.end_run()?;
        }
        let run = self.run.get_or_insert(Run {
            pack,
            start: extent.start,
            unsent: extent.clone(),
        });
        run.unsent.end = extent.end;
        let mut trail = Trail::starting_at(pack, extent.start);
        while run.unsent.len() >= PIECE {
            self.stream
                .write_stored(pack.data.frozen(run.unsent.start..run.unsent.start + PIECE))?;
            run.unsent.start += PIECE;
            trail.advance(pack, run.unsent.start);
        }
        Ok(())
    }

    #[inline]
    fn note_place(&mut self, stored: &Stored<'_>) {
        if self.last_in_order > Some(stored.slot) {
            self.offsets.insert(stored.slot, self.offset());
            return;
        }
        self.last_in_order = Some(stored.slot);
        let shift = self.offset().wrapping_sub(stored.extent.start as u64);
        if self.shifts.last().is_none_or(|&(_, last)| last != shift) {
            self.shifts.push((stored.slot, shift));
        }
    }

    /// Starts a new entry. Its zlib stream follows through [`write`](Self::write).
    pub(super) fn start(&mut self, slot: ObjectNumber, header: EntryHeader) -> Result<()> {
        self.offsets.insert(slot, self.offset());
        self.count(slot, header.form);
        self.write_header(header)
    }

    pub(super) fn write(&mut self, bytes: &[u8]) -> Result<()> {
        self.stream.write(bytes)
    }

    #[inline]
    fn count(&mut self, slot: ObjectNumber, form: Form) {
        (self.marker)(slot, self.offset());
        self.summary.objects += 1;
        self.summary.deltas += u32::from(!matches!(form, Form::Whole(_)));
        self.written.insert(slot);
    }

    fn write_header(&mut self, header: EntryHeader) -> Result<()> {
        self.end_run()?;
        self.header.clear();
        header.put(&mut self.header);
        self.stream.write(&self.header)
    }

    fn end_run(&mut self) -> Result<()> {
        self.run.take().map_or(Ok(()), |run| {
            self.stream.write_stored(run.pack.data.frozen(run.unsent))
        })
    }

    pub(super) fn finish(mut self) -> Result<PackSummary> {
        if self.summary.objects as usize != self.selection.send.len() {
            return Err(Error::corrupt(
                "the pack's entries do not add up to its count",
            ));
        }
        self.end_run()?;
        self.stream.finish().map(|()| self.summary)
    }
}
