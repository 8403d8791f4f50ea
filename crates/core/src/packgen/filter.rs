//! The filters of a partial clone, as `git rev-list --filter` spells them.
//!
//! A filter spec comes from a peer, so its nesting and its number of parts are bounded. The errors
//! for a bad spec use git's words, which git's tests match.

use bstr::ByteSlice;

use crate::error::{Error, Result};
use crate::object::Kind;
use crate::text::{self, Escaped, Quoted};

/// Each level of `combine:` decodes its whole text again, so the depth needs a bound.
const MAX_NESTING: usize = 16;
const MAX_PARTS: usize = 1024;
/// Besides spaces and control characters, these must be %-encoded inside `combine:`.
const RESERVED: &[u8] = b"~`!@#$^&*()[]{}\\;'\",<>?";

/// A parsed filter spec, which says which objects a partial clone gets.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Filter {
    /// `blob:none`: no blobs.
    NoBlobs,
    /// `blob:limit=SIZE`: only blobs of fewer bytes than this.
    BlobLimit(u64),
    /// `tree:DEPTH`: only trees and blobs fewer than this many levels below a root tree.
    TreeDepth(u64),
    /// `object:type=TYPE`: only objects of this type.
    OnlyKind(Kind),
    /// `sparse:oid=BLOB`: only blobs that match the sparse-checkout patterns in the blob that this
    /// expression names.
    Sparse(Vec<u8>),
    /// `combine:A+B`: only objects that pass every part.
    Combine(Vec<Filter>),
}

impl Filter {
    /// Parses a filter spec. Fails with [`Error::Request`] if it is invalid or too large.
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
        } else if let Some(parts) = spec.strip_prefix(b"combine:")
            && nesting < MAX_NESTING
        {
            Self::parse_parts(parts, nesting)
        } else {
            Err(invalid())
        }
    }

    /// Parses what follows `combine:`: specs that are %-encoded and joined by `+`.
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

        let mut filters = Vec::new();
        for part in parts.split_str("+").filter(|part| !part.is_empty()) {
            let spec: Vec<u8> = percent_encoding::percent_decode(part).collect();
            filters.push(Self::parse_nested(&spec, nesting + 1)?);
        }
        Ok(Self::Combine(filters))
    }

    /// The filter's name in the setting `uploadpackfilter.NAME.allow`.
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

    /// Returns this filter, followed by all the filters that are nested in it.
    pub fn parts(&self) -> Vec<&Self> {
        let mut all = vec![self];
        if let Self::Combine(parts) = self {
            all.extend(parts.iter().flat_map(Self::parts));
        }
        all
    }
}

/// The combined effect of all parts of a filter, except `sparse:oid`. An object that is wanted by
/// id passes regardless.
#[derive(Clone, Copy)]
pub(super) struct FilterLimits {
    /// Indexed by `Kind as usize`.
    excluded: [bool; 5],
    /// Blobs of this size or more are left out.
    pub(super) blob_size: Option<u64>,
    /// Trees and blobs at this depth or more are left out. `u64::MAX` means no limit.
    pub(super) tree_depth: u64,
}

impl FilterLimits {
    pub(super) fn of(filter: Option<&Filter>) -> Self {
        let mut limits = Self {
            excluded: [false; 5],
            blob_size: None,
            tree_depth: u64::MAX,
        };
        for part in filter.map(Filter::parts).unwrap_or_default() {
            match *part {
                Filter::NoBlobs | Filter::BlobLimit(0) => limits.exclude(Kind::Blob),
                Filter::BlobLimit(size) => {
                    let so_far = limits.blob_size.unwrap_or(u64::MAX);
                    limits.blob_size = Some(so_far.min(size));
                }
                Filter::TreeDepth(depth) => limits.tree_depth = limits.tree_depth.min(depth),
                Filter::OnlyKind(only) => {
                    for kind in Kind::ALL {
                        if kind != only {
                            limits.exclude(kind);
                        }
                    }
                }
                Filter::Sparse(_) | Filter::Combine(_) => {}
            }
        }
        if limits.tree_depth == 0 {
            limits.exclude(Kind::Tree);
            limits.exclude(Kind::Blob);
        }
        limits
    }

    fn exclude(&mut self, kind: Kind) {
        self.excluded[kind as usize] = true;
    }

    pub(super) fn allows(&self, kind: Kind) -> bool {
        !self.excluded[kind as usize]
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
    fn each_spec_is_parsed_and_named() {
        for (spec, expected, name) in [
            ("blob:none", Filter::NoBlobs, "blob:none"),
            ("blob:limit=0", Filter::BlobLimit(0), "blob:limit"),
            ("blob:limit=1k", Filter::BlobLimit(1 << 10), "blob:limit"),
            ("blob:limit=2m", Filter::BlobLimit(2 << 20), "blob:limit"),
            ("blob:limit=5g", Filter::BlobLimit(5 << 30), "blob:limit"),
            ("tree:0", Filter::TreeDepth(0), "tree"),
            (
                "object:type=tag",
                Filter::OnlyKind(Kind::Tag),
                "object:type",
            ),
            (
                "sparse:oid=main:a",
                Filter::Sparse(b"main:a".to_vec()),
                "sparse:oid",
            ),
            (
                "combine:blob:none++",
                Filter::Combine(vec![Filter::NoBlobs]),
                "combine",
            ),
        ] {
            let filter = Filter::parse(spec.as_bytes()).unwrap();
            assert_eq!(filter, expected, "{spec}");
            assert_eq!(filter.name(), name, "{spec}");
        }
    }

    #[test]
    fn malformed_specs_are_refused() {
        for (spec, message) in [
            ("", "invalid filter-spec ''"),
            ("auto", "invalid filter-spec 'auto'"),
            ("blob:limit=-1", "invalid filter-spec 'blob:limit=-1'"),
            ("tree:", "expected 'tree:<depth>'"),
            (
                "object:type=x",
                "'x' for 'object:type=<type>' is not a valid object type",
            ),
            ("combine:", "expected something after combine:"),
            (
                "combine:tree: 1",
                "must escape char in sub-filter-spec: ' '",
            ),
            (
                "combine:sparse:oid=a~1",
                "must escape char in sub-filter-spec: '~'",
            ),
            ("combine:tree:1+x", "invalid filter-spec 'x'"),
            (
                "sparse:path=/etc",
                "sparse:path filters support has been dropped",
            ),
        ] {
            let error = Filter::parse(spec.as_bytes()).unwrap_err();
            assert_eq!(error.to_string(), message);
        }
    }

    #[test]
    fn nesting_and_parts_are_bounded() {
        let nested = |levels| "combine:".repeat(levels) + "blob:none";
        // The `combine:` itself is one of the parts.
        let wide = |parts: usize| "combine:".to_owned() + &"tree:1+".repeat(parts - 1);
        for (spec, is_allowed) in [
            (nested(MAX_NESTING), true),
            (nested(MAX_NESTING + 1), false),
            (nested(5000), false),
            (wide(MAX_PARTS), true),
            (wide(MAX_PARTS + 1), false),
        ] {
            assert_eq!(Filter::parse(spec.as_bytes()).is_ok(), is_allowed, "{spec}");
        }
    }

    #[test]
    fn the_strictest_part_sets_each_limit() {
        use Kind::{Blob, Commit, Tag, Tree};
        const ANY: u64 = u64::MAX;
        let cases: &[(&str, &[Kind], Option<u64>, u64)] = &[
            ("blob:none", &[Commit, Tree, Tag], None, ANY),
            ("blob:limit=0", &[Commit, Tree, Tag], None, ANY),
            ("tree:0", &[Commit, Tag], None, 0),
            ("object:type=blob", &[Blob], None, ANY),
            (
                "combine:blob:limit=9+blob:limit=1k",
                &Kind::ALL,
                Some(9),
                ANY,
            ),
            ("combine:tree:3+tree:2", &Kind::ALL, None, 2),
            ("combine:object:type=blob+object:type=tree", &[], None, ANY),
        ];
        for &(spec, allowed, blob_size, tree_depth) in cases {
            let limits = FilterLimits::of(Some(&Filter::parse(spec.as_bytes()).unwrap()));
            for kind in Kind::ALL {
                assert_eq!(
                    limits.allows(kind),
                    allowed.contains(&kind),
                    "{spec} {kind:?}"
                );
            }
            assert_eq!(limits.blob_size, blob_size, "{spec}");
            assert_eq!(limits.tree_depth, tree_depth, "{spec}");
        }
    }
}
