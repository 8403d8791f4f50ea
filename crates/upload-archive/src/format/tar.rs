//! ustar, with pax headers for what does not fit.

use std::io::{BufWriter, Write};

use bstr::ByteSlice;
use nix::sys::stat;
use packwire_core::config::Config;
use packwire_core::{Error, Result};

use super::{Content, Entry, Plan, Writer};
use crate::walk::Mode;

const RECORD: u64 = 512;
const BLOCK: u64 = 20 * RECORD;
/// Eleven octal digits.
const MAX_NUMBER: u64 = (1 << 33) - 1;
const NAME_LEN: usize = 100;
const PREFIX_LEN: usize = 155;

struct Tar<'o> {
    out: BufWriter<&'o mut dyn Write>,
    len: u64,
    time: u64,
    umask: u32,
}

#[derive(Default)]
struct Header<'a> {
    prefix: &'a [u8],
    name: &'a [u8],
    permissions: u32,
    size: u64,
    kind: u8,
    link: &'a [u8],
}

pub(super) fn write(
    plan: &Plan<'_>,
    out: &mut dyn Write,
    fill: impl FnOnce(&mut dyn Writer) -> Result<()>,
) -> Result<()> {
    let out = BufWriter::with_capacity(BLOCK as usize, out);
    let mut tar = Tar {
        out,
        len: 0,
        time: plan.time.min(MAX_NUMBER),
        umask: read_umask(plan.repository.config())?,
    };
    let commit = plan
        .commit
        .map(|id| pax_record("comment", id.hex().as_ref()));
    let time =
        (plan.time > MAX_NUMBER).then(|| pax_record("mtime", plan.time.to_string().as_bytes()));
    tar.extended_header(
        b'g',
        b"pax_global_header",
        &[commit.unwrap_or_default(), time.unwrap_or_default()].concat(),
    )?;
    fill(&mut tar)?;
    tar.put(&[0; 2 * RECORD as usize])?;
    tar.pad_to(BLOCK)?;
    tar.out.flush().map_err(Error::Connection)
}

fn read_umask(config: &Config) -> Result<u32> {
    if config.string("tar.umask")? != Some(b"user") {
        return Ok(config.integer("tar.umask")?.unwrap_or(0o002));
    }
    // It can only be read by setting it.
    let own = stat::umask(stat::Mode::S_IRWXG | stat::Mode::S_IRWXO);
    stat::umask(own);
    Ok(own.bits())
}

/// Its length counts its own digits.
fn pax_record(key: &str, value: &[u8]) -> Vec<u8> {
    let rest = key.len() + value.len() + 3;
    let with_digits_of = |len: usize| rest + len.to_string().len();
    [
        format!("{} {key}=", with_digits_of(with_digits_of(rest))).as_bytes(),
        value,
        b"\n",
    ]
    .concat()
}

/// Splits a long name at the last slash that lets its start fit the prefix field.
fn split_name(name: &[u8]) -> Option<(&[u8], &[u8])> {
    if name.len() <= NAME_LEN {
        return Some((b"", name));
    }
    let stem = name.strip_suffix(b"/").unwrap_or(name);
    let slash = stem[..stem.len().min(PREFIX_LEN)]
        .rfind_byte(b'/')
        .filter(|&slash| slash > 0)?;
    Some((&name[..slash], &name[slash + 1..])).filter(|(_, rest)| rest.len() <= NAME_LEN)
}

impl Tar<'_> {
    fn put(&mut self, mut bytes: &[u8]) -> Result<()> {
        // Whole blocks, as git writes them: at level 0, gzip's output shows how it was fed.
        while !bytes.is_empty() {
            let room = (BLOCK - self.len % BLOCK) as usize;
            let (piece, rest) = bytes.split_at(room.min(bytes.len()));
            self.out.write_all(piece).map_err(Error::Connection)?;
            self.len = self.len + piece.len() as u64;
            bytes = rest;
        }
        Ok(())
    }

    fn pad_to(&mut self, unit: u64) -> Result<()> {
        self.put(&[0; BLOCK as usize][..(self.len.next_multiple_of(unit) - self.len) as usize])
    }

    fn header(&mut self, header: &Header<'_>) -> Result<()> {
        let numbers = format!(
            "{:07o}\0{1:07o}\0{1:07o}\0{2:011o}\0{3:011o}\0        ",
            header.permissions, 0, header.size, self.time
        );
        let mut record = [0; RECORD as usize];
        for (place, field) in [
            (0, header.name),
            (100, numbers.as_bytes()),
            (156, &[header.kind]),
            (157, header.link),
            (257, b"ustar\x0000root"),
            (297, b"root"),
            (329, b"0000000\x000000000"),
            (345, header.prefix),
        ] {
            record[place..place + field.len()].copy_from_slice(field);
        }
        let sum: u32 = record.iter().map(|&byte| u32::from(byte)).sum();
        record[148..156].copy_from_slice(format!("{sum:07o}\0").as_bytes());
        self.put(&record)
    }

    fn extended_header(&mut self, kind: u8, name: &[u8], records: &[u8]) -> Result<()> {
        if records.is_empty() {
            return Ok(());
        }
        self.header(&Header {
            name,
            permissions: 0o666,
            size: records.len() as u64,
            kind,
            ..Header::default()
        })?;
        self.put(records)?;
        self.pad_to(RECORD)
    }
}

impl Writer for Tar<'_> {
    fn add(
        &mut self,
        Entry {
            name,
            id,
            mode,
            content,
            ..
        }: Entry<'_, '_>,
    ) -> Result<()> {
        let (kind, permissions) = match mode {
            Mode::Directory | Mode::Submodule => (b'5', 0o777 & !self.umask),
            Mode::File => (b'0', 0o666 & !self.umask),
            Mode::Executable => (b'0', 0o777 & !self.umask),
            Mode::Link => (b'2', 0o777),
        };
        let stand_in = format!("{id}.data");
        let pointer = format!("see {id}.paxheader");
        let mut records = Vec::new();
        let (prefix, name) = split_name(name).unwrap_or_else(|| {
            records.extend(pax_record("path", name));
            (b"", stand_in.as_bytes())
        });
        let mut header = Header {
            prefix,
            name,
            permissions,
            kind,
            ..Header::default()
        };
        match content {
            Content::Bytes(target) if mode == Mode::Link && target.len() > NAME_LEN => {
                records.extend(pax_record("linkpath", target));
                header.link = pointer.as_bytes();
            }
            Content::Bytes(target) if mode == Mode::Link => header.link = target,
            Content::Bytes(data) => header.size = data.len() as u64,
            Content::Stream { size, .. } => header.size = size,
        }
        if header.size > MAX_NUMBER {
            records.extend(pax_record(
                "size",
                std::mem::take(&mut header.size).to_string().as_bytes(),
            ));
        }
        self.extended_header(b'x', format!("{id}.paxheader").as_bytes(), &records)?;
        self.header(&header)?;
        match content {
            Content::Bytes(_) if mode == Mode::Link => {}
            Content::Bytes(data) => self.put(data)?,
            Content::Stream { reader, slot, .. } => {
                reader.stream(slot, &mut |piece| self.put(piece))?
            }
        }
        self.pad_to(RECORD)
    }
}
