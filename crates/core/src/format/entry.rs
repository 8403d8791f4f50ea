//! The header in front of each object in a pack.
//!
//! From its top bit down, the first byte holds a flag that more size bytes follow, three bits of
//! type, and the lowest four bits of the size. For a delta, the reference to its base comes after
//! the size.

use super::{put_offset_varint, put_size_varint, take_offset_varint, take_size_varint};
use crate::error::{Error, Result};
use crate::hash::{HashKind, ObjectId};
use crate::object::Kind;

/// Set in each byte of a variable-length number but the last.
const CONTINUES: u8 = 0x80;

/// The type numbers of deltas. The other types have the numbers of [`Kind`].
const OFS_DELTA: u8 = 6;
const REF_DELTA: u8 = 7;

/// How an entry stores its object.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum EntryForm {
    /// The object itself, not a delta.
    Whole(Kind),
    /// An OFS delta, whose base starts this many bytes before this entry.
    OfsDelta(u64),
    /// A REF delta, whose base has this id.
    RefDelta(ObjectId),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct EntryHeader {
    pub(crate) form: EntryForm,
    /// The inflated size of what follows: the object, or the delta.
    pub(crate) size: u64,
}

#[inline]
fn type_number(first_byte: u8) -> u8 {
    first_byte >> 4 & 7
}

impl EntryHeader {
    /// Takes a header from the start of `bytes`, and leaves `bytes` at the entry's zlib stream.
    #[inline]
    pub(crate) fn take(hash: HashKind, bytes: &mut &[u8]) -> Result<Self> {
        Self::try_take(hash, bytes).ok_or_else(|| Error::corrupt("bad entry header"))
    }

    #[inline]
    fn try_take(hash: HashKind, bytes: &mut &[u8]) -> Option<Self> {
        let first = *bytes.split_off_first()?;
        let upper_size = if first & CONTINUES == 0 {
            0
        } else {
            take_size_varint(bytes)?.checked_mul(16)?
        };

        let form = match type_number(first) {
            OFS_DELTA => {
                let distance = take_offset_varint(bytes)?;
                if distance == 0 {
                    return None;
                }
                EntryForm::OfsDelta(distance)
            }
            REF_DELTA => EntryForm::RefDelta(ObjectId::from_bytes(bytes.split_off(..hash.len())?)),
            number => {
                let index = usize::from(number).checked_sub(1)?;
                EntryForm::Whole(*Kind::ALL.get(index)?)
            }
        };
        Some(Self {
            form,
            size: upper_size | u64::from(first & 15),
        })
    }

    /// Whether `bytes`, which start with a header, contain all of that header.
    pub(crate) fn is_complete(hash: HashKind, bytes: &[u8]) -> bool {
        let Some(last_size_byte) = bytes.iter().position(|byte| byte & CONTINUES == 0) else {
            return false;
        };
        let base = &bytes[last_size_byte + 1..];
        match type_number(bytes[0]) {
            OFS_DELTA => base.iter().any(|byte| byte & CONTINUES == 0),
            REF_DELTA => base.len() >= hash.len(),
            _ => true,
        }
    }

    /// Appends the header to `out`.
    pub(crate) fn put(&self, out: &mut Vec<u8>) {
        let number = match self.form {
            EntryForm::Whole(kind) => kind as u8,
            EntryForm::OfsDelta(_) => OFS_DELTA,
            EntryForm::RefDelta(_) => REF_DELTA,
        };

        let upper_size = self.size >> 4;
        let first = number << 4 | self.size as u8 & 15;
        if upper_size == 0 {
            out.push(first);
        } else {
            out.push(first | CONTINUES);
            put_size_varint(out, upper_size);
        }

        match self.form {
            EntryForm::Whole(_) => {}
            EntryForm::OfsDelta(distance) => put_offset_varint(out, distance),
            EntryForm::RefDelta(base) => out.extend_from_slice(base.as_bytes()),
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::testing::seeded())]

        #[test]
        fn headers_round_trip(size: u64, distance: u64, shift in 0u32..64, id: [u8; 32]) {
            for form in [EntryForm::Whole(Kind::Tag), EntryForm::OfsDelta((distance >> shift).max(1)), EntryForm::RefDelta(ObjectId::from_bytes(&id))] {
                let header = EntryHeader { form, size: size >> shift };
                let mut bytes = Vec::new();
                header.put(&mut bytes);
                let mut rest = &bytes[..];
                prop_assert_eq!(EntryHeader::take(HashKind::Sha256, &mut rest).unwrap(), header);
                prop_assert!(rest.is_empty());
            }
        }
    }

    #[test]
    fn reserved_types_endless_sizes_and_a_delta_on_itself_are_refused() {
        for bad in [
            &b"\x00"[..],
            b"\x50",
            b"\x60\x00",
            &[0xb0; 30],
            b"\x70short",
        ] {
            assert!(
                EntryHeader::take(HashKind::Sha1, &mut &*bad).is_err(),
                "{bad:?}"
            );
        }
    }
}
