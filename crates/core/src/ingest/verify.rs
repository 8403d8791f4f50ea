//! Checks that need every id of the pack.

use super::entries::Sorted;
use super::examine::Context;
use super::{Base, Entries, Links, Quarantine, refuse};
use crate::error::{Error, Result};
use crate::format::pack;
use crate::hash::{Checksum, HashKind, ObjectId};
use crate::object::Kind;
use crate::parallel;
use crate::store::{ObjectNumber, ObjectStore, Reader};
use crate::trace::warn;

fn find(sorted: &Sorted, id: &ObjectId) -> Option<u32> {
    sorted
        .ids
        .binary_search(id)
        .ok()
        .map(|place| sorted.numbers[place])
}

/// Of the `bases` that came from the repository, those that the pack does not hold too.
///
/// A reader of the stored pack will look bases up by id, and must not be led in a circle.
pub(super) fn bases_to_add(
    entries: &Entries,
    sorted: &Sorted,
    bases: &[(ObjectId, Kind)],
    strict: bool,
) -> Result<Vec<ObjectId>> {
    let mut repeated = sorted
        .ids
        .windows(2)
        .filter(|pair| pair[0] == pair[1])
        .map(|pair| pair[0]);
    if let Some(twice) = repeated.find(|twice| strict || entries.by_base_id.contains_key(twice)) {
        return Err(refuse(format!(
            "the same object {twice} appears twice in the pack"
        )));
    }
    let added: Vec<_> = bases
        .iter()
        .map(|(id, _)| *id)
        .filter(|id| find(sorted, id).is_none())
        .collect();
    if added.len() < bases.len() && has_cycle(entries, sorted) {
        return Err(pack::delta_cycle().within("the pack"));
    }
    Ok(added)
}

fn has_cycle(entries: &Entries, sorted: &Sorted) -> bool {
    let mut bases: Vec<_> = entries
        .details
        .iter()
        .map(|detail| {
            if let Base::Entry(base) = detail.base {
                Some(base)
            } else {
                None
            }
        })
        .collect();
    for (id, deltas) in &entries.by_base_id {
        let base = find(sorted, id);
        deltas
            .iter()
            .for_each(|&delta| bases[delta as usize] = base);
    }
    // Each walk leaves its mark. Meeting its own mark is a cycle; meeting another's is not.
    let mut marks = vec![None; bases.len()];
    (0..bases.len()).any(|start| {
        let mut chain =
            std::iter::successors(Some(start), |&entry| bases[entry].map(|base| base as usize));
        chain.find_map(|entry| marks[entry].or_else(|| marks[entry].replace(start))) == Some(start)
    })
}

/// Checks that each of the sorted `links` into the pack says the right kind, and returns the others.
pub(super) fn inner_links(sorted: &Sorted, links: Links) -> Result<Links> {
    let mut outside = Vec::new();
    let mut in_pack = sorted.ids.iter().zip(&sorted.kinds).peekable();
    for (id, expected) in links {
        while in_pack.next_if(|(next, _)| **next < id).is_some() {}
        match in_pack.peek() {
            Some(&(&next, &Some(kind))) if next == id => check_kind(&id, kind, expected)?,
            _ => outside.push((id, expected)),
        }
    }
    Ok(outside)
}

/// The same check for links into the repository. With `must_exist`, an absent target is an error too.
pub(super) fn outer_links(
    links: &[(ObjectId, Kind)],
    context: &Context<'_>,
    must_exist: bool,
) -> Result<()> {
    let mut reader = context.existing.reader();
    for &(id, expected) in links {
        let found = reader.kind_of(&id);
        // Even the error of a damaged object would tell that it is there.
        let would_tell = must_exist || !matches!(found, Ok(Some(kind)) if kind == expected);
        let may_use = if would_tell {
            context.may_use(&id)
        } else {
            Ok(true)
        };
        let kind = match may_use {
            Ok(true) => found?,
            Err(error) if must_exist => return Err(error),
            // A sound hidden object passes here, so an absent one must too. The connectivity check refuses both.
            Ok(false) | Err(_) => None,
        };
        match kind {
            Some(kind) => check_kind(&id, kind, expected)?,
            None if must_exist => {
                return Err(refuse(format!("did not receive expected object {id}")));
            }
            None => {}
        }
    }
    Ok(())
}

fn check_kind(id: &ObjectId, found: Kind, expected: Kind) -> Result<()> {
    expected.check(id, found).map_err(refuse)
}

/// An object that we already have under one of `ids` must be the very same, or damaged and about to be replaced.
pub(super) fn no_collisions(
    quarantine: &Quarantine<'_>,
    existing: &ObjectStore,
    ids: &[ObjectId],
) -> Result<()> {
    const IDS_PER_JOB: usize = 256;
    let known: Vec<_> = ids.iter().filter(|id| existing.holds(id)).collect();
    if known.is_empty() {
        return Ok(());
    }
    let incoming = ObjectStore::open(quarantine.path(), &[], existing.hash(), existing.settings)?;
    let mut known: Vec<_> = known
        .into_iter()
        .map(|id| (incoming.number_of(id), existing.number_of(id), id))
        .collect();
    known.sort_unstable();
    let jobs: Vec<_> = known.chunks(IDS_PER_JOB).collect();
    let compare = |(ours, theirs): &mut (Reader<'_>, Reader<'_>), job: usize| {
        for &(new, old, id) in jobs[job] {
            let received = digest(theirs, new, HashKind::Sha256)?;
            let damage = match digest(ours, old, HashKind::Sha256) {
                Ok(stored) if stored == received => continue,
                Ok(_) => match check_copy(ours, old, id) {
                    Ok(()) => return Err(refuse(format!("SHA1 COLLISION FOUND WITH {id} !"))),
                    Err(error) => error,
                },
                Err(error) => error,
            };
            if let Some(packed) = existing.packed(old)
                && !existing.gives_way_to(old, &incoming)
            {
                // The operator needs the path that the peer is not shown.
                let path = packed.pack.index_path.with_extension("pack");
                warn(format_args!(
                    "pack {path:?} has a damaged copy of {id}, which would hide the new one"
                ));
                return Err(damage);
            }
        }
        Ok(())
    };
    parallel::run(
        existing.threads(),
        jobs.len(),
        || (existing.reader(), incoming.reader()),
        compare,
    )
    .map(drop)
}

/// Checks that the copy at `slot` hashes to `id`. A damaged index can give the slot another id.
pub(super) fn check_copy(reader: &mut Reader<'_>, slot: ObjectNumber, id: &ObjectId) -> Result<()> {
    if digest(reader, slot, id.kind())? == *id {
        return Ok(());
    }
    Err(Error::corrupt("it does not match its id").within(format_args!("stored object {id}")))
}

/// Lets objects of any size be compared without holding either.
fn digest(reader: &mut Reader<'_>, slot: ObjectNumber, hash: HashKind) -> Result<ObjectId> {
    let mut sum: Checksum = reader.header(slot)?.start_id(hash);
    reader.stream(slot, &mut |piece| {
        sum.update(piece);
        Ok(())
    })?;
    Ok(sum.finish())
}
