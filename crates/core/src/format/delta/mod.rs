//! Deltas: an object written as copies from a base and inserted bytes.

mod encode;

use std::ops::Range;

pub(crate) use encode::BaseIndex;

use super::take_size_varint;
use crate::error::{Error, Result};

pub(crate) enum Instruction<'a> {
    Copy(Range<usize>),
    Insert(&'a [u8]),
}

impl Instruction<'_> {
    /// How many bytes it makes. `None` if it reaches past the end of the base.
    #[inline]
    fn len_within(&self, base_len: usize) -> Option<usize> {
        match self {
            Self::Copy(range) => (range.end <= base_len).then(|| range.len()),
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
        let sizes = take_size_varint(&mut bytes).zip(take_size_varint(&mut bytes));
        let (base_size, result_size) = sizes.ok_or_else(|| Error::corrupt("bad delta header"))?;
        Ok(Self {
            base_size,
            result_size,
            instructions: bytes,
        })
    }

    /// The next instruction. `None` at the end, and before a malformed one.
    #[inline(always)]
    pub(crate) fn next_instruction(&mut self) -> Option<Instruction<'a>> {
        let (&code, mut rest) = self.instructions.split_first()?;
        let instruction = if code & 0x80 == 0 {
            Instruction::Insert(rest.split_off(..usize::from(code)).filter(|_| code != 0)?)
        } else {
            let mut fields = 0u64;
            if let Some(word) = rest.first_chunk() {
                // Which fields are present is unpredictable, so this takes no branch on it.
                let mut word = u64::from_le_bytes(*word);
                for byte in 0..7 {
                    let is_present = u64::from(code >> byte & 1);
                    fields |= ((word & 0xff) * is_present) << (8 * byte);
                    word >>= 8 * is_present;
                }
                rest = &rest[(code & 0x7f).count_ones() as usize..];
            } else {
                for byte in (0..7).filter(|byte| code & 1 << byte != 0) {
                    fields |= u64::from(*rest.split_off_first()?) << (8 * byte);
                }
            }
            let start = fields as u32 as usize;
            let len = if fields >> 32 == 0 {
                0x10000
            } else {
                (fields >> 32) as usize
            };
            Instruction::Copy(start..start.checked_add(len)?)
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

    /// Has `put` carry out each instruction on `out`, once it is known to fit the base and the result.
    #[inline]
    pub(crate) fn append(
        mut self,
        base_len: usize,
        out: &mut Vec<u8>,
        put: impl Fn(&mut Vec<u8>, Instruction<'_>),
    ) -> Result<()> {
        // A small size is taken on trust, which spares a pass over the instructions.
        const TRUSTED_SIZE: u64 = 1 << 20;
        let misfit = || Error::corrupt("the delta does not fit its base");
        if self.base_size != base_len as u64
            || self.result_size > TRUSTED_SIZE && self.measure(base_len) != Some(self.result_size)
        {
            return Err(misfit());
        }
        let mut room = self.result_size as usize;
        out.try_reserve(room)
            .map_err(|_| Error::corrupt("the object does not fit in memory"))?;
        while let Some(instruction) = self.next_instruction() {
            room = instruction
                .len_within(base_len)
                .and_then(|len| room.checked_sub(len))
                .ok_or_else(misfit)?;
            put(out, instruction);
        }
        if room == 0 && self.instructions.is_empty() {
            Ok(())
        } else {
            Err(misfit())
        }
    }

    /// The size that the instructions really produce, if they are all sound.
    fn measure(mut self, base_len: usize) -> Option<u64> {
        let mut size = 0;
        while let Some(instruction) = self.next_instruction() {
            size += instruction.len_within(base_len)? as u64;
        }
        self.instructions.is_empty().then_some(size)
    }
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
            for (place, removed, inserted) in edits {
                let start = place % (target.len() + 1);
                target.splice(start..target.len().min(start + removed), inserted);
            }
            let delta = encode(&base, &target, usize::MAX).unwrap();
            prop_assert_eq!(apply(&base, &delta).unwrap(), &target[..]);
            prop_assert_eq!(encode(&base, &target, delta.len() - 1), None);
        }

        #[test]
        fn a_small_edit_gives_a_small_delta(base in vec(any::<u8>(), 1000..5000), place in 0usize..1000) {
            let mut target = base.clone();
            target.insert(place, 7);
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
