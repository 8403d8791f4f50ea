//! Object ids and the two hash functions.

mod hashers;

use std::cmp::Ordering;
use std::fmt;

pub(crate) use hashers::{Checksum, IdHasher};

const MAX_LEN: usize = 32;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum HashKind {
    Sha1,
    Sha256,
}

impl HashKind {
    pub fn from_name(name: &[u8]) -> Option<Self> {
        [Self::Sha1, Self::Sha256]
            .into_iter()
            .find(|kind| kind.name().as_bytes() == name)
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Sha1 => "sha1",
            Self::Sha256 => "sha256",
        }
    }

    pub(crate) fn len(self) -> usize {
        match self {
            Self::Sha1 => 20,
            Self::Sha256 => 32,
        }
    }

    pub fn hex_len(self) -> usize {
        self.len() * 2
    }

    /// How multi-pack indexes and commit-graphs name the function.
    pub(crate) fn format_number(self) -> u8 {
        match self {
            Self::Sha1 => 1,
            Self::Sha256 => 2,
        }
    }

    /// Whether `file` ends with the checksum of everything before it.
    pub(crate) fn trailer_matches(self, file: &[u8]) -> bool {
        let Some(body_len) = file.len().checked_sub(self.len()) else {
            return false;
        };
        let mut checksum = Checksum::new(self);
        checksum.update(&file[..body_len]);
        checksum.finish().as_bytes() == &file[body_len..]
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub struct ObjectId {
    bytes: [u8; MAX_LEN],
    kind: HashKind,
}

impl std::hash::Hash for ObjectId {
    /// Words hash faster than a slice. Every byte counts, as a peer can make up ids that share a prefix.
    #[inline]
    fn hash<H: std::hash::Hasher>(&self, state: &mut H) {
        for half in self.bytes.as_chunks().0 {
            state.write_u128(u128::from_ne_bytes(*half));
        }
    }
}

impl Ord for ObjectId {
    /// Byte order. The first word nearly always decides, and is far quicker to compare.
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
    pub fn zero(kind: HashKind) -> Self {
        Self {
            bytes: [0; MAX_LEN],
            kind,
        }
    }

    /// `bytes` must be as long as one of the two hashes.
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

    /// Takes exactly one id, in either letter case.
    #[inline]
    pub fn from_hex(kind: HashKind, hex: &[u8]) -> Option<Self> {
        // The library would skip a `0x` prefix, which the length check rules out.
        if hex.len() != kind.hex_len() {
            return None;
        }
        let mut id = Self::zero(kind);
        const_hex::decode_to_slice(hex, &mut id.bytes[..kind.len()]).ok()?;
        Some(id)
    }

    /// As [`from_hex`](Self::from_hex), with the hash that the length implies.
    pub fn from_any_hex(hex: &[u8]) -> Option<Self> {
        Self::from_hex(HashKind::Sha1, hex).or_else(|| Self::from_hex(HashKind::Sha256, hex))
    }

    /// Takes an id from the start of `text`, and returns the rest too.
    #[inline]
    pub fn from_hex_prefix(kind: HashKind, text: &[u8]) -> Option<(Self, &[u8])> {
        let (hex, rest) = text.split_at_checked(kind.hex_len())?;
        Some((Self::from_hex(kind, hex)?, rest))
    }

    #[inline]
    pub(crate) fn as_bytes(&self) -> &[u8] {
        &self.bytes[..self.kind.len()]
    }

    pub fn kind(&self) -> HashKind {
        self.kind
    }

    pub fn is_zero(&self) -> bool {
        self.bytes == [0; MAX_LEN]
    }

    /// The id in lower-case hex, without allocating.
    #[inline]
    pub fn hex(&self) -> impl AsRef<[u8]> + use<> {
        let mut digits = const_hex::Buffer::<MAX_LEN>::new();
        digits.format(&self.bytes);
        Hex {
            digits,
            len: self.kind.hex_len(),
        }
    }
}

struct Hex {
    digits: const_hex::Buffer<MAX_LEN>,
    len: usize,
}

impl AsRef<[u8]> for Hex {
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
