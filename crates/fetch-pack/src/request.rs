//! The request and response lines that all protocol versions have in common.

use packwire_core::wire::PacketWriter;
use packwire_core::{Error, HashKind, ObjectId, Result};
use packwire_transport::{Response, tell};

use crate::FetchContext;

/// Writes a line such as `want ID` for each of `ids`.
pub(crate) fn write_ids(writer: &mut PacketWriter<'_>, verb: &str, ids: &[ObjectId]) -> Result<()> {
    for id in ids {
        writer.line(&[verb.as_bytes(), b" ", id.hex().as_ref()])?;
    }
    Ok(())
}

/// Whether to ask for OFS deltas. As in git, `repack.useDeltaBaseOffset` decides.
pub(crate) fn wants_ofs_deltas(fetch: &FetchContext<'_>) -> Result<bool> {
    Ok(fetch
        .repository
        .config()
        .boolean("repack.usedeltabaseoffset")?
        .unwrap_or(true))
}

pub(crate) fn parse_id(hash: HashKind, hex: &[u8]) -> Result<ObjectId> {
    ObjectId::from_hex(hash, hex).ok_or_else(|| Response::unexpected("an object id", hex))
}

/// The `shallow`, `deepen` and `filter` lines of a request. `supports` tells whether the server has
/// a capability. A missing capability is an error, except that a filter is dropped with a warning.
pub(crate) fn shallow_and_filter_lines(
    fetch: &FetchContext<'_>,
    supports: impl Fn(&str) -> bool,
) -> Result<Vec<Vec<u8>>> {
    let deepen = &fetch.options.deepen;
    let shallow = fetch.repository.shallow_commits()?;
    let require = |capability: &str, feature: &str| {
        if supports(capability) {
            Ok(())
        } else {
            Err(Error::Request(format!("Server does not support {feature}")))
        }
    };
    if deepen.is_requested() || !shallow.is_empty() {
        require("shallow", "shallow clients")?;
    }
    if deepen.since.is_some() {
        require("deepen-since", "--shallow-since")?;
    }
    if !deepen.excluded_refs.is_empty() {
        require("deepen-not", "--shallow-exclude")?;
    }
    if deepen.relative {
        require("deepen-relative", "--deepen")?;
    }

    let mut lines: Vec<Vec<u8>> = shallow
        .iter()
        .map(|id| format!("shallow {id}").into())
        .collect();
    if deepen.depth > 0 {
        lines.push(format!("deepen {}", deepen.depth).into());
    }
    if let Some(time) = deepen.since {
        lines.push(format!("deepen-since {time}").into());
    }
    for name in &deepen.excluded_refs {
        lines.push([b"deepen-not ", &name[..]].concat());
    }
    if let Some(spec) = &fetch.options.filter {
        if supports("filter") {
            lines.push([b"filter ", &expand_size_unit(spec)[..]].concat());
        } else {
            tell("warning: filtering not recognized by server, ignoring");
        }
    }
    Ok(lines)
}

/// Turns `blob:limit=1k` into `blob:limit=1024`, because not every server understands units.
fn expand_size_unit(spec: &[u8]) -> Vec<u8> {
    if let Some(size) = spec.strip_prefix(b"blob:limit=")
        && let Some(limit) = packwire_core::text::parse_scaled(size)
    {
        return format!("blob:limit={limit}").into();
    }
    spec.to_vec()
}

/// The server's `shallow` and `unshallow` lines.
#[derive(Default)]
pub(crate) struct ShallowInfo {
    pub(crate) shallow: Vec<ObjectId>,
    pub(crate) unshallow: Vec<ObjectId>,
}

impl ShallowInfo {
    pub(crate) fn add_line(&mut self, hash: HashKind, line: &[u8]) -> Result<()> {
        if let Some(hex) = line.strip_prefix(b"shallow ") {
            self.shallow.push(parse_id(hash, hex)?);
        } else if let Some(hex) = line.strip_prefix(b"unshallow ") {
            self.unshallow.push(parse_id(hash, hex)?);
        } else {
            return Err(Response::unexpected("shallow or unshallow", line));
        }
        Ok(())
    }
}
