//! Loose objects. Each file is one zlib stream that holds a header and the content.

use std::path::{Path, PathBuf};

use bstr::ByteSlice;
use zlib_rs::adler32::{adler32, adler32_combine};

use super::zlib::{Deflater, Inflater};
use crate::error::{Error, Result};
use crate::hash::ObjectId;
use crate::mapped::Contents;
use crate::object::{Kind, ObjectHeader};
use crate::{file, text};

/// Enough for the longest header: `commit`, a space, twenty digits and a NUL.
pub(crate) const MAX_HEADER: usize = 32;

/// The path of a loose object in the object directory `objects`.
pub(crate) fn path(objects: &Path, id: &ObjectId) -> PathBuf {
    let hex = id.hex();
    let (directory, name) = hex.as_ref().split_at(2);
    [objects, text::as_path(directory), text::as_path(name)]
        .iter()
        .collect()
}

/// The compressed bytes of a loose object.
pub(crate) struct LooseFile(Contents);

/// A loose object whose header has been inflated. The same inflater must be used for the rest.
pub(crate) struct OpenedLooseObject<'f> {
    pub(crate) header: ObjectHeader,
    /// The start of the content, which was inflated along with the header.
    pub(crate) start: Vec<u8>,
    /// The compressed bytes that the inflater has not consumed yet.
    pub(crate) rest: &'f [u8],
}

impl LooseFile {
    pub(crate) fn open(path: &Path) -> Result<Option<Self>> {
        let Some((file, metadata)) = file::open(path)? else {
            return Ok(None);
        };
        Contents::of(&file, &metadata, path).map(Self).map(Some)
    }

    /// Restarts `inflater`, and inflates the header.
    pub(crate) fn begin(&self, inflater: &mut Inflater) -> Result<OpenedLooseObject<'_>> {
        let mut rest = &self.0[..];
        let mut first = [0; MAX_HEADER];
        inflater.restart();
        let len = inflater.fill(&mut rest, &mut first)?;

        let (header, start) =
            parse_header(&first[..len]).ok_or_else(|| Error::corrupt("bad object header"))?;
        Ok(OpenedLooseObject {
            header,
            start: start.to_vec(),
            rest,
        })
    }

    /// Fails unless the file holds the object `id` and nothing more.
    pub(crate) fn verify(&self, id: &ObjectId) -> Result<()> {
        let mut inflater = Inflater::new();
        let opened = self.begin(&mut inflater)?;

        let mut checksum = opened.header.start_id(id.kind());
        checksum.update(&opened.start);
        let remaining = opened.header.size - opened.start.len() as u64;
        inflater.stream(opened.rest, remaining, &mut |piece| {
            checksum.update(piece);
            Ok(())
        })?;

        if checksum.finish() != *id || inflater.used() != self.0.len() as u64 {
            return Err(Error::corrupt("it does not match its id"));
        }
        Ok(())
    }
}

/// Splits the first inflated bytes into the header and the start of the content. Returns `None` if
/// the header is malformed, or if there is already more content than it declares.
pub(crate) fn parse_header(bytes: &[u8]) -> Option<(ObjectHeader, &[u8])> {
    let (header, content) = bytes.split_once_str(b"\0")?;
    let (kind, size) = header.split_once_str(" ")?;
    let header = ObjectHeader {
        kind: Kind::from_name(kind)?,
        size: text::parse_decimal(size)?,
    };
    if content.len() as u64 > header.size {
        return None;
    }
    Some((header, content))
}

/// Compresses an object into the bytes of a loose object file.
pub(crate) fn encode(deflater: &mut Deflater, kind: Kind, data: &[u8]) -> Vec<u8> {
    let header = ObjectHeader {
        kind,
        size: data.len() as u64,
    };

    let mut file = Vec::new();
    deflater.restart();
    deflater.feed(header.text().as_bytes(), false, &mut file);
    deflater.feed(data, true, &mut file);
    file
}

/// Turns the zlib `stream` of a pack entry into a loose object without compressing it again. The
/// object's header is put in front as an uncompressed deflate block.
///
/// Returns the three parts of the file: a new start, the blocks of `stream`, and the new Adler-32.
pub(crate) fn wrap(header: ObjectHeader, stream: &[u8]) -> Option<(Vec<u8>, &[u8], [u8; 4])> {
    const ZLIB_HEADER: [u8; 2] = [0x78, 0x01];
    /// Starts an uncompressed block that is not the last one.
    const STORED_BLOCK: u8 = 0;
    let (blocks, content_sum) = stream.get(ZLIB_HEADER.len()..)?.split_last_chunk()?;

    let text = header.text().into_bytes();
    let len = text.len() as u16;
    let start = [
        &ZLIB_HEADER[..],
        &[STORED_BLOCK],
        &len.to_le_bytes(),
        &(!len).to_le_bytes(),
        &text,
    ]
    .concat();

    let header_sum = adler32(1, &text);
    let sum = adler32_combine(header_sum, u32::from_be_bytes(*content_sum), header.size);
    Some((start, blocks, sum.to_be_bytes()))
}
