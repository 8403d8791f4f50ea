//! The `ls-refs` command, which lists `HEAD` and then the visible refs in order of name.

use packwire_core::Result;
use packwire_core::refs::Ref;
use packwire_core::wire::PacketWriter;

use super::arguments::CommandArguments;
use crate::error::{ServeResult, unexpected_line};
use crate::lines::split_word;
use crate::session::Session;
use crate::settings::Unborn;

/// The protocol lets a server ignore prefixes. At either of these limits all of them are dropped,
/// and every ref is listed.
const MAX_PREFIXES: usize = 65536;
const MAX_PREFIX_BYTES: usize = 16 << 20;

#[derive(Default)]
struct LsRefsRequest {
    peel: bool,
    symrefs: bool,
    unborn: bool,
    prefixes: Vec<Vec<u8>>,
    prefix_bytes: usize,
}

impl LsRefsRequest {
    fn read(session: &Session<'_>, arguments: &mut CommandArguments<'_, '_>) -> Result<Self> {
        let mut request = Self::default();
        while let Some(line) = arguments.next()? {
            match split_word(line) {
                (b"peel", None) => request.peel = true,
                (b"symrefs", None) => request.symrefs = true,
                (b"unborn", None) => request.unborn = session.settings.unborn != Unborn::Ignore,
                (b"ref-prefix", Some(_)) if request.has_too_many_prefixes() => {}
                (b"ref-prefix", Some(prefix)) => {
                    request.prefix_bytes += prefix.len();
                    request.prefixes.push(prefix.to_vec());
                }
                _ => return Err(unexpected_line(line)),
            }
        }
        Ok(request)
    }

    fn has_too_many_prefixes(&self) -> bool {
        self.prefixes.len() >= MAX_PREFIXES || self.prefix_bytes >= MAX_PREFIX_BYTES
    }

    /// The prefixes to list. The empty prefix stands for every ref.
    fn effective_prefixes(&self) -> Vec<&[u8]> {
        if self.prefixes.is_empty() || self.has_too_many_prefixes() {
            return vec![b""];
        }
        self.prefixes.iter().map(Vec::as_slice).collect()
    }
}

pub(super) fn run(
    session: &Session<'_>,
    mut arguments: CommandArguments<'_, '_>,
    writer: &mut PacketWriter<'_>,
) -> ServeResult<()> {
    let request = LsRefsRequest::read(session, &mut arguments)?;
    let prefixes = request.effective_prefixes();

    let mut attributes = Vec::new();
    let mut list = |found: Ref<'_>, writer: &mut PacketWriter<'_>| {
        attributes.clear();
        if request.symrefs
            && let Some(target) = found.target
        {
            attributes.extend_from_slice(b" symref-target:");
            attributes.extend_from_slice(target);
        }
        if request.peel
            && let Some(peeled) = session.refs.peel(&found)?
        {
            attributes.extend_from_slice(b" peeled:");
            attributes.extend_from_slice(peeled.hex().as_ref());
        }
        writer.line(&[found.id.hex().as_ref(), b" ", found.name, &attributes])
    };

    let wants_head = prefixes.iter().any(|prefix| b"HEAD".starts_with(prefix));
    if wants_head && let Some(head) = session.refs.resolve(b"HEAD")? {
        if let Some(found) = head.listed_as(b"HEAD") {
            list(found, writer)?;
        } else if request.unborn
            && request.symrefs
            && let Some(branch) = &head.target
        {
            writer.line(&[b"unborn HEAD symref-target:", branch])?;
        }
    }
    session
        .refs
        .for_each_readable(&prefixes, |found| list(found, writer))?;
    Ok(writer.flush_packet()?)
}
