//! Enforcing `packwire.maxObjectSize`.
//!
//! An object is refused by the size that its header declares, so one over the limit is never held
//! in memory. If it is quick to do, its content is streamed through the hash, since the id tells
//! the user which file to remove. Otherwise the message gives the entry's position in the pack.

use super::refusal::refuse;
use crate::error::{Error, Result};
use crate::format::delta::{Delta, Instruction};
use crate::hash::{HashKind, ObjectId};
use crate::object::{Kind, ObjectHeader};

/// The largest refused object whose id is computed. Hashing this much takes half a second.
const MAX_HASHED_WHOLE: u64 = 512 << 20;
/// The same for the result of a delta. It is lower because the id has to wait for the rest of the
/// pack and for the delta base.
const MAX_HASHED_RESULT: u64 = 48 << 20;
/// A delta this small does no harm in memory, so only the size of its result counts.
const SMALL_DELTA: u64 = 4 << 20;

/// The limit in bytes. Its methods take the entry's number, counted from zero.
#[derive(Clone, Copy)]
pub(super) struct SizeLimit(u64);

impl SizeLimit {
    pub(super) fn new(limit: Option<u64>) -> Self {
        Self(limit.unwrap_or(u64::MAX))
    }

    pub(super) fn allows(self, size: u64) -> bool {
        size <= self.0
    }

    /// Checks an object's size. `compute_id` is called only to name a refused object, and only if
    /// that is quick.
    pub(super) fn check_whole(
        self,
        entry: u32,
        header: ObjectHeader,
        compute_id: impl FnOnce() -> Result<ObjectId>,
    ) -> Result<()> {
        if self.allows(header.size) {
            return Ok(());
        }
        if header.size <= MAX_HASHED_WHOLE
            && let Ok(id) = compute_id()
        {
            return Err(self.refusal_by_id(header, &id));
        }
        Err(self.refusal_by_position(entry, header.size))
    }

    /// Checks the size of a delta's own instructions.
    pub(super) fn check_delta_data(self, entry: u32, size: u64) -> Result<()> {
        // A delta that inserts all of its result needs one more byte for every 127.
        let max_useful = self.0.saturating_add(self.0 / 64);
        if size > max_useful.max(SMALL_DELTA) {
            return Err(self.refusal(format!(
                "entry {} of the pack is a delta of {size} bytes",
                entry + 1
            )));
        }
        Ok(())
    }

    /// Checks a delta's result size while the pack arrives. A result that is over the limit but
    /// small enough to hash passes here, so that [`check_result`](Self::check_result) can give its
    /// id.
    pub(super) fn check_declared_result(self, entry: u32, size: u64) -> Result<()> {
        if !self.allows(size) && size > MAX_HASHED_RESULT {
            return Err(self.refusal_by_position(entry, size));
        }
        Ok(())
    }

    /// Checks the result of `delta` before it is applied to `base`, whose type is `kind`.
    pub(super) fn check_result(
        self,
        entry: u32,
        hash: HashKind,
        kind: Kind,
        base: &[u8],
        delta: Delta<'_>,
    ) -> Result<()> {
        let size = delta.result_size;
        self.check_declared_result(entry, size)?;
        let header = ObjectHeader { kind, size };
        self.check_whole(entry, header, || id_of_result(hash, header, base, delta))
    }

    fn refusal_by_id(self, ObjectHeader { kind, size }: ObjectHeader, id: &ObjectId) -> Error {
        self.refusal(format!("{} {id} has {size} bytes", kind.name()))
    }

    fn refusal_by_position(self, entry: u32, size: u64) -> Error {
        self.refusal(format!(
            "entry {} of the pack expands to {size} bytes",
            entry + 1
        ))
    }

    fn refusal(self, fact: String) -> Error {
        refuse(format!("{fact}, but packwire.maxObjectSize is {}", self.0))
    }
}

/// The id of the result of `delta`, computed without building that result.
fn id_of_result(
    hash: HashKind,
    header: ObjectHeader,
    base: &[u8],
    mut delta: Delta<'_>,
) -> Result<ObjectId> {
    let bad_delta = || Error::corrupt("the delta does not fit its base");
    let mut id = header.start_id(hash);
    let mut remaining = header.size;
    while let Some(instruction) = delta.next_instruction() {
        let piece = match instruction {
            Instruction::Copy(range) => base.get(range).ok_or_else(bad_delta)?,
            Instruction::Insert(bytes) => bytes,
        };
        remaining = remaining
            .checked_sub(piece.len() as u64)
            .ok_or_else(bad_delta)?;
        id.update(piece);
    }
    if remaining > 0 {
        return Err(bad_delta());
    }
    Ok(id.finish())
}
