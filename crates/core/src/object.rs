//! The four kinds of object, and the links inside commits, trees and tags.
//!
//! Parsing is lenient: old objects break today's rules and must still be served.

use bstr::ByteSlice;

use crate::error::{Error, Result};
use crate::hash::{Checksum, HashKind, ObjectId};
use crate::text;

/// The numbers are those of the pack format.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Kind {
    Commit = 1,
    Tree = 2,
    Blob = 3,
    Tag = 4,
}

impl Kind {
    /// Whether an object is of this kind, as a link to it says. The caller knows whose fault it is if not.
    pub(crate) fn check(self, id: &ObjectId, found: Self) -> Result<(), String> {
        if found == self {
            Ok(())
        } else {
            Err(format!(
                "object {id} is a {}, not a {}",
                found.name(),
                self.name()
            ))
        }
    }

    pub(crate) const ALL: [Self; 4] = [Self::Commit, Self::Tree, Self::Blob, Self::Tag];

    pub(crate) fn from_name(name: &[u8]) -> Option<Self> {
        Self::ALL
            .into_iter()
            .find(|kind| kind.name().as_bytes() == name)
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Commit => "commit",
            Self::Tree => "tree",
            Self::Blob => "blob",
            Self::Tag => "tag",
        }
    }
}

/// An object's kind and its size when inflated.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Header {
    pub(crate) kind: Kind,
    pub(crate) size: u64,
}

impl Header {
    /// As it stands in front of the content, in a loose object and under the hash.
    pub(crate) fn text(self) -> String {
        format!("{} {}\0", self.kind.name(), self.size)
    }

    /// A hash that the object's content completes into its id.
    pub(crate) fn start_id(self, hash: HashKind) -> Checksum {
        let mut checksum = Checksum::new(hash);
        checksum.update(self.text().as_bytes());
        checksum
    }
}

impl ObjectId {
    pub fn empty_tree(hash: HashKind) -> Self {
        Header {
            kind: Kind::Tree,
            size: 0,
        }
        .start_id(hash)
        .finish()
    }
}

/// What a walk needs from a commit.
pub(crate) struct CommitLinks {
    pub(crate) tree: ObjectId,
    pub(crate) parents: Vec<ObjectId>,
    /// The committer's date, or 0 where it cannot be read.
    pub(crate) time: u64,
}

impl CommitLinks {
    pub(crate) fn parse(hash: HashKind, data: &[u8]) -> Result<Self> {
        let (tree, mut rest) =
            id_line(hash, data, b"tree ").ok_or_else(|| Error::corrupt("bad tree pointer"))?;
        let mut parents = Vec::new();
        while rest.starts_with(b"parent ") {
            let parent;
            (parent, rest) =
                id_line(hash, rest, b"parent ").ok_or_else(|| Error::corrupt("bad parents"))?;
            parents.push(parent);
        }
        Ok(Self {
            tree,
            parents,
            time: committer_time(rest).unwrap_or(0),
        })
    }
}

fn committer_time(headers: &[u8]) -> Option<u64> {
    let line = headers
        .lines()
        .take_while(|line| !line.is_empty())
        .find(|line| line.starts_with(b"committer "))?;
    let date = line[line.rfind_byte(b'>')? + 1..].trim_ascii_start();
    text::parse_decimal(date.split(|byte| !byte.is_ascii_digit()).next()?)
}

pub(crate) fn tag_target(hash: HashKind, data: &[u8]) -> Result<ObjectId> {
    id_line(hash, data, b"object ")
        .map(|(id, _)| id)
        .ok_or_else(|| Error::corrupt("bad tag target"))
}

/// The target of a tag, with the kind that the tag says it has.
pub(crate) fn tag_link(hash: HashKind, data: &[u8]) -> Option<(ObjectId, Kind)> {
    let (id, rest) = id_line(hash, data, b"object ")?;
    let (kind, rest) = rest.strip_prefix(b"type ")?.split_once_str("\n")?;
    Some((id, Kind::from_name(kind)?))
        .filter(|_| rest.starts_with(b"tag ") && rest.contains(&b'\n'))
}

/// What an object refers to, submodules aside.
pub(crate) fn links(hash: HashKind, kind: Kind, data: &[u8]) -> Result<Vec<ObjectId>> {
    match kind {
        Kind::Commit => CommitLinks::parse(hash, data)
            .map(|commit| [commit.parents, vec![commit.tree]].concat()),
        Kind::Tree => tree_entries(hash, data)
            .filter_map(|entry| {
                entry
                    .map(|entry| entry.kind.map(|_| entry.id()))
                    .transpose()
            })
            .collect(),
        Kind::Tag => tag_target(hash, data).map(|id| vec![id]),
        Kind::Blob => Ok(Vec::new()),
    }
}

fn id_line<'a>(hash: HashKind, data: &'a [u8], field: &[u8]) -> Option<(ObjectId, &'a [u8])> {
    let (id, rest) = ObjectId::from_hex_prefix(hash, data.strip_prefix(field)?)?;
    Some((id, rest.strip_prefix(b"\n")?))
}

pub(crate) struct TreeEntry<'a> {
    /// `None` for a submodule, whose commit lives in another repository.
    pub(crate) kind: Option<Kind>,
    pub(crate) mode: u32,
    pub(crate) name: &'a [u8],
    id: &'a [u8],
    /// How many bytes of the tree it takes.
    pub(crate) len: usize,
}

impl<'a> TreeEntry<'a> {
    /// Reads the entry at the start of `data`.
    #[inline]
    pub(crate) fn parse(hash: HashKind, data: &'a [u8]) -> Result<Self> {
        Self::try_parse(hash, data).ok_or_else(|| Error::corrupt("malformed tree entry"))
    }

    #[inline]
    fn try_parse(hash: HashKind, data: &'a [u8]) -> Option<Self> {
        let mut mode = 0u32;
        let mut digits = 0;
        while let digit @ b'0'..=b'7' = *data.get(digits)? {
            mode = mode << 3 | u32::from(digit - b'0');
            digits += 1;
        }
        let rest = data[digits..].strip_prefix(b" ").filter(|_| digits > 0)?;
        let name_len = memchr::memchr(0, rest).filter(|&len| len > 0)?;
        let id = rest.get(name_len + 1..name_len + 1 + hash.len())?;
        let kind = match mode & 0o170000 {
            0o040000 => Some(Kind::Tree),
            0o100000 | 0o120000 => Some(Kind::Blob),
            _ => None,
        };
        Some(Self {
            kind,
            mode,
            name: &rest[..name_len],
            id,
            len: digits + name_len + 2 + id.len(),
        })
    }

    #[inline]
    pub(crate) fn id(&self) -> ObjectId {
        ObjectId::from_bytes(self.id)
    }
}

/// The entries of a tree, ending after the first malformed one.
pub(crate) fn tree_entries(
    hash: HashKind,
    mut data: &[u8],
) -> impl Iterator<Item = Result<TreeEntry<'_>>> {
    std::iter::from_fn(move || {
        (!data.is_empty()).then(|| {
            let entry = TreeEntry::parse(hash, data);
            data = entry.as_ref().map_or(&[], |entry| &data[entry.len..]);
            entry
        })
    })
}
