//! One block of a reftable: records whose names share prefixes, and restart points.

use crate::format::take_offset_varint;

#[derive(Clone, Copy)]
pub(super) struct Block<'a> {
    pub(super) kind: u8,
    /// From the start of the block, which restart offsets count from, to its last record.
    bytes: &'a [u8],
    first_record: usize,
    restarts: &'a [[u8; 3]],
    /// Its length without padding.
    pub(super) len: usize,
}

pub(super) fn u24([high, middle, low]: [u8; 3]) -> usize {
    u32::from_be_bytes([0, high, middle, low]) as usize
}

impl<'a> Block<'a> {
    /// The first block of a table starts with the file's header, of length `skip`.
    pub(super) fn parse(bytes: &'a [u8], skip: usize) -> Option<Self> {
        let &[kind, high, middle, low] = bytes.get(skip..)?.first_chunk()?;
        let len = u24([high, middle, low]);
        let (body, count) = bytes.get(..len)?.split_last_chunk()?;
        let (bytes, restarts) = body.split_at(
            body.len()
                .checked_sub(3 * usize::from(u16::from_be_bytes(*count)))?,
        );
        (bytes.len() >= skip + 4).then_some(Self {
            kind,
            bytes,
            first_record: skip + 4,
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

/// Turns `name` from the previous record's into this one's, and returns the record's type.
#[inline]
pub(super) fn take_name(records: &mut &[u8], name: &mut Vec<u8>) -> Option<u8> {
    let shared = usize::try_from(take_offset_varint(records)?)
        .ok()
        .filter(|&shared| shared <= name.len())?;
    let length_and_type = take_offset_varint(records)?;
    name.truncate(shared);
    name.extend_from_slice(records.split_off(..usize::try_from(length_and_type >> 3).ok()?)?);
    Some(length_and_type as u8 & 7)
}
