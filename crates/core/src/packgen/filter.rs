//! Partial-clone filters.

use bstr::ByteSlice;

use crate::error::{Error, Result};
use crate::object::Kind;
use crate::text::{self, Escaped, Quoted};

/// Each level of nesting is decoded afresh, so it needs a bound.
const MAX_NESTING: usize = 16;
const MAX_PARTS: usize = 1024;
/// Besides spaces and control characters, these must be %-encoded inside `combine:`.
const RESERVED: &[u8] = b"~`!@#$^&*()[]{}\\;'\",<>?";

#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Filter {
    NoBlobs,
    /// Only blobs smaller than this.
    BlobLimit(u64),
    /// Only trees and blobs fewer than this many levels below a root tree.
    TreeDepth(u64),
    OnlyKind(Kind),
    /// Only blobs that the sparse-checkout patterns in this blob take in.
    Sparse(Vec<u8>),
    /// Only what every part lets through.
    Combine(Vec<Filter>),
}

impl Filter {
    pub fn parse(spec: &[u8]) -> Result<Self> {
        let filter = Self::parse_nested(spec, 0).map_err(Error::Request)?;
        if filter.parts().len() > MAX_PARTS {
            return Err(Error::Request(format!(
                "a filter may have at most {MAX_PARTS} parts"
            )));
        }
        Ok(filter)
    }

    fn parse_nested(spec: &[u8], nesting: usize) -> Result<Self, String> {
        let invalid = || format!("invalid filter-spec {}", Quoted(spec));
        let number =
            |text: &[u8]| text::parse_scaled(text).and_then(|number| u64::try_from(number).ok());
        if spec == b"blob:none" {
            Ok(Self::NoBlobs)
        } else if let Some(limit) = spec.strip_prefix(b"blob:limit=") {
            number(limit).map(Self::BlobLimit).ok_or_else(invalid)
        } else if let Some(depth) = spec.strip_prefix(b"tree:") {
            number(depth)
                .map(Self::TreeDepth)
                .ok_or_else(|| "expected 'tree:<depth>'".into())
        } else if let Some(name) = spec.strip_prefix(b"object:type=") {
            let unknown = || {
                format!(
                    "{} for 'object:type=<type>' is not a valid object type",
                    Quoted(name)
                )
            };
            Kind::from_name(name)
                .map(Self::OnlyKind)
                .ok_or_else(unknown)
        } else if let Some(blob) = spec.strip_prefix(b"sparse:oid=") {
            Ok(Self::Sparse(blob.to_vec()))
        } else if spec.starts_with(b"sparse:path=") {
            Err("sparse:path filters support has been dropped".into())
        } else if let Some(parts) = spec
            .strip_prefix(b"combine:")
            .filter(|_| nesting < MAX_NESTING)
        {
            Self::parse_parts(parts, nesting)
        } else {
            Err(invalid())
        }
    }

    fn parse_parts(parts: &[u8], nesting: usize) -> Result<Self, String> {
        if parts.is_empty() {
            return Err("expected something after combine:".into());
        }
        if let Some(byte) = parts
            .iter()
            .find(|byte| **byte <= b' ' || RESERVED.contains(byte))
        {
            return Err(format!(
                "must escape char in sub-filter-spec: '{}'",
                Escaped(&[*byte])
            ));
        }
        let parse = |part| {
            Self::parse_nested(
                &percent_encoding::percent_decode(part).collect::<Vec<_>>(),
                nesting + 1,
            )
        };
        parts
            .split_str("+")
            .filter(|part| !part.is_empty())
            .map(parse)
            .collect::<Result<_, _>>()
            .map(Self::Combine)
    }

    /// The name that `uploadpackfilter.NAME.allow` knows it by.
    pub fn name(&self) -> &'static str {
        match self {
            Self::NoBlobs => "blob:none",
            Self::BlobLimit(_) => "blob:limit",
            Self::TreeDepth(_) => "tree",
            Self::OnlyKind(_) => "object:type",
            Self::Sparse(_) => "sparse:oid",
            Self::Combine(_) => "combine",
        }
    }

    /// This filter and all that are nested in it.
    pub fn parts(&self) -> Vec<&Self> {
        let nested = if let Self::Combine(parts) = self {
            &parts[..]
        } else {
            &[]
        };
        std::iter::once(self)
            .chain(nested.iter().flat_map(Self::parts))
            .collect()
    }
}

/// What a filter's parts come to. Objects that are asked for by id pass regardless.
#[derive(Clone, Copy)]
pub(super) struct Limits {
    /// By `Kind as usize`.
    banned: [bool; 5],
    pub(super) blob_size: Option<u64>,
    pub(super) tree_depth: u64,
}

impl Limits {
    pub(super) fn of(filter: Option<&Filter>) -> Self {
        let mut limits = Self {
            banned: [false; 5],
            blob_size: None,
            tree_depth: u64::MAX,
        };
        for part in filter.map(Filter::parts).unwrap_or_default() {
            match *part {
                Filter::NoBlobs | Filter::BlobLimit(0) => limits.ban(Kind::Blob),
                Filter::BlobLimit(size) => {
                    limits.blob_size = Some(limits.blob_size.map_or(size, |other| other.min(size)))
                }
                Filter::TreeDepth(depth) => limits.tree_depth = limits.tree_depth.min(depth),
                Filter::OnlyKind(only) => Kind::ALL
                    .into_iter()
                    .filter(|&kind| kind != only)
                    .for_each(|kind| limits.ban(kind)),
                Filter::Sparse(_) | Filter::Combine(_) => {}
            }
        }
        if limits.tree_depth == 0 {
            limits.ban(Kind::Tree);
            limits.ban(Kind::Blob);
        }
        limits
    }

    fn ban(&mut self, kind: Kind) {
        self.banned[kind as usize] = true;
    }

    pub(super) fn allows(&self, kind: Kind) -> bool {
        !self.banned[kind as usize]
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn combined_filters_are_decoded() {
        let expected = Filter::Combine(vec![
            Filter::TreeDepth(3),
            Filter::Combine(vec![Filter::NoBlobs, Filter::BlobLimit(2048)]),
        ]);
        assert_eq!(
            Filter::parse(b"combine:tree%3A3+combine:blob:none%2Bblob:limit=2k").unwrap(),
            expected
        );
    }

    #[test]
    fn malformed_and_boundless_filters_are_refused() {
        let deep = "combine:".repeat(5000) + "blob:none";
        let wide = "combine:".to_owned() + &"tree:1+".repeat(5000);
        for bad in [
            "",
            "auto",
            "blob:limit=-1",
            "tree:",
            "object:type=x",
            "combine:",
            "combine:tree: 1",
            "sparse:path=/etc",
            &deep,
            &wide,
        ] {
            assert!(Filter::parse(bad.as_bytes()).is_err(), "{bad}");
        }
    }
}
