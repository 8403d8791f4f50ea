//! Reading the `packed-refs` file, and making a copy without some of its refs.
//!
//! Each ref is a line `ID NAME`, which a line `^ID` with its peeled value may follow. The records are
//! sorted by name, so a lookup is a binary search and parses only the lines that it touches.

use std::fs::{File, Metadata};
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use bstr::ByteSlice;
use memchr::{memchr, memrchr};

use super::merge::Cursor;
use super::{Peel, RefValue};
use crate::error::{Error, Result};
use crate::hash::{HashKind, ObjectId};
use crate::mapped::Contents;
use crate::text::Escaped;

/// One version of the file, with its records in order.
pub(super) struct PackedRefs {
    content: Contents,
    /// The length of the header line in `content`.
    records_start: usize,
    hash: HashKind,
    /// The header claims that every tag whose name starts with this prefix has a `^` line.
    peeled_under: Option<&'static [u8]>,
    version: FileVersion,
}

/// The metadata that tells one version of a file from the next.
#[derive(PartialEq, Eq)]
struct FileVersion {
    inode: u64,
    len: u64,
    ctime: i64,
    ctime_nsec: i64,
}

impl FileVersion {
    fn of(metadata: &Metadata) -> Self {
        Self {
            inode: metadata.ino(),
            len: metadata.len(),
            ctime: metadata.ctime(),
            ctime_nsec: metadata.ctime_nsec(),
        }
    }
}

fn unexpected(text: &[u8]) -> Error {
    Error::corrupt(format!(
        "unexpected line in packed-refs: {}",
        Escaped(text.lines().next().unwrap_or_default())
    ))
}

impl PackedRefs {
    pub(super) fn open(
        file: &File,
        metadata: &Metadata,
        path: &Path,
        hash: HashKind,
    ) -> Result<Self> {
        let file = Contents::of(file, metadata, path)?;
        if file.last().is_some_and(|&last| last != b'\n') {
            return Err(Error::corrupt("unterminated line in packed-refs"));
        }

        let header = file
            .lines_with_terminator()
            .next()
            .filter(|line| line.starts_with(b"# pack-refs with:"))
            .unwrap_or_default();
        let has_trait = |wanted: &str| {
            header
                .split(u8::is_ascii_whitespace)
                .any(|word| word == wanted.as_bytes())
        };
        let peeled_under: Option<&[u8]> = if has_trait("fully-peeled") {
            Some(b"")
        } else if has_trait("peeled") {
            Some(b"refs/tags/")
        } else {
            None
        };

        let header_len = header.len();
        // Files from other tools and from git before 2.15 do not promise an order.
        let (content, records_start) = if has_trait("sorted") {
            (file, header_len)
        } else {
            (Contents::Read(sorted(&file[header_len..], hash)?), 0)
        };
        Ok(Self {
            content,
            records_start,
            hash,
            peeled_under,
            version: FileVersion::of(metadata),
        })
    }

    /// Whether `metadata` describes the version of the file that was opened.
    pub(super) fn is_same_file(&self, metadata: &Metadata) -> bool {
        self.version == FileVersion::of(metadata)
    }

    /// The content of this file without the refs `names`, or `None` if it has none of them.
    pub(super) fn without(&self, mut names: Vec<&[u8]>) -> Result<Option<Vec<u8>>> {
        let mut cursor = self.cursor();
        let mut removed = Vec::new();
        names.sort_unstable();
        for name in names {
            let start = cursor.offset_of(name)?;
            if cursor.find(name)?.is_some() {
                let end = cursor.records.len() - cursor.rest.len();
                removed.push(start..end);
            }
        }
        if removed.is_empty() {
            return Ok(None);
        }

        let traits = match self.peeled_under {
            Some(b"") => "peeled fully-peeled ",
            Some(_) => "peeled ",
            None => "",
        };
        let mut content = format!("# pack-refs with: {traits}sorted \n").into_bytes();
        let mut kept_from = 0;
        for range in removed {
            let Some(kept) = cursor.records.get(kept_from..range.start) else {
                return Err(Error::corrupt("packed-refs is out of order"));
            };
            content.extend_from_slice(kept);
            kept_from = range.end;
        }
        content.extend_from_slice(&cursor.records[kept_from..]);
        Ok(Some(content))
    }

    pub(super) fn cursor(&self) -> PackedCursor<'_> {
        let records = &self.content[self.records_start..];
        PackedCursor {
            refs: self,
            records,
            rest: &[],
            name: None,
            value: RefValue::Deleted,
        }
    }
}

/// A ref's line and its optional `^` line.
struct PackedRecord<'a> {
    id: &'a [u8],
    name: &'a [u8],
    peeled: Option<&'a [u8]>,
    /// The length of the lines, with their line feeds.
    len: usize,
}

impl<'a> PackedRecord<'a> {
    #[inline]
    fn parse(text: &'a [u8], hash: HashKind) -> Result<Self> {
        Self::try_parse(text, hash.hex_len()).ok_or_else(|| unexpected(text))
    }

    #[inline]
    fn try_parse(text: &'a [u8], digits: usize) -> Option<Self> {
        let (id, rest) = text.split_at_checked(digits)?;
        let rest = rest.strip_prefix(b" ")?;
        let (name, rest) = rest.split_at(memchr(b'\n', rest)?);
        let len = digits + " ".len() + name.len() + "\n".len();

        let Some(rest) = rest.strip_prefix(b"\n^") else {
            return Some(Self {
                id,
                name,
                peeled: None,
                len,
            });
        };
        if rest.get(digits) != Some(&b'\n') {
            return None;
        }
        Some(Self {
            id,
            name,
            peeled: Some(&rest[..digits]),
            len: len + "^".len() + digits + "\n".len(),
        })
    }
}

/// The records of `text`, sorted by name.
fn sorted(mut text: &[u8], hash: HashKind) -> Result<Vec<u8>> {
    let mut records = Vec::new();
    while !text.is_empty() {
        let record = PackedRecord::parse(text, hash)?;
        records.push((record.name, &text[..record.len]));
        text = &text[record.len..];
    }
    records.sort();
    Ok(bstr::concat(records.into_iter().map(|(_, lines)| lines)))
}

pub(super) struct PackedCursor<'a> {
    refs: &'a PackedRefs,
    records: &'a [u8],
    /// The records after the current one.
    rest: &'a [u8],
    name: Option<&'a [u8]>,
    value: RefValue,
}

impl PackedCursor<'_> {
    /// The offset of the first record whose name is not before `name`.
    fn offset_of(&self, name: &[u8]) -> Result<usize> {
        let mut low = 0;
        let mut high = self.records.len();
        while low < high {
            let line_start = |within: usize| {
                memrchr(b'\n', &self.records[low..within]).map_or(low, |end| low + end + 1)
            };
            let mut start = line_start(low.midpoint(high));
            // A peeled line belongs to the record that starts on the line before it.
            if self.records[start] == b'^' && start > low {
                start = line_start(start - 1);
            }
            let record = PackedRecord::parse(&self.records[start..], self.refs.hash)?;
            if record.name < name {
                low = start + record.len;
            } else {
                high = start;
            }
        }
        Ok(low)
    }
}

impl Cursor for PackedCursor<'_> {
    fn seek(&mut self, name: &[u8]) -> Result<()> {
        self.rest = &self.records[self.offset_of(name)?..];
        self.advance()
    }

    fn advance(&mut self) -> Result<()> {
        self.name = None;
        if self.rest.is_empty() {
            return Ok(());
        }

        let record = PackedRecord::parse(self.rest, self.refs.hash)?;
        let id = |hex| ObjectId::from_hex(self.refs.hash, hex).ok_or_else(|| unexpected(self.rest));
        let peel = match (record.peeled, self.refs.peeled_under) {
            (Some(hex), _) => Peel::To(id(hex)?),
            (None, Some(prefix)) if prefix.is_empty() || record.name.starts_with(prefix) => {
                Peel::Omitted
            }
            (None, _) => Peel::Unknown,
        };

        self.value = RefValue::Id(id(record.id)?, peel);
        self.name = Some(record.name);
        self.rest = &self.rest[record.len..];
        Ok(())
    }

    fn record(&self) -> Option<(&[u8], &RefValue)> {
        Some((self.name?, &self.value))
    }
}
