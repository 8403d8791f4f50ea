//! Checks for objects that an incoming pack holds twice, or that it holds and also uses as an
//! outside delta base.
//!
//! A reader of the stored pack looks up the base of a REF delta by id, inside the pack. That lookup
//! must be unambiguous, and must not lead round in a cycle.

use super::entries::{EntryBase, PackEntries, SortedEntries};
use super::findings::ObjectLink;
use super::refusal::refuse;
use crate::error::Result;
use crate::format::pack;
use crate::hash::ObjectId;

/// Runs the checks, and returns the `thin_bases` that the pack does not hold itself. Those must be
/// appended to it.
///
/// A duplicate object is refused if it is the base of a REF delta, or in any case if `is_strict`.
pub(super) fn bases_to_add(
    entries: &PackEntries,
    sorted: &SortedEntries,
    thin_bases: &[ObjectLink],
    is_strict: bool,
) -> Result<Vec<ObjectId>> {
    for [id, next] in sorted.ids.array_windows() {
        if id == next && (is_strict || entries.ref_deltas.contains_key(id)) {
            return Err(refuse(format!(
                "the same object {id} appears twice in the pack"
            )));
        }
    }

    let to_add: Vec<_> = thin_bases
        .iter()
        .map(|(id, _)| *id)
        .filter(|id| sorted.find(id).is_none())
        .collect();
    // A delta that was resolved against the repository's copy of its base will be read against the
    // pack's copy, which may in turn depend on that delta.
    let holds_a_thin_base = to_add.len() < thin_bases.len();
    if holds_a_thin_base && has_cycle(&bases_in_pack(entries, sorted)) {
        return Err(pack::delta_cycle().within("the pack"));
    }
    Ok(to_add)
}

/// For each entry, the number of its delta base, if it has one in the pack.
fn bases_in_pack(entries: &PackEntries, sorted: &SortedEntries) -> Vec<Option<u32>> {
    let mut bases: Vec<_> = entries
        .details
        .iter()
        .map(|detail| match detail.base {
            EntryBase::Ofs(base) => Some(base),
            EntryBase::None | EntryBase::Ref => None,
        })
        .collect();
    for (id, deltas) in &entries.ref_deltas {
        let base = sorted.find(id);
        for &delta in deltas {
            bases[delta as usize] = base;
        }
    }
    bases
}

/// Whether some delta chain leads back to an entry on it. Each entry is passed only once.
fn has_cycle(bases: &[Option<u32>]) -> bool {
    // For each entry, the start of the first walk that came to it.
    let mut visited_from = vec![None; bases.len()];
    for start in 0..bases.len() {
        let mut next = Some(start);
        while let Some(entry) = next {
            match visited_from[entry] {
                Some(walk) if walk == start => return true,
                // An earlier walk went on from here, and found no cycle.
                Some(_) => break,
                None => visited_from[entry] = Some(start),
            }
            next = bases[entry].map(|base| base as usize);
        }
    }
    false
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_chain_that_returns_to_itself_is_a_cycle() {
        for (bases, expected) in [
            (&[][..], false),
            (&[None, Some(0), Some(0), Some(1)], false),
            (&[Some(1), Some(2), None], false),
            (&[Some(0)], true),
            (&[None, Some(2), Some(1)], true),
            (&[Some(1), Some(2), Some(3), Some(2)], true),
        ] {
            assert_eq!(has_cycle(bases), expected, "{bases:?}");
        }
    }
}
