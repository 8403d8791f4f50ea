//! Loose objects: one zlib stream per file, holding a header and the content.

use std::path::{Path, PathBuf};

use bstr::ByteSlice;
use zlib_rs::adler32::{adler32, adler32_combine};

use super::zlib::{Deflater, Inflater};
use crate::error::{Error, Result};
use crate::hash::{Checksum, ObjectId};
use crate::mapped::Contents;
use crate::object::{Header, Kind};
use crate::{file, text};

/// `commit`, a space, twenty digits and a NUL fit.
pub(crate) const MAX_HEADER: usize = 32;

pub(crate) fn path(objects: &Path, id: &ObjectId) -> PathBuf {
    let hex = id.hex();
    let (directory, name) = hex.as_ref().split_at(2);
    [objects, text::as_path(directory), text::as_path(name)]
        .iter()
        .collect()
}

pub(crate) struct LooseFile(Contents);

/// An object whose header has been inflated. The inflater holds the place in the rest.
pub(crate) struct Opened<'f> {
    pub(crate) header: Header,
    /// Content that came out along with the header.
    pub(crate) start: Vec<u8>,
    pub(crate) rest: &'f [u8],
}

impl LooseFile {
    pub(crate) fn open(path: &Path) -> Result<Option<Self>> {
        let Some((file, metadata)) = file::open(path)? else {
            return Ok(None);
        };
        Contents::of(&file, &metadata, path).map(Self).map(Some)
    }

    pub(crate) fn begin(&self, inflater: &mut Inflater) -> Result<Opened<'_>> {
        let mut rest = &self.0[..];
        let mut first = [0; MAX_HEADER];
        inflater.restart();
        let made = inflater.fill(&mut rest, &mut first)?;
        let (header, start) =
            parse_header(&first[..made]).ok_or_else(|| Error::corrupt("bad object header"))?;
        Ok(Opened {
            header,
            start: start.to_vec(),
            rest,
        })
    }

    /// Fails unless the file holds the object `id` and nothing more.
    pub(crate) fn verify(&self, id: &ObjectId) -> Result<()> {
        let mut inflater = Inflater::new();
        let opened = self.begin(&mut inflater)?;
        let mut checksum: Checksum = opened.header.start_id(id.kind());
        checksum.update(&opened.start);
        inflater.stream(
            opened.rest,
            opened.header.size - opened.start.len() as u64,
            &mut |piece| {
                checksum.update(piece);
                Ok(())
            },
        )?;
        if checksum.finish() != *id || inflater.used() != self.0.len() as u64 {
            return Err(Error::corrupt("it does not match its id"));
        }
        Ok(())
    }
}

pub(crate) fn parse_header(bytes: &[u8]) -> Option<(Header, &[u8])> {
    let (header, content) = bytes.split_once_str(b"\0")?;
    let (kind, size) = header.split_once_str(" ")?;
    let header = Header {
        kind: Kind::from_name(kind)?,
        size: text::parse_decimal(size)?,
    };
    (content.len() as u64 <= header.size).then_some((header, content))
}

/// The bytes of a loose object.
pub(crate) fn encode(deflater: &mut Deflater, kind: Kind, data: &[u8]) -> Vec<u8> {
    let mut file = Vec::new();
    deflater.restart();
    deflater.feed(
        Header {
            kind,
            size: data.len() as u64,
        }
        .text()
        .as_bytes(),
        false,
        &mut file,
    );
    deflater.feed(data, true, &mut file);
    file
}

/// Makes a loose object from a pack's zlib `stream` of its content without deflating again:
/// the header goes in front as a stored block. Returns the three parts of the file.
pub(crate) fn wrap(header: Header, stream: &[u8]) -> Option<(Vec<u8>, &[u8], [u8; 4])> {
    let (blocks, content_sum) = stream.get(2..)?.split_last_chunk()?;
    let text = header.text().into_bytes();
    let len = text.len() as u16;
    let start = [
        &[0x78, 0x01, 0][..],
        &len.to_le_bytes(),
        &(!len).to_le_bytes(),
        &text,
    ]
    .concat();
    let sum = adler32_combine(
        adler32(1, &text),
        u32::from_be_bytes(*content_sum),
        header.size,
    );
    Some((start, blocks, sum.to_be_bytes()))
}
