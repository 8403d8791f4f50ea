//! Checks that need every id of the pack.

use foldhash::HashSet;

use super::examine::Context;
use super::{Base, Entries, Links, Quarantine, refuse};
use crate::error::Result;
use crate::format::pack;
use crate::hash::{Checksum, HashKind, ObjectId};
use crate::object::Kind;
use crate::store::{ObjectStore, Reader};
use crate::{file, parallel};

fn find(entries: &Entries, by_id: &[u32], id: &ObjectId) -> Option<u32> {
    by_id.binary_search_by(|&number| entries.rows[number as usize].id.cmp(id)).ok().map(|place| by_id[place])
}

/// Of the `bases` that came from the repository, those that the pack does not hold too.
///
/// A reader of the stored pack will look bases up by id, and must not be led in a circle.
pub(super) fn bases_to_add(
    entries: &Entries,
    by_id: &[u32],
    bases: &[(ObjectId, Kind)],
    strict: bool,
) -> Result<Vec<ObjectId>> {
    let id = |number: u32| entries.rows[number as usize].id;
    let mut repeated = by_id.windows(2).map(|pair| (id(pair[0]), id(pair[1]))).filter(|(left, right)| left == right);
    if let Some((twice, _)) = repeated.find(|(twice, _)| strict || entries.by_base_id.contains_key(twice)) {
        return Err(refuse(format!("the same object {twice} appears twice in the pack")));
    }
    let added: Vec<_> = bases.iter().map(|(id, _)| *id).filter(|id| find(entries, by_id, id).is_none()).collect();
    if added.len() < bases.len() && has_cycle(entries, by_id) {
        return Err(pack::delta_cycle().within("the pack"));
    }
    Ok(added)
}

fn has_cycle(entries: &Entries, by_id: &[u32]) -> bool {
    let mut bases: Vec<_> = entries
        .details
        .iter()
        .map(|detail| if let Base::Entry(base) = detail.base { Some(base) } else { None })
        .collect();
    for (id, deltas) in &entries.by_base_id {
        let base = find(entries, by_id, id);
        deltas.iter().for_each(|&delta| bases[delta as usize] = base);
    }
    // Each walk leaves its mark. Meeting its own mark is a cycle; meeting another's is not.
    let mut marks = vec![None; bases.len()];
    (0..bases.len()).any(|start| {
        let mut chain = std::iter::successors(Some(start), |&entry| bases[entry].map(|base| base as usize));
        chain.find_map(|entry| marks[entry].or_else(|| marks[entry].replace(start))) == Some(start)
    })
}

/// Checks that each link's target is of the kind that the link says, and returns the links
/// that leave the pack. They must be sorted. With `must_exist`, a target that is nowhere is an error too.
pub(super) fn links(
    entries: &Entries,
    by_id: &[u32],
    links: Links,
    context: &Context<'_>,
    must_exist: bool,
) -> Result<Vec<(ObjectId, Kind)>> {
    let existing = context.existing;
    let (mut reader, mut outside) = (existing.reader(), Vec::new());
    let mut in_pack = by_id
        .iter()
        .map(|&number| (entries.rows[number as usize].id, entries.details[number as usize].kind))
        .peekable();
    for (id, expected) in links {
        while in_pack.next_if(|(next, _)| *next < id).is_some() {}
        let found = match in_pack.peek() {
            Some(&(next, kind)) if next == id => kind,
            _ => {
                outside.push((id, expected));
                let kind = existing.find(&id)?.map(|slot| reader.kind(slot)).transpose()?;
                let would_tell = must_exist || kind != Some(expected);
                if would_tell && !context.may_use(&id)? { None } else { kind }
            }
        };
        match found {
            None if must_exist => return Err(refuse(format!("did not receive expected object {id}"))),
            Some(kind) if kind != expected => {
                return Err(refuse(format!("object {id} is a {}, not a {}", kind.name(), expected.name())));
            }
            _ => {}
        }
    }
    Ok(outside)
}

/// An object that we already have under one of `ids` must be the very same.
pub(super) fn no_collisions(quarantine: &Quarantine<'_>, existing: &ObjectStore, ids: &[ObjectId]) -> Result<()> {
    const IDS_PER_JOB: usize = 256;
    let known = already_stored(existing, ids)?;
    if known.is_empty() {
        return Ok(());
    }
    let incoming = ObjectStore::open(quarantine.path(), &[], existing.hash(), existing.settings)?;
    let mut known: Vec<_> = known.iter().map(|id| (incoming.slot(id), existing.slot(id), id)).collect();
    known.sort_unstable();
    let jobs: Vec<_> = known.chunks(IDS_PER_JOB).collect();
    let compare = |(ours, theirs): &mut (Reader<'_>, Reader<'_>), job: usize| {
        for &(new, old, id) in jobs[job] {
            // A copy of ours that cannot be read is no evidence, and the new one mends it.
            if fingerprint(ours, old).ok().zip(Some(fingerprint(theirs, new)?)).is_some_and(|(old, new)| old != new) {
                return Err(refuse(format!("SHA1 COLLISION FOUND WITH {id} !")));
            }
        }
        Ok(())
    };
    parallel::run(existing.threads(), jobs.len(), || (existing.reader(), incoming.reader()), compare).map(drop)
}

/// Lets objects of any size be compared without holding either.
fn fingerprint(reader: &mut Reader<'_>, slot: crate::store::Slot) -> Result<ObjectId> {
    let mut sum: Checksum = reader.header(slot)?.start_id(HashKind::Sha256);
    reader.stream(slot, &mut |piece| {
        sum.update(piece);
        Ok(())
    })?;
    Ok(sum.finish())
}

fn already_stored(store: &ObjectStore, ids: &[ObjectId]) -> Result<Vec<ObjectId>> {
    // For many ids it is cheaper to list the loose objects than to ask about each.
    const LIST_FROM: usize = 1024;
    if ids.len() < LIST_FROM {
        return Ok(ids.iter().copied().filter(|id| store.find_quickly(id).is_some()).collect());
    }
    let mut loose = HashSet::default();
    for objects in &store.directories {
        for folder in file::list(objects)?.iter().filter(|folder| folder.file_name().len() == 2) {
            let hex = |file: &std::fs::DirEntry| {
                [folder.file_name().as_encoded_bytes(), file.file_name().as_encoded_bytes()].concat()
            };
            loose.extend(
                file::list(&folder.path())?.iter().filter_map(|file| ObjectId::from_hex(store.hash(), &hex(file))),
            );
        }
    }
    Ok(ids.iter().copied().filter(|id| store.catalog.locate(id).is_some() || loose.contains(id)).collect())
}
