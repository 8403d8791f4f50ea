//! Writes a ZIP archive as PKWARE's APPNOTE describes it, with Zip64 where a size, an offset or the
//! number of entries needs it.
//!
//! Every choice that the format leaves open is made as git makes it, so that the bytes are the
//! same.

use std::io::Write;

use bstr::ByteSlice;
use packwire_core::store::{ObjectNumber, Reader};
use packwire_core::text::Quoted;
use packwire_core::{Error, Result};

use super::deflate::{DeflateContainer, ZlibCompressor};
use super::{ArchiveContext, ArchiveEntry, ArchiveWriter, EntryContent};
use crate::mode::TreeEntryMode;

const MAX_32: u64 = u32::MAX as u64;
/// The central directory is held in memory until the end. This is room for about a million usual
/// paths.
const MAX_CENTRAL_DIRECTORY: usize = 128 << 20;
/// git calls a file binary if it has a NUL within this many bytes of its start.
const BINARY_CHECK_LEN: usize = 8000;

// The signatures that start each kind of record.
const LOCAL_HEADER: &[u8] = b"PK\x03\x04";
const DATA_DESCRIPTOR: &[u8] = b"PK\x07\x08";
const CENTRAL_HEADER: &[u8] = b"PK\x01\x02";
const ZIP64_END_RECORD: &[u8] = b"PK\x06\x06";
const ZIP64_END_LOCATOR: &[u8] = b"PK\x06\x07";
const END_RECORD: &[u8] = b"PK\x05\x06";

// General purpose flags.
const HAS_DATA_DESCRIPTOR: u64 = 1 << 3;
const NAME_IS_UTF8: u64 = 1 << 11;

// Compression methods.
const STORED: u64 = 0;
const DEFLATED: u64 = 8;

// Values of "version needed to extract" and "version made by".
const NEEDS_BASIC: u64 = 10;
const NEEDS_ZIP64: u64 = 45;
const MADE_BY_DOS: u64 = 0;
const MADE_BY_UNIX: u64 = 0x0317;

struct ZipWriter<'o> {
    out: &'o mut dyn Write,
    len: u64,
    level: Option<u32>,
    /// The local time in MS-DOS format: the time of day in the low 16 bits, and the date above it.
    dos_time: u64,
    /// The "extended timestamp" extra field, which holds the time in UTC.
    time_field: Vec<u8>,
    central_directory: Vec<u8>,
    count: u64,
    any_made_on_unix: bool,
}

/// The values that a member's local header and its central directory header share.
#[derive(Default)]
struct ZipMember {
    is_zip64: bool,
    flags: u64,
    method: u64,
    crc: u32,
    compressed_size: u64,
    size: u64,
}

/// Encodes numbers in little-endian order, each with its width in bytes. A number that does not fit
/// becomes all ones, which tells a reader to look for it in the Zip64 fields.
fn fields(numbers: &[(u64, usize)]) -> Vec<u8> {
    numbers
        .iter()
        .flat_map(|&(number, width)| {
            number
                .min(u64::MAX >> (64 - 8 * width))
                .to_le_bytes()
                .into_iter()
                .take(width)
        })
        .collect()
}

/// The Zip64 extra field that holds `numbers`. Empty if there are none.
fn zip64_extra_field(numbers: &[u64]) -> Vec<u8> {
    const TAG: u64 = 1;
    if numbers.is_empty() {
        return Vec::new();
    }
    let mut field = fields(&[(TAG, 2), (8 * numbers.len() as u64, 2)]);
    for number in numbers {
        field.extend(number.to_le_bytes());
    }
    field
}

fn timestamp_extra_field(time: u64) -> Vec<u8> {
    const TAG: u64 = 0x5455;
    const DATA_LEN: u64 = 5;
    const HAS_MTIME: u64 = 1;
    fields(&[(TAG, 2), (DATA_LEN, 2), (HAS_MTIME, 1), (time & MAX_32, 4)])
}

/// Converts seconds since the epoch to MS-DOS format. A year outside its range wraps, as in git.
fn dos_time(time: u64, zone: &jiff::tz::TimeZone) -> Result<u64> {
    let timestamp = i64::try_from(time)
        .ok()
        .and_then(|seconds| jiff::Timestamp::from_second(seconds).ok())
        .ok_or_else(|| Error::Request(format!("timestamp too large: {time}")))?;
    let local = zone.to_datetime(timestamp);
    let date = (i32::from(local.year()) - 1980) * 512
        + i32::from(local.month()) * 32
        + i32::from(local.day());
    let clock = i32::from(local.hour()) * 2048
        + i32::from(local.minute()) * 32
        + i32::from(local.second()) / 2;
    Ok(u64::from(date as u16) << 16 | clock as u64)
}

fn looks_binary(start: &[u8]) -> bool {
    start[..start.len().min(BINARY_CHECK_LEN)].contains(&0)
}

pub(super) fn write(
    archive: &ArchiveContext<'_>,
    out: &mut dyn Write,
    fill: impl FnOnce(&mut dyn ArchiveWriter) -> Result<()>,
) -> Result<()> {
    let mut zip = ZipWriter {
        out,
        len: 0,
        level: archive.level,
        dos_time: dos_time(archive.time, &archive.zone)?,
        time_field: timestamp_extra_field(archive.time),
        central_directory: Vec::new(),
        count: 0,
        any_made_on_unix: false,
    };
    fill(&mut zip)?;

    let comment = archive.commit.map(|id| id.to_string()).unwrap_or_default();
    zip.finish(comment.as_bytes())
}

impl ZipWriter<'_> {
    fn put(&mut self, parts: &[&[u8]]) -> Result<()> {
        for part in parts {
            self.out.write_all(part).map_err(Error::Connection)?;
            self.len += part.len() as u64;
        }
        Ok(())
    }

    /// The run of fields that is the same in a local header and a central directory header.
    fn shared_fields(
        &self,
        member: &ZipMember,
        [compressed_size, size]: [u64; 2],
        name: &[u8],
        extra: &[u8],
    ) -> Vec<u8> {
        fields(&[
            (
                if member.is_zip64 {
                    NEEDS_ZIP64
                } else {
                    NEEDS_BASIC
                },
                2,
            ),
            (member.flags, 2),
            (member.method, 2),
            (self.dos_time, 4),
            (member.crc.into(), 4),
            (compressed_size, 4),
            (size, 4),
            (name.len() as u64, 2),
            (extra.len() as u64, 2),
        ])
    }

    fn local_header(&mut self, member: &ZipMember, name: &[u8]) -> Result<()> {
        let sizes = if member.is_zip64 {
            [MAX_32; 2]
        } else {
            [member.compressed_size, member.size]
        };
        let zip64_field = if member.is_zip64 {
            zip64_extra_field(&[member.size, member.compressed_size])
        } else {
            Vec::new()
        };
        let extra = [&self.time_field[..], &zip64_field].concat();
        self.put(&[
            LOCAL_HEADER,
            &self.shared_fields(member, sizes, name, &extra),
            name,
            &extra,
        ])
    }

    /// Writes a member that is in memory, uncompressed if compression does not shrink it. Returns
    /// whether the content looks binary.
    fn add_bytes(&mut self, member: &mut ZipMember, name: &[u8], data: &[u8]) -> Result<bool> {
        let mut deflated = Vec::new();
        if member.method == DEFLATED {
            let mut compressor =
                ZlibCompressor::new(&mut deflated, DeflateContainer::Raw, self.level)
                    .map_err(Error::Connection)?;
            compressor.write_all(data).map_err(Error::Connection)?;
            compressor.finish().map_err(Error::Connection)?;
            if deflated.len() >= data.len() {
                member.method = STORED;
            }
        }
        let stored = if member.method == DEFLATED {
            &deflated
        } else {
            data
        };
        member.crc = crc32fast::hash(data);
        member.compressed_size = stored.len() as u64;
        member.is_zip64 = member.size > MAX_32;
        self.local_header(member, name)?;
        self.put(&[stored])?;
        Ok(looks_binary(data))
    }

    /// Streams a large blob. Its CRC and sizes follow the content, in a data descriptor. Returns
    /// whether the content looks binary.
    fn add_stream(
        &mut self,
        member: &mut ZipMember,
        name: &[u8],
        reader: &mut Reader<'_>,
        blob: ObjectNumber,
    ) -> Result<bool> {
        member.flags |= HAS_DATA_DESCRIPTOR;
        member.compressed_size = if member.method == DEFLATED {
            0
        } else {
            member.size
        };
        // The compressed size is not known yet, and may be larger than the original.
        member.is_zip64 = member.size > MAX_32 / 2;
        self.local_header(member, name)?;

        let mut crc = crc32fast::Hasher::new();
        let mut start = Vec::new();
        let mut copy_to = |out: &mut dyn Write| {
            reader.stream(blob, &mut |piece| {
                crc.update(piece);
                start.extend(piece.iter().take(BINARY_CHECK_LEN - start.len()));
                out.write_all(piece).map_err(Error::Connection)
            })
        };
        if member.method == DEFLATED {
            let mut compressor =
                ZlibCompressor::new(&mut self.out, DeflateContainer::Raw, self.level)
                    .map_err(Error::Connection)?;
            copy_to(&mut compressor)?;
            member.compressed_size = compressor.finish().map_err(Error::Connection)?;
        } else {
            copy_to(self.out)?;
        }
        self.len += member.compressed_size;
        member.crc = crc.finalize();

        let width = if member.size.max(member.compressed_size) >= MAX_32 {
            8
        } else {
            4
        };
        self.put(&[
            DATA_DESCRIPTOR,
            &fields(&[
                (member.crc.into(), 4),
                (member.compressed_size, width),
                (member.size, width),
            ]),
        ])?;
        Ok(looks_binary(&start))
    }

    /// Writes the central directory and the records that end the archive.
    fn finish(mut self, comment: &[u8]) -> Result<()> {
        let central_directory = std::mem::take(&mut self.central_directory);
        let offset = self.len;
        let size = central_directory.len() as u64;
        let count = self.count;
        self.put(&[&central_directory])?;

        if count > u16::MAX.into() || offset > MAX_32 {
            let made_by = if self.any_made_on_unix {
                MADE_BY_UNIX
            } else {
                MADE_BY_DOS
            };
            let end = fields(&[
                (44, 8), // The length of the rest of this record.
                (made_by, 2),
                (NEEDS_ZIP64, 2),
                (0, 8), // Two disk numbers.
                (count, 8),
                (count, 8),
                (size, 8),
                (offset, 8),
            ]);
            // The disk and the offset of the record above, and the number of disks.
            let locator = fields(&[(0, 4), (offset + size, 8), (1, 4)]);
            self.put(&[ZIP64_END_RECORD, &end, ZIP64_END_LOCATOR, &locator])?;
        }

        let end = fields(&[
            (0, 4), // Two disk numbers.
            (count, 2),
            (count, 2),
            (size, 4),
            (offset, 4),
            (comment.len() as u64, 2),
        ]);
        self.put(&[END_RECORD, &end, comment])
    }

    /// Adds a member, whose local header is at `offset`, to the central directory.
    fn add_central_header(
        &mut self,
        member: &ZipMember,
        name: &[u8],
        mode: TreeEntryMode,
        is_text: bool,
        offset: u64,
    ) -> Result<()> {
        const DOS_DIRECTORY: u64 = 0x10;
        // A Unix mode goes in the upper half of the external attributes.
        let (made_by, attributes) = match mode {
            TreeEntryMode::Directory | TreeEntryMode::Submodule => (MADE_BY_DOS, DOS_DIRECTORY),
            TreeEntryMode::File => (MADE_BY_DOS, 0),
            TreeEntryMode::Executable => (MADE_BY_UNIX, 0o100755 << 16),
            TreeEntryMode::Symlink => (MADE_BY_UNIX, 0o120777 << 16),
        };
        if made_by == MADE_BY_UNIX {
            self.any_made_on_unix = true;
        }

        let too_large: Vec<_> = [member.size, member.compressed_size, offset]
            .into_iter()
            .filter(|&number| number >= MAX_32)
            .collect();
        let extra = [&self.time_field[..], &zip64_extra_field(&too_large)].concat();
        let shared =
            self.shared_fields(member, [member.compressed_size, member.size], name, &extra);
        let central_only = fields(&[
            (0, 4), // The length of the comment, and the disk number.
            (is_text.into(), 2),
            (attributes, 4),
            (offset, 4),
        ]);
        let header = [
            CENTRAL_HEADER,
            &fields(&[(made_by, 2)]),
            &shared,
            &central_only,
            name,
            &extra,
        ]
        .concat();

        if self.central_directory.len() + header.len() > MAX_CENTRAL_DIRECTORY {
            return Err(Error::Request(
                "the tree has too many paths for a ZIP: ask for tar".into(),
            ));
        }
        self.central_directory.extend(header);
        self.count += 1;
        Ok(())
    }
}

impl ArchiveWriter for ZipWriter<'_> {
    fn add(&mut self, entry: ArchiveEntry<'_, '_>) -> Result<()> {
        let ArchiveEntry {
            name,
            mode,
            is_binary,
            content,
            ..
        } = entry;
        if name.len() > u16::MAX.into() {
            return Err(Error::Request(format!(
                "path too long for ZIP: {}",
                Quoted(name)
            )));
        }

        let offset = self.len;
        let mut member = ZipMember::default();
        if !name.is_ascii() && name.is_utf8() {
            member.flags = NAME_IS_UTF8;
        }
        member.size = match content {
            EntryContent::Bytes(data) => data.len() as u64,
            EntryContent::Stream { size, .. } => size,
        };
        if mode != TreeEntryMode::Symlink && member.size > 0 && self.level != Some(0) {
            member.method = DEFLATED;
        }

        let looks_binary = match content {
            EntryContent::Bytes(data) => self.add_bytes(&mut member, name, data)?,
            EntryContent::Stream { reader, blob, .. } => {
                self.add_stream(&mut member, name, reader, blob)?
            }
        };

        let is_text = !is_binary.unwrap_or(looks_binary);
        self.add_central_header(&member, name, mode, is_text, offset)
    }
}
