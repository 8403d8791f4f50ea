//! The four object types, and the links from commits, trees and tags to other objects.
//!
//! Parsing is lenient, because old objects break today's rules and must still be served. The strict
//! checks are in the `fsck` module.

use bstr::ByteSlice;

use crate::error::{Error, Result};
use crate::hash::{Checksum, HashKind, IdHasher, ObjectId};
use crate::text;

/// The bits of a tree entry's mode that give its file type, and their values.
const MODE_TYPE_MASK: u32 = 0o170000;
const MODE_DIRECTORY: u32 = 0o040000;
const MODE_REGULAR_FILE: u32 = 0o100000;
const MODE_SYMLINK: u32 = 0o120000;

/// The type of an object. The discriminants are the type numbers of the pack format.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Kind {
    /// A tree with its parent commits, author and message.
    Commit = 1,
    /// A directory listing.
    Tree = 2,
    /// The content of a file, or the target of a symbolic link.
    Blob = 3,
    /// An annotated tag.
    Tag = 4,
}

impl Kind {
    /// Checks that the object `id`, whose real type is `found`, has this type. The error is a bare
    /// message, because only the caller knows whether the peer or the repository is at fault.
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

    /// Every type, in the order of the type numbers.
    pub(crate) const ALL: [Self; 4] = [Self::Commit, Self::Tree, Self::Blob, Self::Tag];

    pub(crate) fn from_name(name: &[u8]) -> Option<Self> {
        Self::ALL
            .into_iter()
            .find(|kind| kind.name().as_bytes() == name)
    }

    /// The name of the type in an object's header, such as `commit`.
    pub fn name(self) -> &'static str {
        match self {
            Self::Commit => "commit",
            Self::Tree => "tree",
            Self::Blob => "blob",
            Self::Tag => "tag",
        }
    }
}

/// An object's type and its uncompressed size.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct ObjectHeader {
    pub(crate) kind: Kind,
    pub(crate) size: u64,
}

impl ObjectHeader {
    /// Formats the header as `TYPE SIZE\0`. This precedes the content both in a loose object and in
    /// the data that is hashed for the id.
    pub(crate) fn text(self) -> String {
        format!("{} {}\0", self.kind.name(), self.size)
    }

    /// Returns a hasher that has been fed the header. Feeding it the content gives the object's id.
    pub(crate) fn start_id(self, hash: HashKind) -> Checksum {
        let mut checksum = Checksum::new(hash);
        checksum.update(self.text().as_bytes());
        checksum
    }
}

impl ObjectId {
    /// The id of the tree that has no entries.
    pub fn empty_tree(hash: HashKind) -> Self {
        let header = ObjectHeader {
            kind: Kind::Tree,
            size: 0,
        };
        header.start_id(hash).finish()
    }
}

// This is not in `hash`, because that module lies below `Error`.
impl IdHasher {
    /// Returns the id, and resets the hasher for the next object. A collision attack is reported
    /// as a bad request from the peer that sent the object.
    pub(crate) fn finish(&mut self) -> Result<ObjectId> {
        self.try_finish()
            .map_err(|attack| Error::Request(attack.to_string()))
    }
}

/// The fields of a commit that a history walk needs.
pub(crate) struct CommitLinks {
    pub(crate) tree: ObjectId,
    pub(crate) parents: Vec<ObjectId>,
    /// The committer date in seconds since the epoch, or 0 if it cannot be parsed.
    pub(crate) time: u64,
}

impl CommitLinks {
    pub(crate) fn parse(hash: HashKind, data: &[u8]) -> Result<Self> {
        let (tree, mut rest) =
            id_line(hash, data, b"tree ").ok_or_else(|| Error::corrupt("bad tree pointer"))?;

        let mut parents = Vec::new();
        while rest.starts_with(b"parent ") {
            let (parent, after_line) =
                id_line(hash, rest, b"parent ").ok_or_else(|| Error::corrupt("bad parents"))?;
            parents.push(parent);
            rest = after_line;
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
    let email_end = line.rfind_byte(b'>')?;
    let date = line[email_end + 1..].trim_ascii_start();
    let seconds = date.split(|byte| !byte.is_ascii_digit()).next()?;
    text::parse_decimal(seconds)
}

/// Returns the object that a tag points to.
pub(crate) fn tag_target(hash: HashKind, data: &[u8]) -> Result<ObjectId> {
    id_line(hash, data, b"object ")
        .map(|(id, _)| id)
        .ok_or_else(|| Error::corrupt("bad tag target"))
}

/// Returns the object that a tag points to, and the type that the tag declares for it. Returns
/// `None` unless the tag starts with an `object`, a `type` and a `tag` line.
pub(crate) fn tag_link(hash: HashKind, data: &[u8]) -> Option<(ObjectId, Kind)> {
    let (id, rest) = id_line(hash, data, b"object ")?;
    let (kind, rest) = rest.strip_prefix(b"type ")?.split_once_str("\n")?;
    let kind = Kind::from_name(kind)?;

    let has_tag_line = rest.starts_with(b"tag ") && rest.contains(&b'\n');
    if !has_tag_line {
        return None;
    }
    Some((id, kind))
}

/// Lists the objects that an object refers to, leaving out the commits of submodules.
pub(crate) fn links(hash: HashKind, kind: Kind, data: &[u8]) -> Result<Vec<ObjectId>> {
    match kind {
        Kind::Commit => {
            let commit = CommitLinks::parse(hash, data)?;
            let mut ids = commit.parents;
            ids.push(commit.tree);
            Ok(ids)
        }
        Kind::Tree => {
            let mut ids = Vec::new();
            for entry in tree_entries(hash, data) {
                let entry = entry?;
                if entry.kind.is_some() {
                    ids.push(entry.id());
                }
            }
            Ok(ids)
        }
        Kind::Tag => Ok(vec![tag_target(hash, data)?]),
        Kind::Blob => Ok(Vec::new()),
    }
}

/// Parses a line of `field` and a hex id at the start of `data`. Returns the id and the lines after
/// it.
fn id_line<'a>(hash: HashKind, data: &'a [u8], field: &[u8]) -> Option<(ObjectId, &'a [u8])> {
    let (id, rest) = ObjectId::from_hex_prefix(hash, data.strip_prefix(field)?)?;
    Some((id, rest.strip_prefix(b"\n")?))
}

/// One entry of a tree. It is stored as an octal mode, a space, the name, a NUL and a binary id.
pub(crate) struct TreeEntry<'a> {
    /// The type of the object, or `None` for a submodule, whose commit is in another repository.
    pub(crate) kind: Option<Kind>,
    pub(crate) mode: u32,
    pub(crate) name: &'a [u8],
    id: &'a [u8],
    /// The number of bytes that the entry takes in the tree.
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
        if digits == 0 {
            return None;
        }

        let rest = data[digits..].strip_prefix(b" ")?;
        let name_len = memchr::memchr(0, rest).filter(|&len| len > 0)?;
        let id = rest.get(name_len + 1..name_len + 1 + hash.len())?;

        let kind = match mode & MODE_TYPE_MASK {
            MODE_DIRECTORY => Some(Kind::Tree),
            MODE_REGULAR_FILE | MODE_SYMLINK => Some(Kind::Blob),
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

/// Iterates over the entries of a tree. A malformed entry yields an error and ends the iteration.
pub(crate) fn tree_entries(
    hash: HashKind,
    mut data: &[u8],
) -> impl Iterator<Item = Result<TreeEntry<'_>>> {
    std::iter::from_fn(move || {
        if data.is_empty() {
            return None;
        }
        let entry = TreeEntry::parse(hash, data);
        data = match &entry {
            Ok(entry) => &data[entry.len..],
            Err(_) => &[],
        };
        Some(entry)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    const HASH: HashKind = HashKind::Sha1;

    fn id(byte: u8) -> ObjectId {
        ObjectId::from_bytes(&[byte; 20])
    }

    fn tree_entry(mode_and_name: &str, id: ObjectId) -> Vec<u8> {
        [mode_and_name.as_bytes(), b"\0", id.as_bytes()].concat()
    }

    #[test]
    fn a_commit_gives_its_tree_parents_and_committer_date() {
        let start = format!("tree {}\nparent {}\nparent {}\n", id(1), id(2), id(3));
        for (rest, time) in [
            ("author A <a> 5 +0000\ncommitter C <c> 7 +0000\n\nhi\n", 7),
            ("committer C <c>> 7 +0000\n", 7),
            ("committer C <c> soon\n", 0),
            ("\ncommitter In The Message <c> 7 +0000\n", 0),
        ] {
            let commit = CommitLinks::parse(HASH, format!("{start}{rest}").as_bytes()).unwrap();
            assert_eq!(commit.tree, id(1));
            assert_eq!(commit.parents, [id(2), id(3)]);
            assert_eq!(commit.time, time, "{rest}");
        }
    }

    #[test]
    fn a_tag_needs_its_first_three_lines() {
        for (rest, expected) in [
            ("type blob\ntag v1\n", Some((id(1), Kind::Blob))),
            ("type blob\ntag v1", None),
            ("type blob\n\n", None),
            ("type note\ntag v1\n", None),
        ] {
            let tag = format!("object {}\n{rest}", id(1));
            assert_eq!(tag_link(HASH, tag.as_bytes()), expected, "{rest}");
        }
    }

    #[test]
    fn a_tree_links_to_everything_but_submodules() {
        let tree = [
            tree_entry("40000 directory", id(1)),
            tree_entry("100755 file", id(2)),
            tree_entry("120000 link", id(3)),
            tree_entry("160000 submodule", id(4)),
        ];
        let ids = links(HASH, Kind::Tree, &tree.concat()).unwrap();
        assert_eq!(ids, [id(1), id(2), id(3)]);
    }

    #[test]
    fn a_malformed_tree_entry_ends_the_iteration() {
        for bad in [" no-mode", "100644 ", "100648 not-octal", "100644"] {
            let tree = [tree_entry(bad, id(1)), tree_entry("100644 file", id(2))].concat();
            let outcomes: Vec<_> = tree_entries(HASH, &tree)
                .map(|entry| entry.is_ok())
                .collect();
            assert_eq!(outcomes, [false], "{bad}");
        }
    }
}
