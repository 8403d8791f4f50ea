//! `packwire.maxObjectSize`.
//!
//! The refusal goes by the size that a header declares, so an object over the limit is never
//! held in memory. Its content only passes through the hash, and only if that is quick: the id
//! tells the user which file to take out. Otherwise the entry is named by its place in the pack.

use super::refuse;
use crate::error::{Error, Result};
use crate::format::delta::{Delta, Instruction};
use crate::hash::{HashKind, ObjectId};
use crate::object::{Header, Kind};

/// Hashing this much takes half a second.
const MAX_HASHED_WHOLE: u64 = 512 << 20;
/// A delta has to wait for the rest of the pack and for its base, so less is worth it.
const MAX_HASHED_RESULT: u64 = 48 << 20;
/// A delta this small does no harm in memory, so its result alone decides.
const SMALL_DELTA: u64 = 4 << 20;

/// Entries are given by their number, counted from zero.
#[derive(Clone, Copy)]
pub(super) struct SizeLimit(u64);

impl SizeLimit {
    pub(super) fn new(limit: Option<u64>) -> Self {
        Self(limit.unwrap_or(u64::MAX))
    }

    pub(super) fn allows(self, size: u64) -> bool {
        size <= self.0
    }

    /// `find_id` reads the entry, and is called only if that is quick.
    pub(super) fn check_whole(
        self,
        entry: u32,
        header: Header,
        find_id: impl FnOnce() -> Result<ObjectId>,
    ) -> Result<()> {
        if self.allows(header.size) {
            return Ok(());
        }
        let id = if header.size <= MAX_HASHED_WHOLE {
            find_id().ok()
        } else {
            None
        };
        Err(match id {
            Some(id) => self.refusal_by_id(header, &id),
            None => self.refusal_by_place(entry, header.size),
        })
    }

    /// For the delta's own instructions.
    pub(super) fn check_delta_data(self, entry: u32, size: u64) -> Result<()> {
        // Spelling out a whole object takes a byte more for every 127.
        let needed = self.0.saturating_add(self.0 / 64);
        if size > needed.max(SMALL_DELTA) {
            return Err(self.refusal(format!(
                "entry {} of the pack is a delta of {size} bytes",
                entry + 1
            )));
        }
        Ok(())
    }

    /// While the pack arrives. It leaves to [`check_result`](Self::check_result) what that can name.
    pub(super) fn check_declared_result(self, entry: u32, size: u64) -> Result<()> {
        if !self.allows(size) && size > MAX_HASHED_RESULT {
            return Err(self.refusal_by_place(entry, size));
        }
        Ok(())
    }

    /// Before `delta` is applied to `base`, which is of `kind`.
    pub(super) fn check_result(
        self,
        entry: u32,
        hash: HashKind,
        kind: Kind,
        base: &[u8],
        delta: Delta<'_>,
    ) -> Result<()> {
        self.check_declared_result(entry, delta.result_size)?;
        let header = Header {
            kind,
            size: delta.result_size,
        };
        self.check_whole(entry, header, || id_of_result(hash, header, base, delta))
    }

    fn refusal_by_id(self, Header { kind, size }: Header, id: &ObjectId) -> Error {
        self.refusal(format!("{} {id} has {size} bytes", kind.name()))
    }

    fn refusal_by_place(self, entry: u32, size: u64) -> Error {
        self.refusal(format!(
            "entry {} of the pack expands to {size} bytes",
            entry + 1
        ))
    }

    fn refusal(self, fact: String) -> Error {
        refuse(format!("{fact}, but packwire.maxObjectSize is {}", self.0))
    }
}

fn id_of_result(
    hash: HashKind,
    header: Header,
    base: &[u8],
    mut delta: Delta<'_>,
) -> Result<ObjectId> {
    let misfit = || Error::corrupt("the delta does not fit its base");
    let mut id = header.start_id(hash);
    let mut left = header.size;
    while let Some(instruction) = delta.next_instruction() {
        let piece = match instruction {
            Instruction::Copy(range) => base.get(range).ok_or_else(misfit)?,
            Instruction::Insert(bytes) => bytes,
        };
        left = left.checked_sub(piece.len() as u64).ok_or_else(misfit)?;
        id.update(piece);
    }
    if left == 0 {
        Ok(id.finish())
    } else {
        Err(misfit())
    }
}
