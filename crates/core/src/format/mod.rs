//! git's file formats for objects, and for the indexes that speed up reading them.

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
mod order;
pub(crate) mod pack;
pub(crate) mod zlib;

/// The big-endian number at `place`, which the caller has checked to lie within `bytes`.
#[inline]
pub(crate) fn u32_at(bytes: &[u8], place: usize) -> u32 {
    u32::from_be_bytes(array_at(bytes, place))
}

#[inline]
pub(crate) fn u64_at(bytes: &[u8], place: usize) -> u64 {
    u64::from_be_bytes(array_at(bytes, place))
}

#[inline]
fn array_at<const N: usize>(bytes: &[u8], place: usize) -> [u8; N] {
    let mut array = [0; N];
    array.copy_from_slice(&bytes[place..place + N]);
    array
}

/// Takes the variable-length number that delta offsets and reftable records use.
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

/// Takes a number stored seven bits at a time, lowest first.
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

pub(crate) fn put_offset_varint(out: &mut Vec<u8>, mut value: u64) {
    let start = out.len();
    out.push(value as u8 & 0x7f);
    while value >= 0x80 {
        value = (value >> 7) - 1;
        out.push(value as u8 | 0x80);
    }
    out[start..].reverse();
}

fn put_size_varint(out: &mut Vec<u8>, mut value: u64) {
    while value >= 0x80 {
        out.push(value as u8 | 0x80);
        value >>= 7;
    }
    out.push(value as u8);
}
