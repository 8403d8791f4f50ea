//! The header in front of each object in a pack.

use super::{put_offset_varint, put_size_varint, take_offset_varint, take_size_varint};
use crate::error::{Error, Result};
use crate::hash::{HashKind, ObjectId};
use crate::object::Kind;

const OFFSET_DELTA: u8 = 6;
const ID_DELTA: u8 = 7;

/// How an entry holds its object.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Form {
    Whole(Kind),
    /// A delta on the entry that starts this many bytes earlier.
    DeltaBack(u64),
    DeltaOn(ObjectId),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct EntryHeader {
    pub(crate) form: Form,
    /// The inflated size of what follows: the object, or the delta.
    pub(crate) size: u64,
}

impl EntryHeader {
    /// Takes a header from `bytes`, which are left at the zlib stream.
    #[inline]
    pub(crate) fn take(hash: HashKind, bytes: &mut &[u8]) -> Result<Self> {
        Self::try_take(hash, bytes).ok_or_else(|| Error::corrupt("bad entry header"))
    }

    #[inline]
    fn try_take(hash: HashKind, bytes: &mut &[u8]) -> Option<Self> {
        let first = *bytes.split_off_first()?;
        let upper = if first & 0x80 == 0 {
            0
        } else {
            take_size_varint(bytes)?.checked_mul(16)?
        };
        let form = match first >> 4 & 7 {
            OFFSET_DELTA => {
                Form::DeltaBack(take_offset_varint(bytes).filter(|&distance| distance != 0)?)
            }
            ID_DELTA => Form::DeltaOn(ObjectId::from_bytes(bytes.split_off(..hash.len())?)),
            number => Form::Whole(*Kind::ALL.get(usize::from(number).checked_sub(1)?)?),
        };
        Some(Self {
            form,
            size: upper | u64::from(first & 15),
        })
    }

    /// Whether `bytes`, the start of a header, are all of it.
    pub(crate) fn is_complete(hash: HashKind, bytes: &[u8]) -> bool {
        let Some(size_len) = bytes.iter().position(|byte| byte & 0x80 == 0) else {
            return false;
        };
        let base = &bytes[size_len + 1..];
        match bytes[0] >> 4 & 7 {
            OFFSET_DELTA => base.iter().any(|byte| byte & 0x80 == 0),
            ID_DELTA => base.len() >= hash.len(),
            _ => true,
        }
    }

    pub(crate) fn put(&self, out: &mut Vec<u8>) {
        let number = match self.form {
            Form::Whole(kind) => kind as u8,
            Form::DeltaBack(_) => OFFSET_DELTA,
            Form::DeltaOn(_) => ID_DELTA,
        };
        let upper = self.size >> 4;
        out.push(u8::from(upper != 0) << 7 | number << 4 | self.size as u8 & 15);
        if upper != 0 {
            put_size_varint(out, upper);
        }
        match self.form {
            Form::Whole(_) => {}
            Form::DeltaBack(distance) => put_offset_varint(out, distance),
            Form::DeltaOn(base) => out.extend_from_slice(base.as_bytes()),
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
            for form in [Form::Whole(Kind::Tag), Form::DeltaBack((distance >> shift).max(1)), Form::DeltaOn(ObjectId::from_bytes(&id))] {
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
    fn reserved_kinds_endless_sizes_and_a_delta_on_itself_are_refused() {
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
