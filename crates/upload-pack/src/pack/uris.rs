//! `packfile-uris`: blobs that the client downloads from elsewhere, as `uploadpack.blobPackfileUri`
//! configures.
//!
//! A blob is left out of the pack only if the client is given a URI that it can use.

use bstr::ByteSlice;
use packwire_core::packgen::Selection;
use packwire_core::text::Quoted;
use packwire_core::{Error, ObjectId, Repository, Result};

/// One value of `uploadpack.blobPackfileUri`: `BLOB PACK-HASH URI`.
struct BlobPackfileUri<'v> {
    blob: ObjectId,
    /// `PACK-HASH URI`, which is what the client is sent.
    line: &'v [u8],
    uri: &'v [u8],
}

/// Removes from `selection` each blob that has a URI with one of `protocols`. Returns the lines of
/// the `packfile-uris` section.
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
        let BlobPackfileUri { blob, line, uri } = parse(repository, value).ok_or_else(|| {
            Error::Setup(format!(
                "value of uploadpack.blobpackfileuri must be of the form '<object-hash> <pack-hash> <uri>' (got {})",
                Quoted(value)
            ))
        })?;

        let is_usable = uri
            .split_once_str(":")
            .is_some_and(|(scheme, _)| protocols.iter().any(|protocol| protocol == scheme));
        if !is_usable {
            continue;
        }

        let was_selected = selection.leave_out(&blob);
        // Several blobs may share a pack.
        if was_selected && !lines.iter().any(|earlier| earlier == line) {
            lines.push(line.to_vec());
        }
    }
    Ok(lines)
}

fn parse<'v>(repository: &Repository, value: &'v [u8]) -> Option<BlobPackfileUri<'v>> {
    let (blob, rest) = ObjectId::from_hex_prefix(repository.hash(), value)?;
    let line = rest.strip_prefix(b" ")?;
    let (_, rest) = ObjectId::from_hex_prefix(repository.hash(), line)?;
    let uri = rest.strip_prefix(b" ")?;
    Some(BlobPackfileUri { blob, line, uri })
}
