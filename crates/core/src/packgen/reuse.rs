//! Sending stored entries without inflating them.

use std::ops::Range;

use foldhash::HashMap;

use super::stream::PIECE;
use super::trail::Trail;
use super::writer::{PackWriter, Stored};
use super::{PackSummary, Selection};
use crate::error::{Error, Result};
use crate::format::entry::Form;
use crate::format::pack::{self, Pack};
use crate::store::{ObjectNumber, ObjectSet, ObjectStore, Packed};
use crate::wire::Sink;

/// What the pass over the stored entries could not send.
#[derive(Default)]
pub(super) struct Leftovers {
    /// Objects that need a new form.
    pub(super) targets: Vec<ObjectNumber>,
    /// For a base that is yet to be sent, the stored deltas that rest on it.
    pub(super) waiting: HashMap<ObjectNumber, Vec<ObjectNumber>>,
}

/// The entry's bytes, once their CRC has shown them to be undamaged.
#[inline]
pub(super) fn checked_extent(
    store: &ObjectStore,
    slot: ObjectNumber,
    Packed { pack, position, .. }: Packed<'_>,
) -> Result<Range<usize>> {
    pack.look_ahead(position);
    let extent = pack
        .extent(position)
        .map_err(|error| store.blame(slot, error))?;
    if pack
        .index
        .crc(pack.row(position))
        .is_some_and(|crc| crc != crc_of(pack, extent.clone()))
    {
        // The damage may be in the index, and then the entry is fine.
        store.reader().verify(slot)?;
    }
    Ok(extent)
}

#[inline]
fn crc_of(pack: &Pack, extent: Range<usize>) -> u32 {
    let mut crc = crc32fast::Hasher::new();
    let mut trail = Trail::starting_at(pack, extent.start);
    for start in extent.clone().step_by(PIECE) {
        crc.update(&pack.data[start..extent.end.min(start + PIECE)]);
        trail.advance(pack, start);
    }
    crc.finalize()
}

/// The pack whose objects are exactly the selected ones, if it may be sent as it is.
pub(super) fn whole_pack(selection: &Selection<'_>) -> Option<usize> {
    let first = selection.send.iter().next()?;
    let Packed {
        pack,
        pack_number,
        position,
    } = selection.store.packed(first)?;
    let exact = position == 0
        && selection.send.len() == pack.count() as usize
        && selection
            .send
            .iter_from(ObjectNumber(first.0 + pack.count()))
            .next()
            .is_none();
    (exact && selection.request.offset_deltas && selection.settings.whole_pack_reuse)
        .then_some(pack_number)
}

/// The stored checksum is right for these bytes, so nothing is hashed.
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
    let mut trail = Trail::default();
    for position in 0..pack.count() {
        let checked = checked_extent(
            store,
            store.catalog.number_of(pack_number, position),
            Packed {
                pack,
                pack_number,
                position,
            },
        )?
        .end;
        while sent + PIECE <= checked {
            send(sent..sent + PIECE)?;
            sent += PIECE;
            trail.advance(pack, sent);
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

/// Sends, in the order of the packs, every entry that is whole or whose base is already
/// with the reader. Those in `retry` are left for the delta search.
pub(super) fn send_stored<'s>(
    selection: &'s Selection<'s>,
    retry: &ObjectSet,
    writer: &mut PackWriter<'_, 's>,
) -> Result<Leftovers> {
    let mut leftovers = Leftovers::default();
    let mut trail = Trail::default();
    for slot in selection.send.iter() {
        let Some(stored) = Stored::of(selection, slot)? else {
            leftovers.targets.push(slot);
            continue;
        };
        trail.advance(stored.packed.pack, stored.extent.start);
        match stored.entry.header.form {
            Form::Whole(_) if retry.contains(slot) => leftovers.targets.push(slot),
            form @ Form::Whole(_) => writer.copy(&stored, form)?,
            form if writer.keeps_distance(&stored) => writer.copy(&stored, form)?,
            _ => match base_slot(selection, &stored)? {
                base if writer.has_written(base) => writer.copy(&stored, writer.delta_on(base))?,
                base if selection.send.contains(base) => {
                    leftovers.waiting.entry(base).or_default().push(slot)
                }
                base if selection.request.thin && selection.held.contains(base) => {
                    writer.copy(&stored, writer.delta_on(base))?
                }
                _ => leftovers.targets.push(slot),
            },
        }
    }
    Ok(leftovers)
}

#[inline]
fn base_slot(selection: &Selection<'_>, stored: &Stored<'_>) -> Result<ObjectNumber> {
    let (
        store,
        Packed {
            pack, pack_number, ..
        },
    ) = (selection.store, stored.packed);
    if let Form::DeltaOn(id) = &stored.entry.header.form {
        return Ok(store.number_of(id));
    }
    let position = pack
        .base_offset(&stored.entry)
        .ok()
        .flatten()
        .and_then(|offset| pack.position_at(offset));
    let position = position.ok_or_else(|| {
        store.blame(
            stored.slot,
            Error::corrupt("its delta base is not in the pack"),
        )
    })?;
    let copy = store.catalog.number_of(pack_number, position);
    // The copy that has the object's slot may be in another pack.
    Ok(
        if selection.send.contains(copy) || store.catalog.packs.len() == 1 {
            copy
        } else {
            store.number_of(&store.id(copy))
        },
    )
}

/// Sends the stored deltas that had to wait for their bases.
pub(super) fn send_waiting<'s>(
    selection: &'s Selection<'s>,
    mut waiting: HashMap<ObjectNumber, Vec<ObjectNumber>>,
    writer: &mut PackWriter<'_, 's>,
) -> Result<()> {
    let mut ready: Vec<_> = waiting
        .keys()
        .copied()
        .filter(|&base| writer.has_written(base))
        .collect();
    ready.sort_unstable_by(|left, right| right.cmp(left));
    loop {
        while let Some(base) = ready.pop() {
            for slot in waiting.remove(&base).unwrap_or_default() {
                if !writer.has_written(slot) {
                    writer.copy(
                        &Stored::of(selection, slot)?.ok_or_else(pack::delta_cycle)?,
                        writer.delta_on(base),
                    )?;
                    ready.push(slot);
                }
            }
        }
        // Two packs can each hold one object as a delta on the other. One must go whole.
        let Some(&base) = waiting.keys().min() else {
            return Ok(());
        };
        super::search::stream_whole(selection, base, writer)?;
        ready.push(base);
    }
}
