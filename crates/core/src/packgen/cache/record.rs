//! The format of a cache entry: a sequence of records, each with a range of the pack and a CRC.
//!
//! A record's header is four 32-bit big-endian numbers: the CRC, the kind, the length of the pack
//! data, and the length of the ids. The pack data follows, and then the ids of the objects that the
//! record completes. Any change here needs a new `FORMAT_VERSION` in the key.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;

use super::key::PackCacheKey;
use crate::format::{pack, u32_at};

pub(super) const HEADER_LEN: usize = 16;
/// Bounds what a corrupt header can make us allocate. No record that is written comes near it.
const MAX_PART_LEN: usize = 32 << 20;

/// The discriminants are stored in the file.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum CacheRecordKind {
    /// The pack data ends inside an object.
    Partial = 0,
    /// The pack data ends between two objects, so the pack can be resumed from here.
    Boundary = 1,
    /// The pack data ends the pack. In place of ids, the record has the number of objects.
    Last = 2,
    /// This pack is not to be cached.
    Uncached = 3,
}

pub(super) struct CacheRecord<'b> {
    pub(super) kind: CacheRecordKind,
    pub(super) pack: &'b [u8],
    pub(super) ids: &'b [u8],
    /// The offset in the file of the next record.
    pub(super) end: u64,
}

pub(super) enum CacheRecordError {
    /// The file ends before the record does. The producer may still be writing it.
    Unfinished,
    Corrupt,
}

/// The CRC also covers the key and the offset, so a record is valid only where it was written.
fn crc(key: &PackCacheKey, offset: u64, parts: &[&[u8]]) -> u32 {
    let mut crc = crc32fast::Hasher::new();
    crc.update(key.0.as_bytes());
    crc.update(&offset.to_be_bytes());
    for part in parts {
        crc.update(part);
    }
    crc.finalize()
}

/// Writes a record at `offset`, and returns the offset of the next one.
pub(super) fn write(
    file: &File,
    key: &PackCacheKey,
    offset: u64,
    kind: CacheRecordKind,
    pack: &[u8],
    ids: &[u8],
) -> io::Result<u64> {
    let fields = [kind as u32, pack.len() as u32, ids.len() as u32]
        .map(u32::to_be_bytes)
        .concat();
    let crc = crc(key, offset, &[&fields, pack, ids]);
    let record = [&crc.to_be_bytes(), &fields[..], pack, ids].concat();

    file.write_all_at(&record, offset)?;
    Ok(offset + record.len() as u64)
}

/// Reads the record at `offset` into `buffer`, and checks it.
pub(super) fn read<'b>(
    file: &File,
    key: &PackCacheKey,
    offset: u64,
    buffer: &'b mut Vec<u8>,
) -> Result<CacheRecord<'b>, CacheRecordError> {
    let fill = |out: &mut [u8], offset| {
        file.read_exact_at(out, offset).map_err(|error| {
            if error.kind() == io::ErrorKind::UnexpectedEof {
                CacheRecordError::Unfinished
            } else {
                CacheRecordError::Corrupt
            }
        })
    };

    let mut header = [0; HEADER_LEN];
    fill(&mut header, offset)?;
    let kind = match u32_at(&header, 4) {
        0 => CacheRecordKind::Partial,
        1 => CacheRecordKind::Boundary,
        2 => CacheRecordKind::Last,
        3 => CacheRecordKind::Uncached,
        _ => return Err(CacheRecordError::Corrupt),
    };
    let pack_len = u32_at(&header, 8) as usize;
    let ids_len = u32_at(&header, 12) as usize;

    // Callers read the last record's count, and the pack header in the first record, unchecked.
    let has_its_parts = match kind {
        CacheRecordKind::Uncached => true,
        CacheRecordKind::Last if ids_len != size_of::<u32>() => false,
        _ => offset > 0 || pack_len >= pack::HEADER_LEN,
    };
    if pack_len > MAX_PART_LEN || ids_len > MAX_PART_LEN || !has_its_parts {
        return Err(CacheRecordError::Corrupt);
    }

    let len = pack_len + ids_len;
    buffer.resize(len.max(buffer.len()), 0);
    fill(&mut buffer[..len], offset + HEADER_LEN as u64)?;
    if crc(key, offset, &[&header[4..], &buffer[..len]]) != u32_at(&header, 0) {
        return Err(CacheRecordError::Corrupt);
    }

    let (pack, ids) = buffer[..len].split_at(pack_len);
    Ok(CacheRecord {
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
    fn a_record_that_lacks_a_part_is_corrupt_whatever_its_crc() {
        let key = PackCacheKey(ObjectId::zero(HashKind::Sha256));
        let header = pack::header(0);
        let is_valid = |kind, pack: &[u8], ids: &[u8]| {
            let file = tempfile::tempfile().unwrap();
            write(&file, &key, 0, kind, pack, ids).unwrap();
            read(&file, &key, 0, &mut Vec::new()).is_ok()
        };
        assert!(
            is_valid(CacheRecordKind::Last, &header, &[0; 4])
                && is_valid(CacheRecordKind::Uncached, &[], &[])
        );
        assert!(!is_valid(CacheRecordKind::Last, &header, &[]));
        assert!(!is_valid(CacheRecordKind::Boundary, &header[..11], &[]));
    }
}
