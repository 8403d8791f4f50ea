//! The lines that every protocol version has in common.

use packwire_core::wire::PacketWriter;
use packwire_core::{Error, HashKind, ObjectId, Result};
use packwire_transport::{Response, tell};

use crate::Fetch;

pub(crate) fn write_ids(writer: &mut PacketWriter<'_>, verb: &str, ids: &[ObjectId]) -> Result<()> {
    ids.iter()
        .try_for_each(|id| writer.line(&[verb.as_bytes(), b" ", id.hex().as_ref()]))
}

pub(crate) fn takes_offset_deltas(fetch: &Fetch<'_>) -> Result<bool> {
    Ok(fetch
        .repository
        .config()
        .boolean("repack.usedeltabaseoffset")?
        .unwrap_or(true))
}

pub(crate) fn parse_id(hash: HashKind, hex: &[u8]) -> Result<ObjectId> {
    ObjectId::from_hex(hash, hex).ok_or_else(|| Response::unexpected("an object id", hex))
}

/// The lines that limit history and objects. `supports` tells what the server can do.
pub(crate) fn limits(fetch: &Fetch<'_>, supports: impl Fn(&str) -> bool) -> Result<Vec<Vec<u8>>> {
    let deepen = &fetch.options.deepen;
    let shallow = fetch.repository.shallow_commits()?;
    let needs = [
        (
            deepen.is_asked() || !shallow.is_empty(),
            "shallow",
            "shallow clients",
        ),
        (deepen.since.is_some(), "deepen-since", "--shallow-since"),
        (
            !deepen.excluded_refs.is_empty(),
            "deepen-not",
            "--shallow-exclude",
        ),
        (deepen.relative, "deepen-relative", "--deepen"),
    ];
    if let Some((_, _, what)) = needs
        .iter()
        .find(|(is_used, capability, _)| *is_used && !supports(capability))
    {
        return Err(Error::Request(format!("Server does not support {what}")));
    }
    let mut lines: Vec<Vec<u8>> = shallow
        .iter()
        .map(|id| format!("shallow {id}").into())
        .collect();
    lines.extend((deepen.depth > 0).then(|| format!("deepen {}", deepen.depth).into()));
    lines.extend(
        deepen
            .since
            .map(|time| format!("deepen-since {time}").into()),
    );
    lines.extend(
        deepen
            .excluded_refs
            .iter()
            .map(|name| [b"deepen-not ", &name[..]].concat()),
    );
    match &fetch.options.filter {
        Some(spec) if supports("filter") => {
            lines.push([b"filter ", &spelled_out(spec)[..]].concat())
        }
        Some(_) => tell("warning: filtering not recognized by server, ignoring"),
        None => {}
    }
    Ok(lines)
}

/// Not every server knows units such as `1k`.
fn spelled_out(spec: &[u8]) -> Vec<u8> {
    let limit = spec
        .strip_prefix(b"blob:limit=")
        .and_then(packwire_core::text::parse_scaled);
    limit.map_or_else(
        || spec.to_vec(),
        |limit| format!("blob:limit={limit}").into(),
    )
}

/// Where the server says that the history ends, and where it no longer does.
#[derive(Default)]
pub(crate) struct Boundary {
    pub(crate) shallow: Vec<ObjectId>,
    pub(crate) unshallow: Vec<ObjectId>,
}

impl Boundary {
    pub(crate) fn add_line(&mut self, hash: HashKind, line: &[u8]) -> Result<()> {
        let (ids, hex) = match (
            line.strip_prefix(b"shallow "),
            line.strip_prefix(b"unshallow "),
        ) {
            (Some(hex), _) => (&mut self.shallow, hex),
            (_, Some(hex)) => (&mut self.unshallow, hex),
            _ => return Err(Response::unexpected("shallow or unshallow", line)),
        };
        parse_id(hash, hex).map(|id| ids.push(id))
    }
}
