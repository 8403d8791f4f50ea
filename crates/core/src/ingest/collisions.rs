//! Comparing incoming objects with the repository's copies under the same ids.
//!
//! The two must be identical. If they differ, either the hash has collided, and the pack is
//! refused, or the stored copy is corrupt, and the new one is accepted if readers will then find
//! it.

use std::path::Path;

use super::refusal::refuse;
use crate::error::{Error, Result};
use crate::hash::{HashKind, ObjectId};
use crate::parallel;
use crate::store::{ObjectNumber, ObjectStore, Reader};
use crate::trace::warn;

const OBJECTS_PER_JOB: usize = 256;

/// An object that is both in quarantine and in the repository, with its number in each store.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct ResentObject<'a> {
    incoming: ObjectNumber,
    existing: ObjectNumber,
    id: &'a ObjectId,
}

/// Checks each of `ids`, which are in the directory `quarantine`, that `existing` has too.
pub(super) fn check(quarantine: &Path, existing: &ObjectStore, ids: &[ObjectId]) -> Result<()> {
    let resent_ids: Vec<_> = ids.iter().filter(|id| existing.contains(id)).collect();
    if resent_ids.is_empty() {
        return Ok(());
    }

    let incoming = ObjectStore::open(quarantine, &[], existing.hash(), existing.settings)?;
    let mut resent: Vec<_> = resent_ids
        .into_iter()
        .map(|id| ResentObject {
            incoming: incoming.number_of(id),
            existing: existing.number_of(id),
            id,
        })
        .collect();
    // In pack order, the objects of one job tend to share their delta bases.
    resent.sort_unstable();

    let jobs: Vec<_> = resent.chunks(OBJECTS_PER_JOB).collect();
    let new_comparer = || CopyComparer {
        existing: existing.reader(),
        incoming: incoming.reader(),
    };
    parallel::run(
        existing.threads(),
        jobs.len(),
        new_comparer,
        |comparer, job| {
            for object in jobs[job] {
                comparer.compare(object)?;
            }
            Ok(())
        },
    )?;
    Ok(())
}

/// One thread's readers of the two stores.
struct CopyComparer<'s> {
    existing: Reader<'s>,
    incoming: Reader<'s>,
}

impl CopyComparer<'_> {
    fn compare(&mut self, object: &ResentObject<'_>) -> Result<()> {
        let id = object.id;
        // Comparing SHA-256 digests needs neither copy in memory, however large the object is.
        let received = digest(&mut self.incoming, object.incoming, HashKind::Sha256)?;
        let corruption = match digest(&mut self.existing, object.existing, HashKind::Sha256) {
            Ok(stored) if stored == received => return Ok(()),
            Ok(_) => match check_copy(&mut self.existing, object.existing, id) {
                // This is git's wording, which its tests match.
                Ok(()) => return Err(refuse(format!("SHA1 COLLISION FOUND WITH {id} !"))),
                Err(error) => error,
            },
            Err(error) => error,
        };

        let store = self.existing.store;
        if let Some(packed) = store.packed(object.existing)
            && !store.is_replaced_by(object.existing, self.incoming.store)
        {
            // The operator needs the pack's path, which the error for the peer does not have.
            let path = packed.pack.index_path.with_extension("pack");
            warn(format_args!(
                "pack {path:?} has a damaged copy of {id}, which would hide the new one"
            ));
            return Err(corruption);
        }
        Ok(())
    }
}

/// Checks that the stored copy numbered `object` hashes to `id`.
///
/// [`Reader::verify`] would not do. It compares with the id that the pack index gives for the
/// object number, and in a corrupt index that can be the id of another, intact object.
pub(super) fn check_copy(
    reader: &mut Reader<'_>,
    object: ObjectNumber,
    id: &ObjectId,
) -> Result<()> {
    if digest(reader, object, id.kind())? == *id {
        return Ok(());
    }
    Err(Error::corrupt("it does not match its id").within(format_args!("stored object {id}")))
}

/// The id that the object has under `hash`. The content is streamed.
fn digest(reader: &mut Reader<'_>, object: ObjectNumber, hash: HashKind) -> Result<ObjectId> {
    let mut checksum = reader.header(object)?.start_id(hash);
    reader.stream(object, &mut |piece| {
        checksum.update(piece);
        Ok(())
    })?;
    Ok(checksum.finish())
}
