//! `packfile-uris`: blobs that the client downloads from elsewhere.

use bstr::ByteSlice;
use packwire_core::packgen::Selection;
use packwire_core::text::Quoted;
use packwire_core::{Error, ObjectId, Repository, Result};

/// Takes out of `selection` each blob that has a URI of one of `protocols`, and returns the
/// lines that tell the client where they are.
pub(super) fn offload(
    repository: &Repository,
    protocols: &[Vec<u8>],
    selection: &mut Selection<'_>,
) -> Result<Vec<Vec<u8>>> {
    let mut lines = Vec::new();
    for entry in repository
        .config()
        .entries()
        .filter(|entry| entry.key() == b"uploadpack.blobpackfileuri")
    {
        let value = entry.string()?;
        let (blob, line, uri) = parse(repository, value).ok_or_else(|| {
            Error::Setup(format!(
                "value of uploadpack.blobpackfileuri must be of the form '<object-hash> <pack-hash> <uri>' (got {})",
                Quoted(value)
            ))
        })?;
        let usable = uri
            .split_once_str(":")
            .is_some_and(|(scheme, _)| protocols.iter().any(|protocol| protocol == scheme));
        // Several blobs may share a pack.
        if usable && selection.leave_out(&blob) && !lines.iter().any(|known| known == line) {
            lines.push(line.to_vec());
        }
    }
    Ok(lines)
}

/// The blob, then the pack's hash with the URI, then the URI alone.
fn parse<'v>(repository: &Repository, value: &'v [u8]) -> Option<(ObjectId, &'v [u8], &'v [u8])> {
    let (blob, rest) = ObjectId::from_hex_prefix(repository.hash(), value)?;
    let line = rest.strip_prefix(b" ")?;
    let (_, rest) = ObjectId::from_hex_prefix(repository.hash(), line)?;
    Some((blob, line, rest.strip_prefix(b" ")?))
}
