//! Deltas, which describe an object as copies from a delta base and inserted bytes.
//!
//! A delta is the size of its base, the size of its result, and a list of instructions. It may come
//! from a peer, so each instruction is checked against both sizes before it is carried out.

mod encode;

use std::ops::Range;

pub(crate) use encode::BaseIndex;

use super::take_size_varint;
use crate::error::{Error, Result};

/// Set in the first byte of a copy instruction. The other seven bits say which bytes follow: up to
/// four of the offset, and then up to three of the length. A byte that is left out is zero.
const COPY_FLAG: u8 = 0x80;
/// The length of a copy whose length field is zero.
const DEFAULT_COPY_LEN: usize = 0x10000;

pub(crate) enum Instruction<'a> {
    /// Copy this range of the base.
    Copy(Range<usize>),
    /// Insert these bytes.
    Insert(&'a [u8]),
}

impl Instruction<'_> {
    /// The number of bytes that the instruction produces, or `None` if it copies from beyond the
    /// end of the base.
    #[inline]
    fn len_within(&self, base_len: usize) -> Option<usize> {
        match self {
            Self::Copy(range) if range.end > base_len => None,
            Self::Copy(range) => Some(range.len()),
            Self::Insert(bytes) => Some(bytes.len()),
        }
    }
}

/// A delta's sizes and its unread instructions.
#[derive(Clone, Copy)]
pub(crate) struct Delta<'a> {
    base_size: u64,
    pub(crate) result_size: u64,
    instructions: &'a [u8],
}

impl<'a> Delta<'a> {
    /// The most bytes that the two sizes take.
    pub(crate) const MAX_HEADER: usize = 18;

    pub(crate) fn parse(mut bytes: &'a [u8]) -> Result<Self> {
        let bad_header = || Error::corrupt("bad delta header");
        let base_size = take_size_varint(&mut bytes).ok_or_else(bad_header)?;
        let result_size = take_size_varint(&mut bytes).ok_or_else(bad_header)?;
        Ok(Self {
            base_size,
            result_size,
            instructions: bytes,
        })
    }

    /// Takes the next instruction. Returns `None` at the end of the delta, and also at a malformed
    /// instruction, which is left unread.
    #[inline(always)]
    pub(crate) fn next_instruction(&mut self) -> Option<Instruction<'a>> {
        let (&code, mut rest) = self.instructions.split_first()?;
        let instruction = if code & COPY_FLAG != 0 {
            Instruction::Copy(take_copy_range(code, &mut rest)?)
        } else if code != 0 {
            Instruction::Insert(rest.split_off(..usize::from(code))?)
        } else {
            // The code zero is reserved.
            return None;
        };
        self.instructions = rest;
        Some(instruction)
    }

    /// Replaces the contents of `out` with the object that the delta makes from `base`.
    pub(crate) fn apply(self, base: &[u8], out: &mut Vec<u8>) -> Result<()> {
        out.clear();
        self.append(base.len(), out, |out, instruction| {
            out.extend_from_slice(match instruction {
                Instruction::Copy(range) => &base[range],
                Instruction::Insert(bytes) => bytes,
            })
        })
    }

    /// Calls `put` to carry out each instruction on `out`, after checking that the instruction fits
    /// both the base and the declared size of the result.
    #[inline]
    pub(crate) fn append(
        mut self,
        base_len: usize,
        out: &mut Vec<u8>,
        put: impl Fn(&mut Vec<u8>, Instruction<'_>),
    ) -> Result<()> {
        // Up to this size, memory is reserved without first checking that the instructions really
        // produce that much. This saves a pass over them.
        const TRUSTED_SIZE: u64 = 1 << 20;
        let mismatch = || Error::corrupt("the delta does not fit its base");

        if self.base_size != base_len as u64 {
            return Err(mismatch());
        }
        if self.result_size > TRUSTED_SIZE && self.measure(base_len) != Some(self.result_size) {
            return Err(mismatch());
        }

        let mut remaining = self.result_size as usize;
        out.try_reserve(remaining)
            .map_err(|_| Error::corrupt("the object does not fit in memory"))?;
        while let Some(instruction) = self.next_instruction() {
            let len = instruction.len_within(base_len).ok_or_else(mismatch)?;
            remaining = remaining.checked_sub(len).ok_or_else(mismatch)?;
            put(out, instruction);
        }

        if remaining == 0 && self.instructions.is_empty() {
            Ok(())
        } else {
            Err(mismatch())
        }
    }

    /// The size that the instructions really produce, or `None` if any of them is invalid.
    fn measure(mut self, base_len: usize) -> Option<u64> {
        let mut size = 0;
        while let Some(instruction) = self.next_instruction() {
            size += instruction.len_within(base_len)? as u64;
        }
        if !self.instructions.is_empty() {
            return None;
        }
        Some(size)
    }
}

/// Takes the operands of the copy instruction whose first byte is `code`.
#[inline(always)]
fn take_copy_range(code: u8, rest: &mut &[u8]) -> Option<Range<usize>> {
    // The offset goes in the low 32 bits, and the length above it.
    let mut fields = 0u64;
    if let Some(word) = rest.first_chunk() {
        // Which bytes are present is unpredictable, so this multiplies instead of branching.
        let mut word = u64::from_le_bytes(*word);
        for byte in 0..7 {
            let is_present = u64::from(code >> byte & 1);
            fields |= ((word & 0xff) * is_present) << (8 * byte);
            word >>= 8 * is_present;
        }
        *rest = &rest[(code & !COPY_FLAG).count_ones() as usize..];
    } else {
        for byte in 0..7 {
            if code & 1 << byte != 0 {
                fields |= u64::from(*rest.split_off_first()?) << (8 * byte);
            }
        }
    }

    let start = fields as u32 as usize;
    let len = match (fields >> 32) as usize {
        0 => DEFAULT_COPY_LEN,
        len => len,
    };
    Some(start..start.checked_add(len)?)
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;

    use super::*;

    fn apply(base: &[u8], delta: &[u8]) -> Result<Vec<u8>> {
        let mut out = Vec::new();
        Delta::parse(delta)?.apply(base, &mut out).map(|()| out)
    }

    fn encode(base: &[u8], target: &[u8], limit: usize) -> Option<Vec<u8>> {
        let mut delta = Vec::new();
        BaseIndex::new(base)
            .encode(base, target, limit, &mut delta)
            .then_some(delta)
    }

    proptest! {
        #![proptest_config(crate::testing::seeded())]

        #[test]
        fn edits_round_trip(base in vec(0u8..4, 0..3000), edits in vec((any::<usize>(), 0usize..200, vec(any::<u8>(), 0..200)), 0..6)) {
            let mut target = base.clone();
            for (position, removed, inserted) in edits {
                let start = position % (target.len() + 1);
                target.splice(start..target.len().min(start + removed), inserted);
            }
            let delta = encode(&base, &target, usize::MAX).unwrap();
            prop_assert_eq!(apply(&base, &delta).unwrap(), &target[..]);
            prop_assert_eq!(encode(&base, &target, delta.len() - 1), None);
        }

        #[test]
        fn a_small_edit_gives_a_small_delta(base in vec(any::<u8>(), 1000..5000), position in 0usize..1000) {
            let mut target = base.clone();
            target.insert(position, 7);
            prop_assert!(encode(&base, &target, usize::MAX).unwrap().len() < 40);
        }

        #[test]
        fn any_bytes_give_the_declared_size_or_an_error(base in vec(any::<u8>(), 0..100), size in 0u8..128, body in vec(any::<u8>(), 0..12)) {
            if let Ok(result) = apply(&base, &[&[base.len() as u8, size][..], &body].concat()) {
                prop_assert_eq!(result.len(), usize::from(size));
            }
        }
    }

    #[test]
    fn copies_longer_than_one_instruction() {
        let base: Vec<u8> = (0..300_000u32).flat_map(u32::to_le_bytes).collect();
        assert!(apply(&base, &encode(&base, &base[3..], 200).unwrap()).unwrap() == base[3..]);
    }

    #[test]
    fn unsound_deltas_are_refused() {
        assert_eq!(apply(b"abc", b"\x03\x03\x91\x01\x02\x01x").unwrap(), b"bcx");
        for bad in [
            &b"\x03\x03\x91\x01\x03"[..],
            b"\x04\x01\x01x",
            b"\x03\x00\x00",
            b"\x03\xff\xff\xff\xff\xff\x7f\x01x",
            b"\x03\x02\x02x",
        ] {
            assert!(apply(b"abc", bad).is_err(), "{bad:?}");
        }
    }
}
