//! Reading a pack from the peer, and copying it to a file on the way.

use std::fs::File;
use std::io::{BufRead, ErrorKind, Write};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;

use super::{Observer, Quarantine, refuse};
use crate::disk::{AtPath, READ_ONLY};
use crate::error::{Error, Result};
use crate::format::entry::EntryHeader;
use crate::format::pack::HEADER_LEN;
use crate::format::u32_at;
use crate::format::zlib::Inflater;
use crate::hash::{Checksum, HashKind, ObjectId};
use crate::mapped::Contents;
use crate::store::MAX_PACKED_OBJECTS;

const WRITE_SIZE: usize = 256 << 10;

pub(super) struct Spool<'i> {
    input: &'i mut dyn BufRead,
    observer: &'i dyn Observer,
    entries_read: u32,
    pub(super) hash: HashKind,
    /// The number of entries that the header declares.
    pub(super) count: u32,
    /// How many bytes have been taken.
    pub(super) offset: u64,
    max_bytes: u64,
    /// Of the current entry's bytes before `summed`, a place in `unwritten`.
    crc: crc32fast::Hasher,
    summed: usize,
    checksum: Checksum,
    unwritten: Vec<u8>,
    file: File,
    path: PathBuf,
}

/// A pack that has arrived whole.
pub(super) struct Spooled {
    pub(super) file: File,
    pub(super) path: PathBuf,
    pub(super) checksum: ObjectId,
}

impl<'i> Spool<'i> {
    /// Reads the pack's header.
    pub(super) fn start(
        quarantine: &Quarantine<'_>,
        input: &'i mut dyn BufRead,
        max_bytes: Option<u64>,
        observer: &'i dyn Observer,
    ) -> Result<Self> {
        let hash = quarantine.repository.hash();
        let path = quarantine.path().join("tmp_pack");
        let mut spool = Self {
            input,
            observer,
            entries_read: 0,
            hash,
            count: 0,
            offset: 0,
            max_bytes: max_bytes.unwrap_or(u64::MAX),
            crc: crc32fast::Hasher::new(),
            summed: 0,
            checksum: Checksum::new(hash),
            unwritten: Vec::new(),
            file: quarantine.disk.create(&path, READ_ONLY).at(&path)?,
            path,
        };
        let header = spool.take_until(|bytes| bytes.len() == HEADER_LEN)?;
        if !header.starts_with(b"PACK") {
            return Err(refuse("protocol error (pack signature mismatch detected)"));
        }
        if !matches!(u32_at(&header, 4), 2 | 3) {
            return Err(refuse("protocol error (pack version unsupported)"));
        }
        spool.count = u32_at(&header, 8);
        if spool.count > MAX_PACKED_OBJECTS {
            return Err(refuse(format!(
                "a pack may have at most {MAX_PACKED_OBJECTS} objects"
            )));
        }
        spool.summed = spool.unwritten.len();
        Ok(spool)
    }

    /// Offers `use_some` what has arrived, at least a byte, and takes what it advances over.
    #[inline]
    fn take<T>(&mut self, use_some: impl FnOnce(&mut &[u8]) -> Result<T>) -> Result<T> {
        let available = loop {
            match self.input.fill_buf() {
                Ok(available) => break available,
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) => return Err(Error::Connection(error)),
            }
        };
        if available.is_empty() {
            return Err(refuse("early EOF"));
        }
        let mut rest = available;
        let outcome = use_some(&mut rest)?;
        let taken = &available[..available.len() - rest.len()];
        self.unwritten.extend_from_slice(taken);
        let count = taken.len();
        self.input.consume(count);
        self.offset += count as u64;
        if self.offset > self.max_bytes {
            return Err(refuse(format!(
                "pack exceeds maximum allowed size ({} bytes)",
                self.max_bytes
            )));
        }
        if self.unwritten.len() >= WRITE_SIZE {
            self.checksum.update(&self.unwritten);
            self.write_out()?;
        }
        Ok(outcome)
    }

    fn write_out(&mut self) -> Result<()> {
        self.file.write_all(&self.unwritten).at(&self.path)?;
        self.crc
            .update(&self.unwritten[std::mem::take(&mut self.summed)..]);
        self.unwritten.clear();
        self.observer
            .advanced(self.entries_read, self.count, self.offset);
        Ok(())
    }

    /// Takes a few bytes, one by one, so as never to wait for more than the peer owes.
    fn take_until(&mut self, is_enough: impl Fn(&[u8]) -> bool) -> Result<Vec<u8>> {
        let mut bytes = Vec::with_capacity(32);
        while !is_enough(&bytes) {
            self.take(|available| {
                while !is_enough(&bytes)
                    && let Some(&byte) = available.split_off_first()
                {
                    bytes.push(byte);
                }
                Ok(())
            })?;
        }
        Ok(bytes)
    }

    pub(super) fn entry_header(&mut self) -> Result<EntryHeader> {
        const LONGER_THAN_ANY: usize = 64;
        let hash = self.hash;
        let at_once = self.take(|available| {
            (available.len() >= LONGER_THAN_ANY)
                .then(|| EntryHeader::take(hash, available))
                .transpose()
        })?;
        if let Some(header) = at_once {
            return Ok(header);
        }
        EntryHeader::take(
            hash,
            &mut &self.take_until(|bytes| {
                bytes.len() >= LONGER_THAN_ANY || EntryHeader::is_complete(hash, bytes)
            })?[..],
        )
    }

    /// Fills `out`, unless the zlib stream ends first. Returns how much it wrote.
    pub(super) fn inflate(&mut self, inflater: &mut Inflater, out: &mut [u8]) -> Result<usize> {
        let mut written = 0;
        while !inflater.is_finished() && written < out.len() {
            written += self.take(|available| inflater.step(available, &mut out[written..]))?;
        }
        Ok(written)
    }

    /// As [`inflate`](Self::inflate), from the start of a stream that should fit in `out`.
    pub(super) fn inflate_whole(
        &mut self,
        inflater: &mut Inflater,
        out: &mut [u8],
    ) -> Result<usize> {
        if let Some(made) = self.take(|available| Ok(inflater.at_once(available, out)))? {
            return Ok(made);
        }
        inflater.restart();
        self.inflate(inflater, out)
    }

    /// Returns the CRC of the entry.
    pub(super) fn finish_entry(&mut self) -> u32 {
        self.entries_read += 1;
        self.observer
            .advanced(self.entries_read, self.count, self.offset);
        self.crc.update(&self.unwritten[self.summed..]);
        self.summed = self.unwritten.len();
        let crc = self.crc.clone().finalize();
        self.crc.reset();
        crc
    }

    /// Reads and checks the trailer.
    pub(super) fn finish(mut self) -> Result<Spooled> {
        let mut checksum = self.checksum.clone();
        checksum.update(&self.unwritten);
        let checksum = checksum.finish();
        let len = self.hash.len();
        if self.take_until(|bytes| bytes.len() == len)? != checksum.as_bytes() {
            return Err(refuse("pack is corrupted (checksum mismatch)"));
        }
        self.write_out()?;
        Ok(Spooled {
            file: self.file,
            path: self.path,
            checksum,
        })
    }
}

impl Spooled {
    /// Unlike a mapping, this leaves none of the pack in resident memory.
    pub(super) fn read(&self, extent: Range<u64>, out: &mut Vec<u8>) -> Result<()> {
        out.resize((extent.end - extent.start) as usize, 0);
        self.file.read_exact_at(out, extent.start).at(&self.path)
    }

    /// The result must be dropped before the file is changed.
    pub(super) fn map(&self) -> Result<Contents> {
        std::io::Seek::rewind(&mut &self.file).at(&self.path)?;
        Contents::of(
            &self.file,
            &self.file.metadata().at(&self.path)?,
            &self.path,
        )
    }
}
