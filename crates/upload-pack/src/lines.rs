//! Parsing the lines of a fetch request that both protocol versions spell alike.
//!
//! Nothing here looks at the repository. `request` acts on what is parsed.

use bstr::ByteSlice;
use packwire_core::text::{self, Escaped, Quoted};
use packwire_core::{Error, HashKind, ObjectId, Result};

use crate::error::{ServeError, ServeResult};

/// Splits a line into its first word and the rest, if there is a space.
pub(crate) fn split_word(line: &[u8]) -> (&[u8], Option<&[u8]>) {
    match line.split_once_str(" ") {
        Some((word, rest)) => (word, Some(rest)),
        None => (line, None),
    }
}

pub(crate) fn parse_id(hash: HashKind, hex: &[u8]) -> ServeResult<ObjectId> {
    ObjectId::from_hex(hash, hex).ok_or_else(|| expected_object_id(hex))
}

pub(crate) fn expected_object_id(found: &[u8]) -> ServeError {
    ServeError::Refused(format!(
        "protocol error, expected to get object ID, not {}",
        Quoted(found)
    ))
}

/// A word that is a capability in version 0, and an argument of `fetch` in version 2.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum FetchOption {
    ThinPack,
    OfsDelta,
    IncludeTag,
    NoProgress,
    DeepenRelative,
}

impl FetchOption {
    pub(crate) fn parse(word: &[u8]) -> Option<Self> {
        match word {
            b"thin-pack" => Some(Self::ThinPack),
            b"ofs-delta" => Some(Self::OfsDelta),
            b"include-tag" => Some(Self::IncludeTag),
            b"no-progress" => Some(Self::NoProgress),
            b"deepen-relative" => Some(Self::DeepenRelative),
            _ => None,
        }
    }
}

/// A line that states the client's shallow boundary, or asks to move it.
#[derive(Debug, PartialEq, Eq)]
pub(crate) enum ShallowLine<'l> {
    Shallow(ObjectId),
    /// A number of commits.
    Deepen(u64),
    /// Seconds since 1970.
    DeepenSince(u64),
    /// The name of a ref, which may be short.
    DeepenNot(&'l [u8]),
}

impl<'l> ShallowLine<'l> {
    /// Returns `None` for a line of any other kind.
    pub(crate) fn parse(hash: HashKind, line: &'l [u8]) -> ServeResult<Option<Self>> {
        let positive = |word: &str, digits| -> Result<u64> {
            match text::parse_decimal(digits) {
                Some(number) if number > 0 => Ok(number),
                _ => Err(Error::Request(format!("Invalid {word}: {}", Escaped(line)))),
            }
        };
        let parsed = match split_word(line) {
            (b"shallow", Some(hex)) => Self::Shallow(parse_id(hash, hex)?),
            (b"deepen", Some(depth)) => Self::Deepen(positive("deepen", depth)?),
            (b"deepen-since", Some(time)) => Self::DeepenSince(positive("deepen-since", time)?),
            (b"deepen-not", Some(name)) => Self::DeepenNot(name),
            _ => return Ok(None),
        };
        Ok(Some(parsed))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_id_has_exactly_the_length_of_its_hash() {
        for (hash, hex, is_valid) in [
            (HashKind::Sha1, "a".repeat(40), true),
            (HashKind::Sha1, "a".repeat(39), false),
            (HashKind::Sha1, "a".repeat(64), false),
            (HashKind::Sha1, "g".repeat(40), false),
            (HashKind::Sha256, "a".repeat(64), true),
            (HashKind::Sha256, "a".repeat(40), false),
        ] {
            assert_eq!(parse_id(hash, hex.as_bytes()).is_ok(), is_valid, "{hex}");
        }
    }

    #[test]
    fn shallow_lines_are_parsed_and_others_are_left() {
        let zero = ObjectId::zero(HashKind::Sha1);
        let shallow = format!("shallow {zero}");
        for (line, expected) in [
            (shallow.as_str(), Some(ShallowLine::Shallow(zero))),
            ("deepen 1", Some(ShallowLine::Deepen(1))),
            ("deepen 2147483647", Some(ShallowLine::Deepen(0x7fff_ffff))),
            (
                "deepen-since 1700000000",
                Some(ShallowLine::DeepenSince(1_700_000_000)),
            ),
            ("deepen-not v1.0", Some(ShallowLine::DeepenNot(b"v1.0"))),
            ("deepen", None),
            ("deepen-relative", None),
            ("done", None),
        ] {
            let parsed = ShallowLine::parse(HashKind::Sha1, line.as_bytes()).unwrap();
            assert_eq!(parsed, expected, "{line}");
        }
    }

    #[test]
    fn malformed_shallow_lines_are_refused() {
        for (line, message) in [
            ("deepen 0", "Invalid deepen: deepen 0"),
            ("deepen -1", "Invalid deepen: deepen -1"),
            ("deepen 1x", "Invalid deepen: deepen 1x"),
            ("deepen-since now", "Invalid deepen-since: deepen-since now"),
            (
                "shallow abc",
                "upload-pack: protocol error, expected to get object ID, not 'abc'",
            ),
        ] {
            let error = ShallowLine::parse(HashKind::Sha1, line.as_bytes()).unwrap_err();
            assert_eq!(error.for_client().as_deref(), Some(message));
        }
    }
}
