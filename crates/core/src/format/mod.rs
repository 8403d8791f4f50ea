//! git's file formats for objects, and for the indexes that speed up reading them.
//! gitformat-pack(5) and gitformat-commit-graph(5) describe most of them.
//!
//! The objects of a pack are numbered in two ways. An *index position* counts them in the order of
//! their ids, as the `.idx` file lists them. A *pack position* counts them in the order of their
//! offsets in the pack.
//!
//! Any file may be corrupt, and no content may cause a panic. A parser checks the bounds of each
//! table once. Its accessors then rely on that check, and on the caller to pass a position below
//! the number of objects.

pub(crate) mod bitmap;
mod chunks;
pub(crate) mod commit_graph;
pub(crate) mod delta;
pub(crate) mod entry;
mod ewah;
mod id_table;
mod index;
pub(crate) mod index_writer;
pub(crate) mod loose;
pub(crate) mod multi_index;
pub(crate) mod pack;
mod reverse_index;
pub(crate) mod zlib;

/// On a 32-bit offset in a pack index or a multi-pack index, this bit says that the other bits are
/// a position in the table of 64-bit offsets.
const LARGE_OFFSET_FLAG: u32 = 1 << 31;

/// Reads the big-endian number at `offset`. The caller must have checked that it lies within
/// `bytes`.
#[inline]
pub(crate) fn u32_at(bytes: &[u8], offset: usize) -> u32 {
    u32::from_be_bytes(array_at(bytes, offset))
}

/// Like [`u32_at`], for eight bytes.
#[inline]
pub(crate) fn u64_at(bytes: &[u8], offset: usize) -> u64 {
    u64::from_be_bytes(array_at(bytes, offset))
}

#[inline]
fn array_at<const N: usize>(bytes: &[u8], offset: usize) -> [u8; N] {
    let mut array = [0; N];
    array.copy_from_slice(&bytes[offset..offset + N]);
    array
}

/// Takes a number in git's offset encoding, which OFS deltas and reftable records use.
///
/// Each byte gives seven bits, highest first, and its top bit says that another follows. Each
/// continuation also adds one, so that no number has two encodings.
#[inline]
pub(crate) fn take_offset_varint(bytes: &mut &[u8]) -> Option<u64> {
    let mut byte = *bytes.split_off_first()?;
    let mut value = u64::from(byte & 0x7f);
    while byte & 0x80 != 0 {
        byte = *bytes.split_off_first()?;
        value = value.checked_add(1)?.checked_mul(128)? | u64::from(byte & 0x7f);
    }
    Some(value)
}

/// Takes a number in git's size encoding (LEB128): seven bits in each byte, lowest first.
#[inline]
fn take_size_varint(bytes: &mut &[u8]) -> Option<u64> {
    let mut value = 0;
    for shift in (0..63).step_by(7) {
        let byte = *bytes.split_off_first()?;
        value |= u64::from(byte & 0x7f) << shift;
        if byte & 0x80 == 0 {
            return Some(value);
        }
    }
    None
}

/// Appends a number in the encoding that [`take_offset_varint`] reads.
pub(crate) fn put_offset_varint(out: &mut Vec<u8>, mut value: u64) {
    let start = out.len();
    out.push(value as u8 & 0x7f);
    while value >= 0x80 {
        value = (value >> 7) - 1;
        out.push(value as u8 | 0x80);
    }
    out[start..].reverse();
}

/// Appends a number in the encoding that [`take_size_varint`] reads.
fn put_size_varint(out: &mut Vec<u8>, mut value: u64) {
    while value >= 0x80 {
        out.push(value as u8 | 0x80);
        value >>= 7;
    }
    out.push(value as u8);
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn varints_have_gits_encodings() {
        for (value, as_offset, as_size) in [
            (0, &b"\x00"[..], &b"\x00"[..]),
            (127, b"\x7f", b"\x7f"),
            (128, b"\x80\x00", b"\x80\x01"),
            (16_511, b"\xff\x7f", b"\xff\x80\x01"),
            (16_512, b"\x80\x80\x00", b"\x80\x81\x01"),
        ] {
            let mut out = Vec::new();
            put_offset_varint(&mut out, value);
            put_size_varint(&mut out, value);
            assert_eq!(out, [as_offset, as_size].concat());

            let mut rest = &out[..];
            assert_eq!(take_offset_varint(&mut rest), Some(value));
            assert_eq!(take_size_varint(&mut rest), Some(value));
            assert!(rest.is_empty());
        }
    }

    #[test]
    fn truncated_and_overlong_varints_are_refused() {
        for bad in [
            &b""[..],
            b"\x80",
            b"\xff\xff\xff\xff\xff\xff\xff\xff\xff\xff\x7f",
        ] {
            assert_eq!(take_offset_varint(&mut &*bad), None, "{bad:?}");
            assert_eq!(take_size_varint(&mut &*bad), None, "{bad:?}");
        }
    }
}
