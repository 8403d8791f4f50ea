//! Checks that each link of an incoming pack gives the right type for its target.
//!
//! No result may tell the sender whether the repository has an object that is hidden from it.

use super::context::IngestContext;
use super::entries::SortedEntries;
use super::findings::ObjectLink;
use super::refusal::refuse;
use crate::error::Result;
use crate::hash::ObjectId;
use crate::object::Kind;

/// Checks those of the sorted `links` whose target is in the pack, and returns the others.
pub(super) fn check_inside(
    sorted: &SortedEntries,
    links: Vec<ObjectLink>,
) -> Result<Vec<ObjectLink>> {
    let mut outside = Vec::new();
    // Both lists are in id order, so one pass over each is enough.
    let mut in_pack = sorted.ids.iter().zip(&sorted.kinds).peekable();
    for (id, expected) in links {
        while in_pack.next_if(|(next, _)| **next < id).is_some() {}
        match in_pack.peek() {
            Some(&(&next, &Some(kind))) if next == id => check_type(&id, kind, expected)?,
            _ => outside.push((id, expected)),
        }
    }
    Ok(outside)
}

/// Checks `links` against the repository. With `must_exist`, a missing target is an error too.
pub(super) fn check_outside(
    links: &[ObjectLink],
    context: &IngestContext<'_>,
    must_exist: bool,
) -> Result<()> {
    let mut reader = context.existing.reader();
    for &(id, expected) in links {
        let found = reader.kind_of(&id);
        // Without `must_exist`, a target of the right type passes just as a missing one does. That
        // reveals nothing, and the connectivity check refuses it later if it is hidden.
        if !must_exist && matches!(found, Ok(Some(kind)) if kind == expected) {
            continue;
        }

        // Any other outcome would show that the object exists, even the error for a corrupt one.
        // So a hidden object is treated as missing.
        let visible_kind = match context.may_use(&id) {
            Ok(true) => found?,
            Err(error) if must_exist => return Err(error),
            Ok(false) | Err(_) => None,
        };
        match visible_kind {
            Some(kind) => check_type(&id, kind, expected)?,
            None if must_exist => {
                return Err(refuse(format!("did not receive expected object {id}")));
            }
            None => {}
        }
    }
    Ok(())
}

fn check_type(id: &ObjectId, found: Kind, expected: Kind) -> Result<()> {
    expected.check(id, found).map_err(refuse)
}
