//! Writes a POSIX tar archive: ustar headers, with pax extended headers for values that do not fit.
//!
//! Every choice that the format leaves open is made as git makes it, so that the bytes are the
//! same.

use std::io::{BufWriter, Write};

use bstr::ByteSlice;
use nix::sys::stat;
use packwire_core::config::Config;
use packwire_core::{Error, Result};

use super::{ArchiveContext, ArchiveEntry, ArchiveWriter, EntryContent};
use crate::mode::TreeEntryMode;

/// Headers and contents are padded to a multiple of this.
const RECORD: u64 = 512;
/// The archive is written in pieces of this size, and padded to a multiple of it.
const BLOCK: u64 = 20 * RECORD;
/// The largest size or time that fits the eleven octal digits of its field.
const MAX_NUMBER: u64 = (1 << 33) - 1;
const NAME_LEN: usize = 100;
const PREFIX_LEN: usize = 155;

// The values of a header's `typeflag`.
const REGULAR_FILE: u8 = b'0';
const SYMLINK: u8 = b'2';
const DIRECTORY: u8 = b'5';
const PAX_GLOBAL_HEADER: u8 = b'g';
const PAX_ENTRY_HEADER: u8 = b'x';

struct TarWriter<'o> {
    out: BufWriter<&'o mut dyn Write>,
    len: u64,
    time: u64,
    umask: u32,
}

#[derive(Default)]
struct UstarHeader<'a> {
    prefix: &'a [u8],
    name: &'a [u8],
    permissions: u32,
    size: u64,
    typeflag: u8,
    link: &'a [u8],
}

pub(super) fn write(
    archive: &ArchiveContext<'_>,
    out: &mut dyn Write,
    fill: impl FnOnce(&mut dyn ArchiveWriter) -> Result<()>,
) -> Result<()> {
    let out = BufWriter::with_capacity(BLOCK as usize, out);
    let mut tar = TarWriter {
        out,
        len: 0,
        time: archive.time.min(MAX_NUMBER),
        umask: read_umask(archive.repository.config())?,
    };

    let mut records = Vec::new();
    if let Some(commit) = archive.commit {
        // `git get-tar-commit-id` reads this.
        records.extend(pax_record("comment", commit.hex().as_ref()));
    }
    if archive.time > MAX_NUMBER {
        records.extend(pax_record("mtime", archive.time.to_string().as_bytes()));
    }
    tar.extended_header(PAX_GLOBAL_HEADER, b"pax_global_header", &records)?;

    fill(&mut tar)?;

    // Two empty records mark the end of the archive.
    tar.put(&[0; 2 * RECORD as usize])?;
    tar.pad_to(BLOCK)?;
    tar.out.flush().map_err(Error::Connection)
}

/// `tar.umask`: a number, or `user` for the umask of the process.
fn read_umask(config: &Config) -> Result<u32> {
    if config.string("tar.umask")? != Some(b"user") {
        return Ok(config.integer("tar.umask")?.unwrap_or(0o002));
    }
    // The only way to read the umask is to set it.
    let umask = stat::umask(stat::Mode::S_IRWXG | stat::Mode::S_IRWXO);
    stat::umask(umask);
    Ok(umask.bits())
}

/// Formats `<length> <key>=<value>\n`. The length is that of the whole record, its own digits
/// included.
fn pax_record(key: &str, value: &[u8]) -> Vec<u8> {
    let len_without_digits = key.len() + value.len() + " =\n".len();
    let digits = |number: usize| number.to_string().len();
    // Adding the digits can itself make the number one digit longer.
    let estimate = len_without_digits + digits(len_without_digits);
    let len = len_without_digits + digits(estimate);
    [format!("{len} {key}=").as_bytes(), value, b"\n"].concat()
}

/// Splits a name into ustar's `prefix` and `name` fields, at the last slash that lets the prefix
/// fit. Returns `None` if the name does not fit that way.
fn split_name(name: &[u8]) -> Option<(&[u8], &[u8])> {
    if name.len() <= NAME_LEN {
        return Some((b"", name));
    }
    let stem = name.strip_suffix(b"/").unwrap_or(name);
    let slash = stem[..stem.len().min(PREFIX_LEN)]
        .rfind_byte(b'/')
        .filter(|&slash| slash > 0)?;
    let rest = &name[slash + 1..];
    if rest.len() > NAME_LEN {
        return None;
    }
    Some((&name[..slash], rest))
}

impl TarWriter<'_> {
    fn put(&mut self, mut bytes: &[u8]) -> Result<()> {
        // Output leaves in whole blocks, as git's does. This matters for gzip at level 0, whose
        // bytes depend on the sizes of the writes.
        while !bytes.is_empty() {
            let room = (BLOCK - self.len % BLOCK) as usize;
            let (piece, rest) = bytes.split_at(room.min(bytes.len()));
            self.out.write_all(piece).map_err(Error::Connection)?;
            self.len += piece.len() as u64;
            bytes = rest;
        }
        Ok(())
    }

    fn pad_to(&mut self, unit: u64) -> Result<()> {
        let padding = self.len.next_multiple_of(unit) - self.len;
        self.put(&[0; BLOCK as usize][..padding as usize])
    }

    fn header(&mut self, header: &UstarHeader<'_>) -> Result<()> {
        const CHECKSUM_OFFSET: usize = 148;
        const ZERO: &[u8] = b"0000000";

        let mut record = [0; RECORD as usize];
        let mut set = |offset: usize, value: &[u8]| {
            record[offset..offset + value.len()].copy_from_slice(value);
        };
        set(0, header.name);
        set(100, format!("{:07o}", header.permissions).as_bytes());
        set(108, ZERO); // uid
        set(116, ZERO); // gid
        set(124, format!("{:011o}", header.size).as_bytes());
        set(136, format!("{:011o}", self.time).as_bytes());
        set(CHECKSUM_OFFSET, b"        "); // The checksum counts its own field as spaces.
        set(156, &[header.typeflag]);
        set(157, header.link);
        set(257, b"ustar"); // magic
        set(263, b"00"); // version
        set(265, b"root"); // uname
        set(297, b"root"); // gname
        set(329, ZERO); // devmajor
        set(337, ZERO); // devminor
        set(345, header.prefix);

        let checksum: u32 = record.iter().map(|&byte| u32::from(byte)).sum();
        record[CHECKSUM_OFFSET..][..8].copy_from_slice(format!("{checksum:07o}\0").as_bytes());
        self.put(&record)
    }

    /// Writes a pax header that holds `records`, unless there are none.
    fn extended_header(&mut self, typeflag: u8, name: &[u8], records: &[u8]) -> Result<()> {
        if records.is_empty() {
            return Ok(());
        }
        self.header(&UstarHeader {
            name,
            permissions: 0o666,
            size: records.len() as u64,
            typeflag,
            ..UstarHeader::default()
        })?;
        self.put(records)?;
        self.pad_to(RECORD)
    }
}

impl ArchiveWriter for TarWriter<'_> {
    fn add(&mut self, entry: ArchiveEntry<'_, '_>) -> Result<()> {
        let ArchiveEntry {
            name,
            id,
            mode,
            content,
            ..
        } = entry;
        let (typeflag, permissions) = match mode {
            TreeEntryMode::Directory | TreeEntryMode::Submodule => (DIRECTORY, 0o777 & !self.umask),
            TreeEntryMode::File => (REGULAR_FILE, 0o666 & !self.umask),
            TreeEntryMode::Executable => (REGULAR_FILE, 0o777 & !self.umask),
            TreeEntryMode::Symlink => (SYMLINK, 0o777),
        };

        // A value that does not fit goes into a pax record, and its field gets a placeholder.
        let placeholder_name = format!("{id}.data");
        let placeholder_link = format!("see {id}.paxheader");
        let mut records = Vec::new();
        let (prefix, name) = match split_name(name) {
            Some(fields) => fields,
            None => {
                records.extend(pax_record("path", name));
                (&b""[..], placeholder_name.as_bytes())
            }
        };
        let mut header = UstarHeader {
            prefix,
            name,
            permissions,
            typeflag,
            ..UstarHeader::default()
        };
        match content {
            EntryContent::Bytes(target)
                if mode == TreeEntryMode::Symlink && target.len() > NAME_LEN =>
            {
                records.extend(pax_record("linkpath", target));
                header.link = placeholder_link.as_bytes();
            }
            EntryContent::Bytes(target) if mode == TreeEntryMode::Symlink => header.link = target,
            EntryContent::Bytes(data) => header.size = data.len() as u64,
            EntryContent::Stream { size, .. } => header.size = size,
        }
        if header.size > MAX_NUMBER {
            records.extend(pax_record("size", header.size.to_string().as_bytes()));
            header.size = 0;
        }
        self.extended_header(
            PAX_ENTRY_HEADER,
            format!("{id}.paxheader").as_bytes(),
            &records,
        )?;
        self.header(&header)?;
        match content {
            EntryContent::Bytes(_) if mode == TreeEntryMode::Symlink => {}
            EntryContent::Bytes(data) => self.put(data)?,
            EntryContent::Stream { reader, blob, .. } => {
                reader.stream(blob, &mut |piece| self.put(piece))?
            }
        }
        self.pad_to(RECORD)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pax_record_states_its_own_length() {
        assert_eq!(pax_record("path", b"a"), b"9 path=a\n");
        for value_len in 0..1100 {
            let record = pax_record("path", &vec![b'a'; value_len]);
            assert!(record.starts_with(format!("{} ", record.len()).as_bytes()));
        }
    }
}
