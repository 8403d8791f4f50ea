//! The `ls-refs` command.

use packwire_core::Result;
use packwire_core::refs::Ref;
use packwire_core::wire::PacketWriter;

use super::Call;
use crate::request::{split_word, unexpected_line};
use crate::settings::Unborn;

/// Prefixes are only a hint. Past either limit they are dropped, and every ref is listed.
const MAX_PREFIXES: usize = 65536;
const MAX_PREFIX_BYTES: usize = 16 << 20;

pub(super) fn run(
    Call {
        session,
        mut arguments,
        writer,
        ..
    }: Call<'_, '_, '_, '_>,
) -> Result<()> {
    let mut peel = false;
    let mut symrefs = false;
    let mut unborn = false;
    let mut prefixes = Vec::new();
    let mut prefix_bytes = 0;
    let is_too_many = |count, bytes| count >= MAX_PREFIXES || bytes >= MAX_PREFIX_BYTES;
    while let Some(line) = arguments.next()? {
        match split_word(line) {
            (b"peel", None) => peel = true,
            (b"symrefs", None) => symrefs = true,
            (b"unborn", None) => unborn = session.settings.unborn != Unborn::Ignore,
            (b"ref-prefix", Some(_)) if is_too_many(prefixes.len(), prefix_bytes) => {}
            (b"ref-prefix", Some(prefix)) => {
                prefix_bytes += prefix.len();
                prefixes.push(prefix.to_vec());
            }
            _ => return Err(unexpected_line(line)),
        }
    }
    let prefixes: Vec<&[u8]> = if prefixes.is_empty() || is_too_many(prefixes.len(), prefix_bytes) {
        vec![b""]
    } else {
        prefixes.iter().map(Vec::as_slice).collect()
    };

    let mut attributes = Vec::new();
    let mut list = |found: Ref<'_>, writer: &mut PacketWriter<'_>| {
        attributes.clear();
        if let Some(target) = found.target.filter(|_| symrefs) {
            attributes.extend_from_slice(b" symref-target:");
            attributes.extend_from_slice(target);
        }
        if peel && let Some(peeled) = session.refs.peel(&found)? {
            attributes.extend_from_slice(b" peeled:");
            attributes.extend_from_slice(peeled.hex().as_ref());
        }
        writer.line(&[found.id.hex().as_ref(), b" ", found.name, &attributes])
    };
    if prefixes.iter().any(|prefix| b"HEAD".starts_with(prefix))
        && let Some(head) = session.refs.resolve(b"HEAD")?
    {
        match (head.listed_as(b"HEAD"), &head.target) {
            (Some(found), _) => list(found, writer)?,
            (None, Some(branch)) if unborn && symrefs => {
                writer.line(&[b"unborn HEAD symref-target:", branch])?
            }
            (None, _) => {}
        }
    }
    session
        .refs
        .for_each_readable(&prefixes, |found| list(found, writer))?;
    writer.flush_packet()
}
