//! One block of a reftable: a header, prefix-compressed records, and a table of restart points.
//!
//! A record stores only the end of its name that differs from the previous record's. At a restart
//! point the name is stored whole, so a search can start there.

use crate::format::take_offset_varint;

/// A block starts with one byte for its type and three for its length.
pub(super) const BLOCK_HEADER_LEN: usize = 4;
/// The length of one restart point's offset.
pub(super) const RESTART_LEN: usize = 3;
/// A record's value type is in the low bits of the varint that has the length of its name's suffix.
pub(super) const VALUE_TYPE_BITS: u32 = 3;

#[derive(Clone, Copy)]
pub(super) struct Block<'a> {
    pub(super) kind: u8,
    /// The block up to the end of its last record. Restart offsets count from its start.
    bytes: &'a [u8],
    first_record: usize,
    restarts: &'a [[u8; RESTART_LEN]],
    /// The block's length without padding.
    pub(super) len: usize,
}

/// Decodes a big-endian 24-bit number.
pub(super) fn u24([high, middle, low]: [u8; 3]) -> usize {
    u32::from_be_bytes([0, high, middle, low]) as usize
}

impl<'a> Block<'a> {
    /// Returns `None` if the block is malformed. The first block of a table includes the file's
    /// header, and `skip` is the length of that header, or else zero.
    pub(super) fn parse(bytes: &'a [u8], skip: usize) -> Option<Self> {
        let &[kind, high, middle, low] = bytes.get(skip..)?.first_chunk()?;
        let len = u24([high, middle, low]);
        let (body, restart_count) = bytes.get(..len)?.split_last_chunk()?;
        let restarts_len = RESTART_LEN * usize::from(u16::from_be_bytes(*restart_count));
        let (bytes, restarts) = body.split_at(body.len().checked_sub(restarts_len)?);

        let first_record = skip + BLOCK_HEADER_LEN;
        if bytes.len() < first_record {
            return None;
        }
        Some(Self {
            kind,
            bytes,
            first_record,
            restarts: restarts.as_chunks().0,
            len,
        })
    }

    pub(super) fn records(&self) -> &'a [u8] {
        &self.bytes[self.first_record..]
    }

    /// The records from the last restart point that is not after `name`.
    pub(super) fn records_near(&self, name: &[u8]) -> &'a [u8] {
        let records_at = |restart: &[u8; 3]| self.bytes.get(u24(*restart)..).unwrap_or_default();
        let mut found = Vec::new();
        let passed = self.restarts.partition_point(|restart| {
            found.clear();
            take_name(&mut records_at(restart), &mut found).is_some() && found.as_slice() <= name
        });
        self.restarts[..passed]
            .last()
            .map_or(self.records(), records_at)
    }
}

/// Reads the start of a record and returns its value type. `name` must hold the previous record's
/// name, and is changed to this record's.
#[inline]
pub(super) fn take_name(records: &mut &[u8], name: &mut Vec<u8>) -> Option<u8> {
    let shared = usize::try_from(take_offset_varint(records)?)
        .ok()
        .filter(|&shared| shared <= name.len())?;
    let length_and_type = take_offset_varint(records)?;
    name.truncate(shared);
    let suffix_len = usize::try_from(length_and_type >> VALUE_TYPE_BITS).ok()?;
    name.extend_from_slice(records.split_off(..suffix_len)?);
    Some(length_and_type as u8 & ((1 << VALUE_TYPE_BITS) - 1))
}
