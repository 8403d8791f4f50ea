//! The records of a cache entry: a checked stretch of the pack, and the ids of its objects.
//!
//! A record is its CRC, kind and two lengths, as 32-bit big-endian numbers, then the two parts.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;

use super::directory::Key;
use crate::format::{pack, u32_at};

/// Part of every key, so that a change of format finds no old entry.
pub(super) const FORMAT: u32 = 1;
pub(super) const HEADER_LEN: usize = 16;
/// Far above any that is written.
const MAX_LEN: usize = 32 << 20;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Kind {
    /// The stretch ends inside one of the pack's entries.
    Partial,
    /// It ends between two, so that the pack could go on in another way from here.
    Boundary,
    /// It ends the pack. The count of objects stands in place of the ids.
    Last,
    /// This pack is not to be cached.
    Uncached,
}

pub(super) struct Record<'b> {
    pub(super) kind: Kind,
    pub(super) pack: &'b [u8],
    pub(super) ids: &'b [u8],
    /// Where the next one starts.
    pub(super) end: u64,
}

pub(super) enum Unreadable {
    /// The file ends first.
    Unfinished,
    Damaged,
}

/// A record is valid only in its own place in its own entry.
fn crc(key: &Key, offset: u64, parts: &[&[u8]]) -> u32 {
    let mut crc = crc32fast::Hasher::new();
    [key.0.as_bytes(), &offset.to_be_bytes()]
        .iter()
        .chain(parts)
        .for_each(|part| crc.update(part));
    crc.finalize()
}

/// Returns where the next one starts.
pub(super) fn write(
    file: &File,
    key: &Key,
    offset: u64,
    kind: Kind,
    pack: &[u8],
    ids: &[u8],
) -> io::Result<u64> {
    let fields = [kind as u32, pack.len() as u32, ids.len() as u32]
        .map(u32::to_be_bytes)
        .concat();
    let record = [
        &crc(key, offset, &[&fields, pack, ids]).to_be_bytes(),
        &fields[..],
        pack,
        ids,
    ]
    .concat();
    file.write_all_at(&record, offset)
        .map(|()| offset + record.len() as u64)
}

pub(super) fn read<'b>(
    file: &File,
    key: &Key,
    offset: u64,
    buffer: &'b mut Vec<u8>,
) -> Result<Record<'b>, Unreadable> {
    let fill = |out: &mut [u8], offset| {
        file.read_exact_at(out, offset).map_err(|error| {
            if error.kind() == io::ErrorKind::UnexpectedEof {
                Unreadable::Unfinished
            } else {
                Unreadable::Damaged
            }
        })
    };
    let mut header = [0; HEADER_LEN];
    fill(&mut header, offset)?;
    let [kind, pack_len, ids_len] = [4, 8, 12].map(|place| u32_at(&header, place) as usize);
    let kind = [Kind::Partial, Kind::Boundary, Kind::Last, Kind::Uncached]
        .get(kind)
        .filter(|_| pack_len.max(ids_len) <= MAX_LEN);
    let has_its_parts = |kind: &Kind| match kind {
        Kind::Uncached => true,
        Kind::Last if ids_len != 4 => false,
        _ => offset > 0 || pack_len >= pack::HEADER_LEN,
    };
    let kind = kind
        .copied()
        .filter(has_its_parts)
        .ok_or(Unreadable::Damaged)?;
    let len = pack_len + ids_len;
    buffer.resize(len.max(buffer.len()), 0);
    fill(&mut buffer[..len], offset + HEADER_LEN as u64)?;
    if crc(key, offset, &[&header[4..], &buffer[..len]]) != u32_at(&header, 0) {
        return Err(Unreadable::Damaged);
    }
    let (pack, ids) = buffer[..len].split_at(pack_len);
    Ok(Record {
        kind,
        pack,
        ids,
        end: offset + (HEADER_LEN + len) as u64,
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::hash::{HashKind, ObjectId};

    #[test]
    fn a_record_that_lacks_a_part_is_damaged_whatever_its_crc() {
        let key = Key(ObjectId::zero(HashKind::Sha256));
        let header = pack::header(0);
        let is_sound = |kind, pack: &[u8], ids: &[u8]| {
            let file = tempfile::tempfile().unwrap();
            write(&file, &key, 0, kind, pack, ids).unwrap();
            read(&file, &key, 0, &mut Vec::new()).is_ok()
        };
        assert!(is_sound(Kind::Last, &header, &[0; 4]) && is_sound(Kind::Uncached, &[], &[]));
        assert!(!is_sound(Kind::Last, &header, &[]));
        assert!(!is_sound(Kind::Boundary, &header[..11], &[]));
    }
}
