//! Following a chain of annotated tags.

use crate::error::Result;
use crate::store::{ObjectNumber, Reader};

/// Visits each tag from `object` down to, but not including, `peeled`.
///
/// `peeled` must be what `object` peels to, which also shows that the chain has an end. The walk
/// stops early if `visit` returns false. Callers do that at a tag that they have seen before, so
/// that a chain is followed only once however many tips lead into it.
pub(super) fn follow_tag_chain(
    reader: &mut Reader<'_>,
    mut object: ObjectNumber,
    peeled: ObjectNumber,
    mut visit: impl FnMut(ObjectNumber) -> bool,
) -> Result<()> {
    while object != peeled && visit(object) {
        object = reader.tag_target(object)?;
    }
    Ok(())
}
