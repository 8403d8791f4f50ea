//! Loose objects: one zlib stream per file, holding a header and the content.

use std::path::{Path, PathBuf};

use bstr::ByteSlice;

use super::zlib::Inflater;
use crate::error::{Error, Result};
use crate::hash::ObjectId;
use crate::mapped::Contents;
use crate::object::{Header, Kind};
use crate::{file, text};

/// `commit`, a space, twenty digits and a NUL fit.
const MAX_HEADER: usize = 32;

pub(crate) fn path(objects: &Path, id: &ObjectId) -> PathBuf {
    let hex = id.hex();
    let (folder, name) = hex.as_ref().split_at(2);
    [objects, text::as_path(folder), text::as_path(name)].iter().collect()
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
        let Some((file, metadata)) = file::open(path)? else { return Ok(None) };
        Contents::of(&file, &metadata, path).map(Self).map(Some)
    }

    pub(crate) fn begin(&self, inflater: &mut Inflater) -> Result<Opened<'_>> {
        let mut rest = &self.0[..];
        let mut first = [0; MAX_HEADER];
        inflater.restart();
        let made = inflater.fill(&mut rest, &mut first)?;
        let (header, start) = parse_header(&first[..made]).ok_or_else(|| Error::corrupt("bad object header"))?;
        Ok(Opened { header, start: start.to_vec(), rest })
    }
}

fn parse_header(bytes: &[u8]) -> Option<(Header, &[u8])> {
    let (header, content) = bytes.split_once_str(b"\0")?;
    let (kind, size) = header.split_once_str(" ")?;
    let header = Header { kind: Kind::from_name(kind)?, size: text::parse_decimal(size)? };
    (content.len() as u64 <= header.size).then_some((header, content))
}
