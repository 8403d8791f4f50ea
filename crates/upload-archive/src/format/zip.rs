//! ZIP, with the 64-bit extensions where a size, an offset or the count needs them.

use std::io::Write;

use bstr::ByteSlice;
use packwire_core::store::{ObjectNumber, Reader};
use packwire_core::text::Quoted;
use packwire_core::{Error, Result};

use super::deflate::{Deflater, Wrapper};
use super::{Content, Entry, Plan, Writer};
use crate::walk::Mode;

const MAX_32: u64 = u32::MAX as u64;
/// The directory is held in memory until the end. This is room for about a million usual paths.
const MAX_DIRECTORY: usize = 128 << 20;
const SIZES_FOLLOW: u64 = 1 << 3;
const NAME_IS_UTF8: u64 = 1 << 11;
const DEFLATED: u64 = 8;

struct Zip<'o> {
    out: &'o mut dyn Write,
    len: u64,
    level: Option<u32>,
    /// The time, then the date, as DOS writes them.
    dos_time: u64,
    /// The extra field that holds the time in UTC.
    time_field: Vec<u8>,
    directory: Vec<u8>,
    count: u64,
    any_made_on_unix: bool,
}

/// What the header in front of a member and its line in the directory share.
#[derive(Default)]
struct Member {
    is_64: bool,
    flags: u64,
    method: u64,
    crc: u32,
    stored_size: u64,
    size: u64,
}

/// Little-endian numbers, each with its width. One that does not fit is all ones.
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

fn field_64(numbers: &[u64]) -> Vec<u8> {
    let header = [(1, 2), (8 * numbers.len() as u64, 2)]
        .into_iter()
        .filter(|_| !numbers.is_empty());
    fields(
        &header
            .chain(numbers.iter().map(|&number| (number, 8)))
            .collect::<Vec<_>>(),
    )
}

fn looks_binary(start: &[u8]) -> bool {
    start[..start.len().min(8000)].contains(&0)
}

pub(super) fn write(
    plan: &Plan<'_>,
    out: &mut dyn Write,
    fill: impl FnOnce(&mut dyn Writer) -> Result<()>,
) -> Result<()> {
    let time = i64::try_from(plan.time)
        .ok()
        .and_then(|seconds| jiff::Timestamp::from_second(seconds).ok());
    let local = plan.zone.to_datetime(
        time.ok_or_else(|| Error::Request(format!("timestamp too large: {}", plan.time)))?,
    );
    let date = (i32::from(local.year()) - 1980) * 512
        + i32::from(local.month()) * 32
        + i32::from(local.day());
    let clock = i32::from(local.hour()) * 2048
        + i32::from(local.minute()) * 32
        + i32::from(local.second()) / 2;
    let mut zip = Zip {
        out,
        len: 0,
        level: plan.level,
        dos_time: u64::from(date as u16) << 16 | clock as u64,
        time_field: fields(&[(0x5455, 2), (5, 2), (1, 1), (plan.time & MAX_32, 4)]),
        directory: Vec::new(),
        count: 0,
        any_made_on_unix: false,
    };
    fill(&mut zip)?;
    zip.finish(
        plan.commit
            .map(|id| id.to_string())
            .unwrap_or_default()
            .as_bytes(),
    )
}

impl Zip<'_> {
    fn put(&mut self, parts: &[&[u8]]) -> Result<()> {
        self.len += parts.iter().map(|part| part.len() as u64).sum::<u64>();
        parts
            .iter()
            .try_for_each(|part| self.out.write_all(part))
            .map_err(Error::Connection)
    }

    fn shared_fields(
        &self,
        member: &Member,
        [stored_size, size]: [u64; 2],
        name: &[u8],
        extra: &[u8],
    ) -> Vec<u8> {
        fields(&[
            (if member.is_64 { 45 } else { 10 }, 2),
            (member.flags, 2),
            (member.method, 2),
            (self.dos_time, 4),
            (member.crc.into(), 4),
            (stored_size, 4),
            (size, 4),
            (name.len() as u64, 2),
            (extra.len() as u64, 2),
        ])
    }

    fn local_header(&mut self, member: &Member, name: &[u8]) -> Result<()> {
        let sizes = if member.is_64 {
            [MAX_32; 2]
        } else {
            [member.stored_size, member.size]
        };
        let wide = if member.is_64 {
            field_64(&[member.size, member.stored_size])
        } else {
            Vec::new()
        };
        let extra = [&self.time_field[..], &wide].concat();
        self.put(&[
            b"PK\x03\x04",
            &self.shared_fields(member, sizes, name, &extra),
            name,
            &extra,
        ])
    }

    /// Returns whether it looks binary.
    fn add_bytes(&mut self, member: &mut Member, name: &[u8], data: &[u8]) -> Result<bool> {
        let mut deflated = Vec::new();
        if member.method == DEFLATED {
            let mut deflater = Deflater::new(&mut deflated, Wrapper::None, self.level)
                .map_err(Error::Connection)?;
            deflater
                .write_all(data)
                .and_then(|()| deflater.finish())
                .map_err(Error::Connection)?;
            member.method = if deflated.len() < data.len() {
                DEFLATED
            } else {
                0
            };
        }
        let stored = if member.method == DEFLATED {
            &deflated
        } else {
            data
        };
        member.crc = crc32fast::hash(data);
        member.stored_size = stored.len() as u64;
        member.is_64 = member.size > MAX_32;
        self.local_header(member, name)?;
        self.put(&[stored]).map(|()| looks_binary(data))
    }

    /// As [`add_bytes`](Self::add_bytes), with the CRC and sizes after the content.
    fn add_stream(
        &mut self,
        member: &mut Member,
        name: &[u8],
        reader: &mut Reader<'_>,
        slot: ObjectNumber,
    ) -> Result<bool> {
        member.flags |= SIZES_FOLLOW;
        member.stored_size = if member.method == DEFLATED {
            0
        } else {
            member.size
        };
        // It might grow past 32 bits when deflated.
        member.is_64 = member.size > MAX_32 / 2;
        self.local_header(member, name)?;
        let mut crc = crc32fast::Hasher::new();
        let mut start = Vec::new();
        let mut copy_to = |out: &mut dyn Write| {
            reader.stream(slot, &mut |piece| {
                crc.update(piece);
                start.extend(piece.iter().take(8000 - start.len()));
                out.write_all(piece).map_err(Error::Connection)
            })
        };
        if member.method == DEFLATED {
            let mut deflater = Deflater::new(&mut self.out, Wrapper::None, self.level)
                .map_err(Error::Connection)?;
            copy_to(&mut deflater)?;
            member.stored_size = deflater.finish().map_err(Error::Connection)?;
        } else {
            copy_to(self.out)?;
        }
        self.len += member.stored_size;
        member.crc = crc.finalize();
        let width = if member.size.max(member.stored_size) >= MAX_32 {
            8
        } else {
            4
        };
        self.put(&[
            b"PK\x07\x08",
            &fields(&[
                (member.crc.into(), 4),
                (member.stored_size, width),
                (member.size, width),
            ]),
        ])?;
        Ok(looks_binary(&start))
    }

    fn finish(mut self, comment: &[u8]) -> Result<()> {
        let directory = std::mem::take(&mut self.directory);
        let start = self.len;
        let count = self.count;
        let size = directory.len() as u64;
        self.put(&[&directory])?;
        if count > u16::MAX.into() || start > MAX_32 {
            let made_by = if self.any_made_on_unix { 0x0317 } else { 0 };
            let end = fields(&[
                (44, 8),
                (made_by, 2),
                (45, 2),
                (0, 8),
                (count, 8),
                (count, 8),
                (size, 8),
                (start, 8),
            ]);
            self.put(&[
                b"PK\x06\x06",
                &end,
                b"PK\x06\x07",
                &fields(&[(0, 4), (start + size, 8), (1, 4)]),
            ])?;
        }
        let end = fields(&[
            (0, 4),
            (count, 2),
            (count, 2),
            (size, 4),
            (start, 4),
            (comment.len() as u64, 2),
        ]);
        self.put(&[b"PK\x05\x06", &end, comment])
    }
}

impl Writer for Zip<'_> {
    fn add(
        &mut self,
        Entry {
            name,
            mode,
            is_binary,
            content,
            ..
        }: Entry<'_, '_>,
    ) -> Result<()> {
        if name.len() > u16::MAX.into() {
            return Err(Error::Request(format!(
                "path too long for ZIP: {}",
                Quoted(name)
            )));
        }
        let start = self.len;
        let mut member = Member::default();
        member.flags = if !name.is_ascii() && name.is_utf8() {
            NAME_IS_UTF8
        } else {
            0
        };
        member.size = match content {
            Content::Bytes(data) => data.len() as u64,
            Content::Stream { size, .. } => size,
        };
        if mode != Mode::Link && member.size > 0 && self.level != Some(0) {
            member.method = DEFLATED;
        }
        let looks_binary = match content {
            Content::Bytes(data) => self.add_bytes(&mut member, name, data)?,
            Content::Stream { reader, slot, .. } => {
                self.add_stream(&mut member, name, reader, slot)?
            }
        };

        let (made_by, attributes) = match mode {
            Mode::Directory | Mode::Submodule => (0, 0x10),
            Mode::File => (0, 0),
            Mode::Executable => (0x0317, 0o100755 << 16),
            Mode::Link => (0x0317, 0o120777 << 16),
        };
        self.any_made_on_unix |= made_by != 0;
        let wide: Vec<_> = [member.size, member.stored_size, start]
            .into_iter()
            .filter(|&number| number >= MAX_32)
            .collect();
        let extra = [&self.time_field[..], &field_64(&wide)].concat();
        let shared = self.shared_fields(&member, [member.stored_size, member.size], name, &extra);
        let is_text = !is_binary.unwrap_or(looks_binary);
        let own = fields(&[(0, 4), (is_text.into(), 2), (attributes, 4), (start, 4)]);
        let line = [
            b"PK\x01\x02",
            &fields(&[(made_by, 2)])[..],
            &shared,
            &own,
            name,
            &extra,
        ]
        .concat();
        if self.directory.len() + line.len() > MAX_DIRECTORY {
            return Err(Error::Request(
                "the tree has too many paths for a ZIP: ask for tar".into(),
            ));
        }
        self.directory.extend(line);
        self.count += 1;
        Ok(())
    }
}
