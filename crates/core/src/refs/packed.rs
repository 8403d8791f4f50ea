//! The `packed-refs` file.

use std::fs::{File, Metadata};
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use bstr::ByteSlice;
use memchr::{memchr, memrchr};

use super::merge::Cursor;
use super::{Peel, Value};
use crate::error::{Error, Result};
use crate::hash::{HashKind, ObjectId};
use crate::mapped::Contents;
use crate::text::Escaped;

pub(super) struct PackedRefs {
    content: Contents,
    records_start: usize,
    hash: HashKind,
    /// The refs for which a missing `^` line claims "not a tag" start with this.
    peeled_under: Option<&'static [u8]>,
    identity: Identity,
}

type Identity = (u64, u64, i64, i64);

fn identity(metadata: &Metadata) -> Identity {
    (
        metadata.ino(),
        metadata.len(),
        metadata.ctime(),
        metadata.ctime_nsec(),
    )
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
        let has = |wanted: &str| {
            header
                .split(u8::is_ascii_whitespace)
                .any(|word| word == wanted.as_bytes())
        };
        let peeled_under: Option<&[u8]> = if has("fully-peeled") {
            Some(b"")
        } else {
            has("peeled").then_some(b"refs/tags/")
        };
        let header_len = header.len();
        // Files from other tools and from git before 2.15 do not promise an order.
        let (content, records_start) = if has("sorted") {
            (file, header_len)
        } else {
            (Contents::Read(sorted(&file[header_len..], hash)?), 0)
        };
        Ok(Self {
            content,
            records_start,
            hash,
            peeled_under,
            identity: identity(metadata),
        })
    }

    pub(super) fn is_still(&self, metadata: &Metadata) -> bool {
        self.identity == identity(metadata)
    }

    /// The content of a file without the refs `names`. `None` if it has none of them.
    pub(super) fn without(&self, mut names: Vec<&[u8]>) -> Result<Option<Vec<u8>>> {
        let traits = match self.peeled_under {
            Some(b"") => "peeled fully-peeled ",
            Some(_) => "peeled ",
            None => "",
        };
        let mut cursor = self.cursor();
        let mut cuts = Vec::new();
        names.sort_unstable();
        for name in names {
            let start = cursor.place_of(name)?;
            if cursor.find(name)?.is_some() {
                cuts.push(start..cursor.records.len() - cursor.rest.len());
            }
        }
        if cuts.is_empty() {
            return Ok(None);
        }
        let mut content = format!("# pack-refs with: {traits}sorted \n").into_bytes();
        let mut kept_from = 0;
        for cut in cuts {
            content.extend_from_slice(
                cursor
                    .records
                    .get(kept_from..cut.start)
                    .ok_or_else(|| Error::corrupt("packed-refs is out of order"))?,
            );
            kept_from = cut.end;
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
            value: Value::Deleted,
        }
    }
}

/// A ref's line and its optional `^` line.
struct Record<'a> {
    id: &'a [u8],
    name: &'a [u8],
    peeled: Option<&'a [u8]>,
    len: usize,
}

impl<'a> Record<'a> {
    #[inline]
    fn parse(text: &'a [u8], hash: HashKind) -> Result<Self> {
        Self::try_parse(text, hash.hex_len()).ok_or_else(|| unexpected(text))
    }

    #[inline]
    fn try_parse(text: &'a [u8], digits: usize) -> Option<Self> {
        let (id, rest) = text.split_at_checked(digits)?;
        let rest = rest.strip_prefix(b" ")?;
        let (name, rest) = rest.split_at(memchr(b'\n', rest)?);
        let len = digits + name.len() + 2;
        let Some(rest) = rest.strip_prefix(b"\n^") else {
            return Some(Self {
                id,
                name,
                peeled: None,
                len,
            });
        };
        (rest.get(digits) == Some(&b'\n')).then(|| Self {
            id,
            name,
            peeled: Some(&rest[..digits]),
            len: len + digits + 2,
        })
    }
}

fn sorted(mut text: &[u8], hash: HashKind) -> Result<Vec<u8>> {
    let mut records = Vec::new();
    while !text.is_empty() {
        let record = Record::parse(text, hash)?;
        records.push((record.name, &text[..record.len]));
        text = &text[record.len..];
    }
    records.sort();
    Ok(bstr::concat(records.into_iter().map(|(_, lines)| lines)))
}

pub(super) struct PackedCursor<'a> {
    refs: &'a PackedRefs,
    records: &'a [u8],
    rest: &'a [u8],
    name: Option<&'a [u8]>,
    value: Value,
}

impl PackedCursor<'_> {
    /// Where the first record starts whose name is not before `name`.
    fn place_of(&self, name: &[u8]) -> Result<usize> {
        let mut low = 0;
        let mut high = self.records.len();
        while low < high {
            let line_start = |within: usize| {
                memrchr(b'\n', &self.records[low..within]).map_or(low, |end| low + end + 1)
            };
            let mut start = line_start(low.midpoint(high));
            if self.records[start] == b'^' && start > low {
                start = line_start(start - 1);
            }
            let record = Record::parse(&self.records[start..], self.refs.hash)?;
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
        self.rest = &self.records[self.place_of(name)?..];
        self.advance()
    }

    fn advance(&mut self) -> Result<()> {
        self.name = None;
        if self.rest.is_empty() {
            return Ok(());
        }
        let record = Record::parse(self.rest, self.refs.hash)?;
        let id = |hex| ObjectId::from_hex(self.refs.hash, hex).ok_or_else(|| unexpected(self.rest));
        let peel = match (record.peeled, self.refs.peeled_under) {
            (Some(hex), _) => Peel::To(id(hex)?),
            (None, Some(prefix)) if prefix.is_empty() || record.name.starts_with(prefix) => {
                Peel::Omitted
            }
            (None, _) => Peel::Unknown,
        };
        self.value = Value::Id(id(record.id)?, peel);
        self.name = Some(record.name);
        self.rest = &self.rest[record.len..];
        Ok(())
    }

    fn record(&self) -> Option<(&[u8], &Value)> {
        Some((self.name?, &self.value))
    }
}
