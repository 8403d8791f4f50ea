//! Object ids, and the two hash functions that a repository can use.
//!
//! This is the lowest layer of the crate. Errors carry object ids, so this module cannot use the
//! crate's error type.

mod hashers;

use std::cmp::Ordering;
use std::fmt;

pub(crate) use hashers::{Checksum, IdHasher};

/// The length in bytes of the longer hash, SHA-256.
const MAX_LEN: usize = 32;

/// The hash function of a repository, which git also calls its object format.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum HashKind {
    /// SHA-1, whose ids have 20 bytes.
    Sha1,
    /// SHA-256, whose ids have 32 bytes.
    Sha256,
}

impl HashKind {
    /// Parses `sha1` or `sha256`.
    pub fn from_name(name: &[u8]) -> Option<Self> {
        [Self::Sha1, Self::Sha256]
            .into_iter()
            .find(|kind| kind.name().as_bytes() == name)
    }

    /// The name used by the `object-format` capability and by `extensions.objectFormat`.
    pub fn name(self) -> &'static str {
        match self {
            Self::Sha1 => "sha1",
            Self::Sha256 => "sha256",
        }
    }

    /// The length of an id in bytes.
    pub(crate) fn len(self) -> usize {
        match self {
            Self::Sha1 => 20,
            Self::Sha256 => 32,
        }
    }

    /// The number of hex digits in an id.
    pub fn hex_len(self) -> usize {
        self.len() * 2
    }

    /// The number that identifies the function in the header of a multi-pack index, a reverse index
    /// or a commit-graph.
    pub(crate) fn format_number(self) -> u8 {
        match self {
            Self::Sha1 => 1,
            Self::Sha256 => 2,
        }
    }
}

/// The name of an object: the hash of its type, size and content. The checksum at the end of a pack
/// or an index has this type too.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct ObjectId {
    /// A SHA-1 is padded with zeros.
    bytes: [u8; MAX_LEN],
    kind: HashKind,
}

impl std::hash::Hash for ObjectId {
    /// Feeds the id as two 128-bit words, which is faster than feeding a slice. Every byte is used,
    /// because a peer can make up ids that share a prefix.
    #[inline]
    fn hash<H: std::hash::Hasher>(&self, state: &mut H) {
        for half in self.bytes.as_chunks().0 {
            state.write_u128(u128::from_ne_bytes(*half));
        }
    }
}

impl Ord for ObjectId {
    /// Compares byte by byte. The first eight bytes nearly always decide, so they are compared
    /// first, as one number.
    #[inline]
    fn cmp(&self, other: &Self) -> Ordering {
        let first_word = |id: &Self| u64::from_be_bytes(id.bytes.as_chunks().0[0]);
        first_word(self)
            .cmp(&first_word(other))
            .then_with(|| (&self.bytes, self.kind).cmp(&(&other.bytes, other.kind)))
    }
}

impl PartialOrd for ObjectId {
    #[inline]
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl ObjectId {
    /// The all-zero id, which the protocol uses for a ref that does not exist.
    pub fn zero(kind: HashKind) -> Self {
        Self {
            bytes: [0; MAX_LEN],
            kind,
        }
    }

    /// Makes an id from its binary form. Panics unless `bytes` has the length of one of the two
    /// hashes.
    #[inline]
    pub(crate) fn from_bytes(bytes: &[u8]) -> Self {
        let mut id = Self::zero(HashKind::Sha1);
        if bytes.len() == 20 {
            id.bytes[..20].copy_from_slice(bytes);
        } else {
            id.kind = HashKind::Sha256;
            id.bytes.copy_from_slice(bytes);
        }
        id
    }

    /// Parses hex digits of either case. Returns `None` unless `hex` is exactly one id.
    #[inline]
    pub fn from_hex(kind: HashKind, hex: &[u8]) -> Option<Self> {
        // This also rules out a `0x` prefix, which `const_hex` would skip.
        if hex.len() != kind.hex_len() {
            return None;
        }

        let mut id = Self::zero(kind);
        const_hex::decode_to_slice(hex, &mut id.bytes[..kind.len()]).ok()?;
        Some(id)
    }

    /// Like [`from_hex`](Self::from_hex), but infers the hash function from the length.
    pub fn from_any_hex(hex: &[u8]) -> Option<Self> {
        Self::from_hex(HashKind::Sha1, hex).or_else(|| Self::from_hex(HashKind::Sha256, hex))
    }

    /// Parses the id at the start of `text`, and returns it with the rest of `text`.
    #[inline]
    pub fn from_hex_prefix(kind: HashKind, text: &[u8]) -> Option<(Self, &[u8])> {
        let (hex, rest) = text.split_at_checked(kind.hex_len())?;
        Some((Self::from_hex(kind, hex)?, rest))
    }

    #[inline]
    pub(crate) fn as_bytes(&self) -> &[u8] {
        &self.bytes[..self.kind.len()]
    }

    /// The hash function that this id belongs to.
    pub fn kind(&self) -> HashKind {
        self.kind
    }

    /// Whether this is the [all-zero id](Self::zero).
    pub fn is_zero(&self) -> bool {
        self.bytes == [0; MAX_LEN]
    }

    /// The id in lower-case hex, without allocating.
    #[inline]
    pub fn hex(&self) -> impl AsRef<[u8]> + use<> {
        let mut digits = const_hex::Buffer::<MAX_LEN>::new();
        digits.format(&self.bytes);
        HexId {
            digits,
            len: self.kind.hex_len(),
        }
    }
}

struct HexId {
    digits: const_hex::Buffer<MAX_LEN>,
    len: usize,
}

impl AsRef<[u8]> for HexId {
    fn as_ref(&self) -> &[u8] {
        &self.digits.as_str().as_bytes()[..self.len]
    }
}

impl fmt::Display for ObjectId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&String::from_utf8_lossy(self.hex().as_ref()))
    }
}

impl fmt::Debug for ObjectId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn hex_is_read_in_either_case_and_written_in_lower_case() {
        let id = ObjectId::from_hex(HashKind::Sha1, "AB".repeat(20).as_bytes()).unwrap();
        assert_eq!(id.to_string(), "ab".repeat(20));
    }

    #[test]
    fn only_exactly_one_id_is_hex() {
        let digits = "a".repeat(38);
        for text in [
            format!("0x{digits}"),
            format!("0x{digits}aa"),
            format!("{digits}a"),
            format!("{digits}ag"),
        ] {
            assert_eq!(
                ObjectId::from_hex(HashKind::Sha1, text.as_bytes()),
                None,
                "{text}"
            );
        }
    }
}
