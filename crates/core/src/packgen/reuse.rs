//! Reusing stored packs and entries without inflating them.
//!
//! A stored delta is reused only if its base is sent before it, or if the pack is thin and the
//! receiver has the base.

use std::ops::Range;

use foldhash::HashMap;

use super::pages::PageReleaser;
use super::selection::Selection;
use super::stored::{StoredEntry, checked_extent};
use super::stream::CHUNK_LEN;
use super::summary::PackSummary;
use super::writer::PackWriter;
use crate::error::{Error, Result};
use crate::format::entry::EntryForm;
use crate::format::pack;
use crate::store::{ObjectNumber, ObjectSet, ObjectStore, PackedObject};
use crate::wire::Sink;

/// For each delta base that has not been written yet, the stored deltas that wait for it.
pub(super) type WaitingDeltas = HashMap<ObjectNumber, Vec<ObjectNumber>>;

/// The objects that [`send_stored`] leaves to the later steps.
#[derive(Default)]
pub(super) struct DeferredObjects {
    /// The objects that go through the delta search.
    pub(super) targets: Vec<ObjectNumber>,
    pub(super) waiting: WaitingDeltas,
}

/// Returns the number of the stored pack that holds exactly the selected objects, if there is one
/// and it may be sent as it is.
pub(super) fn whole_pack(selection: &Selection<'_>) -> Option<usize> {
    let first = selection.send.iter().next()?;
    let PackedObject {
        pack,
        pack_number,
        position,
    } = selection.store.packed(first)?;
    if position != 0 || selection.send.len() != pack.count() as usize {
        return None;
    }

    // The objects of one pack have consecutive numbers.
    let after_pack = ObjectNumber(first.0 + pack.count());
    if selection.send.iter_from(after_pack).next().is_some() {
        return None;
    }
    // A stored pack may hold OFS deltas.
    if !selection.request.offset_deltas || !selection.settings.whole_pack_reuse {
        return None;
    }
    Some(pack_number)
}

/// Sends a stored pack, each entry only after its CRC has been checked. The stored checksum is
/// right for these bytes, so nothing is hashed.
pub(super) fn send_whole_pack(
    store: &ObjectStore,
    pack_number: usize,
    sink: &mut dyn Sink,
) -> Result<PackSummary> {
    let pack = &store.catalog.packs[pack_number];
    let mut send = |range: Range<usize>| {
        sink.write_frozen(&[pack.data.frozen(range)])
            .map_err(Error::Connection)
    };

    let mut sent = 0;
    let mut pages = PageReleaser::default();
    for position in 0..pack.count() {
        let object = store.catalog.number_of(pack_number, position);
        let packed = PackedObject {
            pack,
            pack_number,
            position,
        };
        let checked = checked_extent(store, object, packed)?.end;
        while sent + CHUNK_LEN <= checked {
            send(sent..sent + CHUNK_LEN)?;
            sent += CHUNK_LEN;
            pages.advance(pack, sent);
        }
    }
    send(sent..pack.data.len())?;
    sink.flush().map_err(Error::Connection)?;

    Ok(PackSummary {
        objects: pack.count(),
        pack_reused: pack.count(),
        ..PackSummary::default()
    })
}

/// Sends, in pack order, every stored entry that is not a delta, and every stored delta whose base
/// the receiver has by then. A non-delta in `search_again` is left to the delta search instead.
pub(super) fn send_stored<'s>(
    selection: &'s Selection<'s>,
    search_again: &ObjectSet,
    writer: &mut PackWriter<'_, 's>,
) -> Result<DeferredObjects> {
    let mut deferred = DeferredObjects::default();
    let mut pages = PageReleaser::default();
    for object in selection.send.iter() {
        let Some(stored) = StoredEntry::of(selection.store, object)? else {
            deferred.targets.push(object);
            continue;
        };
        pages.advance(stored.packed.pack, stored.extent.start);

        match stored.entry.header.form {
            EntryForm::Whole(_) if search_again.contains(object) => deferred.targets.push(object),
            form @ EntryForm::Whole(_) => writer.copy(&stored, form)?,
            form if writer.keeps_base_offset(&stored) => writer.copy(&stored, form)?,
            _ => {
                let base = delta_base(selection, &stored)?;
                if writer.has_written(base) {
                    writer.copy(&stored, writer.delta_on(base))?;
                } else if selection.send.contains(base) {
                    deferred.waiting.entry(base).or_default().push(object);
                } else if selection.request.thin && selection.uninteresting.contains(base) {
                    writer.copy(&stored, writer.delta_on(base))?;
                } else {
                    deferred.targets.push(object);
                }
            }
        }
    }
    Ok(deferred)
}

/// Returns the base of a stored delta.
#[inline]
fn delta_base(selection: &Selection<'_>, stored: &StoredEntry<'_>) -> Result<ObjectNumber> {
    let store = selection.store;
    let PackedObject {
        pack, pack_number, ..
    } = stored.packed;
    if let EntryForm::RefDelta(id) = &stored.entry.header.form {
        return Ok(store.number_of(id));
    }

    let offset = pack.base_offset(&stored.entry).ok().flatten();
    let Some(position) = offset.and_then(|offset| pack.position_at(offset)) else {
        let error = Error::corrupt("its delta base is not in the pack");
        return Err(store.name_in_error(stored.object, error));
    };

    let base = store.catalog.number_of(pack_number, position);
    if selection.send.contains(base) || store.catalog.packs.len() == 1 {
        return Ok(base);
    }
    // An object that is in several packs goes by the number of one copy, which may be another.
    Ok(store.number_of(&store.id(base)))
}

/// Sends the stored deltas that had to wait for their bases.
pub(super) fn send_waiting<'s>(
    selection: &'s Selection<'s>,
    mut waiting: WaitingDeltas,
    writer: &mut PackWriter<'_, 's>,
) -> Result<()> {
    // A stack of bases that have been written, with the lowest number on top.
    let mut ready: Vec<_> = waiting
        .keys()
        .copied()
        .filter(|&base| writer.has_written(base))
        .collect();
    ready.sort_unstable_by(|left, right| right.cmp(left));

    loop {
        while let Some(base) = ready.pop() {
            for delta in waiting.remove(&base).unwrap_or_default() {
                if writer.has_written(delta) {
                    continue;
                }
                let stored =
                    StoredEntry::of(selection.store, delta)?.ok_or_else(pack::delta_cycle)?;
                writer.copy(&stored, writer.delta_on(base))?;
                ready.push(delta);
            }
        }

        // Whatever still waits depends on a cycle: two packs can each hold one object as a delta
        // on the other. Sending a base as a non-delta lets its deltas go on.
        let Some(&base) = waiting.keys().min() else {
            return Ok(());
        };
        writer.stream_whole(base)?;
        ready.push(base);
    }
}
