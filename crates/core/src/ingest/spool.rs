//! Reading a pack from the peer while copying it to a file in quarantine.
//!
//! The peer keeps the connection open after the pack. So no byte past the pack's checksum is
//! consumed, and no read waits for more bytes than the pack must still have.

use std::fs::File;
use std::io::{BufRead, ErrorKind, Seek, Write};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;

use super::options::Observer;
use super::quarantine::Quarantine;
use super::refusal::refuse;
use crate::disk::{AtPath, READ_ONLY};
use crate::error::{Error, Result};
use crate::format::entry::EntryHeader;
use crate::format::pack::HEADER_LEN;
use crate::format::u32_at;
use crate::format::zlib::Inflater;
use crate::hash::{Checksum, HashKind, ObjectId};
use crate::mapped::Contents;
use crate::store::MAX_PACKED_OBJECTS;

/// The file is written whenever this many bytes are waiting.
const WRITE_SIZE: usize = 256 << 10;
/// No valid entry header is this long.
const ENTRY_HEADER_BOUND: usize = 64;

/// A pack that is still arriving.
pub(super) struct Spool<'i> {
    input: &'i mut dyn BufRead,
    observer: &'i dyn Observer,
    entries_read: u32,
    pub(super) hash: HashKind,
    /// The number of entries that the header declares.
    pub(super) count: u32,
    /// How many bytes have been consumed.
    pub(super) offset: u64,
    max_bytes: u64,
    /// The CRC of the current entry, up to `crc_position`.
    crc: crc32fast::Hasher,
    /// The position in `unwritten` of the first byte that is not in `crc` yet.
    crc_position: usize,
    /// The checksum of the bytes that have been written to the file.
    checksum: Checksum,
    /// The bytes that have been consumed but not written yet.
    unwritten: Vec<u8>,
    file: File,
    path: PathBuf,
}

/// A pack that has arrived in full, with the right checksum.
pub(super) struct SpooledPack {
    pub(super) file: File,
    pub(super) path: PathBuf,
    pub(super) checksum: ObjectId,
}

impl<'i> Spool<'i> {
    /// Creates the file, and reads and checks the pack's header.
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
            crc_position: 0,
            checksum: Checksum::new(hash),
            unwritten: Vec::new(),
            file: quarantine.disk.create(&path, READ_ONLY).at(&path)?,
            path,
        };

        let header = spool.consume_until(|bytes| bytes.len() == HEADER_LEN)?;
        let version = u32_at(&header, 4);
        spool.count = u32_at(&header, 8);
        if !header.starts_with(b"PACK") {
            return Err(refuse("protocol error (pack signature mismatch detected)"));
        }
        if !matches!(version, 2 | 3) {
            return Err(refuse("protocol error (pack version unsupported)"));
        }
        if spool.count > MAX_PACKED_OBJECTS {
            return Err(refuse(format!(
                "a pack may have at most {MAX_PACKED_OBJECTS} objects"
            )));
        }

        // The header is no part of the first entry's CRC.
        spool.crc_position = spool.unwritten.len();
        Ok(spool)
    }

    /// Calls `parse` on the bytes that have arrived, of which there is at least one. The bytes that
    /// `parse` advances over are consumed and copied to the file.
    #[inline]
    fn consume<T>(&mut self, parse: impl FnOnce(&mut &[u8]) -> Result<T>) -> Result<T> {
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
        let parsed = parse(&mut rest)?;
        let len = available.len() - rest.len();
        self.unwritten.extend_from_slice(&available[..len]);
        self.input.consume(len);
        self.offset += len as u64;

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
        Ok(parsed)
    }

    fn write_out(&mut self) -> Result<()> {
        self.file.write_all(&self.unwritten).at(&self.path)?;
        self.crc.update(&self.unwritten[self.crc_position..]);
        self.crc_position = 0;
        self.unwritten.clear();
        self.report_progress();
        Ok(())
    }

    fn report_progress(&self) {
        self.observer
            .advanced(self.entries_read, self.count, self.offset);
    }

    /// Consumes and returns a few bytes, one at a time until they are enough.
    fn consume_until(&mut self, is_enough: impl Fn(&[u8]) -> bool) -> Result<Vec<u8>> {
        let mut bytes = Vec::with_capacity(32);
        while !is_enough(&bytes) {
            self.consume(|available| {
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

    /// Reads the header of the next entry.
    pub(super) fn entry_header(&mut self) -> Result<EntryHeader> {
        let hash = self.hash;
        let parsed_in_place = self.consume(|available| {
            if available.len() < ENTRY_HEADER_BOUND {
                return Ok(None);
            }
            EntryHeader::take(hash, available).map(Some)
        })?;
        if let Some(header) = parsed_in_place {
            return Ok(header);
        }

        // The header may be split between two reads.
        let bytes = self.consume_until(|bytes| {
            bytes.len() >= ENTRY_HEADER_BOUND || EntryHeader::is_complete(hash, bytes)
        })?;
        EntryHeader::take(hash, &mut &bytes[..])
    }

    /// Inflates until `out` is full or the zlib stream ends. Returns how many bytes it wrote.
    pub(super) fn inflate(&mut self, inflater: &mut Inflater, out: &mut [u8]) -> Result<usize> {
        let mut written = 0;
        while !inflater.is_finished() && written < out.len() {
            written += self.consume(|available| inflater.step(available, &mut out[written..]))?;
        }
        Ok(written)
    }

    /// As [`inflate`](Self::inflate), for a whole stream that is expected to fit in `out`. This is
    /// faster if all of the stream has arrived already.
    pub(super) fn inflate_whole(
        &mut self,
        inflater: &mut Inflater,
        out: &mut [u8],
    ) -> Result<usize> {
        if let Some(written) = self.consume(|available| Ok(inflater.at_once(available, out)))? {
            return Ok(written);
        }
        inflater.restart();
        self.inflate(inflater, out)
    }

    /// Ends the current entry, and returns its CRC for the pack index.
    pub(super) fn finish_entry(&mut self) -> u32 {
        self.entries_read += 1;
        self.report_progress();

        self.crc.update(&self.unwritten[self.crc_position..]);
        self.crc_position = self.unwritten.len();
        let crc = self.crc.clone().finalize();
        self.crc.reset();
        crc
    }

    /// Reads and checks the pack's checksum.
    pub(super) fn finish(mut self) -> Result<SpooledPack> {
        let mut checksum = self.checksum.clone();
        checksum.update(&self.unwritten);
        let checksum = checksum.finish();

        let len = self.hash.len();
        let trailer = self.consume_until(|bytes| bytes.len() == len)?;
        if trailer != checksum.as_bytes() {
            return Err(refuse("pack is corrupted (checksum mismatch)"));
        }
        self.write_out()?;
        Ok(SpooledPack {
            file: self.file,
            path: self.path,
            checksum,
        })
    }
}

impl SpooledPack {
    /// Replaces `out` with a range of the pack. Unlike a mapping, this leaves none of the pack in
    /// the resident memory of the process.
    pub(super) fn read(&self, extent: Range<u64>, out: &mut Vec<u8>) -> Result<()> {
        out.resize((extent.end - extent.start) as usize, 0);
        self.file.read_exact_at(out, extent.start).at(&self.path)
    }

    /// The whole pack. The result may be a mapping, so it must be dropped before the file changes.
    pub(super) fn map(&self) -> Result<Contents> {
        let mut file = &self.file;
        file.rewind().at(&self.path)?;
        let metadata = file.metadata().at(&self.path)?;
        Contents::of(file, &metadata, &self.path)
    }
}
