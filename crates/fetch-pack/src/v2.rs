//! The `ls-refs` and `fetch` commands of protocol version 2.
//!
//! The server remembers nothing between commands, on any transport. So each `fetch` request repeats
//! the arguments, the wants and the common commits.

use bstr::ByteSlice;
use packwire_core::protocol::Version;
use packwire_core::wire::{Packet, PacketWriter};
use packwire_core::{Error, HashKind, ObjectId, Result};
use packwire_transport::{Connection, Response};

use crate::negotiator::Negotiator;
use crate::request::{self, ShallowInfo, write_ids};
use crate::{FetchContext, sought};

fn send_command(
    fetch: &FetchContext<'_>,
    connection: &mut Connection,
    name: &str,
    arguments: impl FnOnce(&mut PacketWriter<'_>) -> Result<()>,
) -> Result<()> {
    if !fetch.advertisement.capabilities.has(name) {
        return Err(Error::Request(format!("server doesn't support '{name}'")));
    }
    connection.send(|writer| {
        writer.line(&[b"command=", name.as_bytes()])?;
        for capability in &fetch.client_capabilities {
            writer.line(&[capability.as_bytes()])?;
        }
        writer.delimiter();
        arguments(writer)?;
        writer.flush_packet()
    })
}

/// Whether the server lists `name` in the value of its `fetch` capability.
fn has_feature(fetch: &FetchContext<'_>, name: &str) -> bool {
    fetch
        .advertisement
        .capabilities
        .value("fetch")
        .unwrap_or_default()
        .split_str(" ")
        .any(|found| found == name.as_bytes())
}

/// Asks for the refs that the fetch may need, and adds them to the advertisement.
pub(crate) fn list_refs(fetch: &mut FetchContext<'_>, connection: &mut Connection) -> Result<()> {
    let options = fetch.options;
    let hash = fetch.repository.hash();
    let mut prefixes = Vec::new();
    if !options.all {
        prefixes = options
            .sought
            .iter()
            .map(|sought| sought::name(sought, hash))
            .filter(|name| packwire_core::refs::is_valid_name(name))
            .collect();
        // Without a prefix the server would list every ref, and none of them could match.
        if prefixes.is_empty() {
            return Ok(());
        }
    }

    send_command(fetch, connection, "ls-refs", |writer| {
        for prefix in prefixes {
            writer.line(&[b"ref-prefix ", prefix])?;
        }
        Ok(())
    })?;
    fetch
        .advertisement
        .read_listing(connection.response(), hash)
}

/// Negotiates, and then calls `receive` as [`v0::fetch`](crate::v0::fetch) does.
pub(crate) fn fetch(
    fetch: &FetchContext<'_>,
    connection: &mut Connection,
    wants: &[ObjectId],
    mut negotiator: Negotiator<'_>,
    receive: impl FnOnce(&mut Connection, bool, ShallowInfo) -> Result<()>,
) -> Result<()> {
    let options = fetch.options;
    let hash = fetch.repository.hash();

    // In version 2, the one feature `shallow` stands for all ways to deepen.
    let mut lines = request::shallow_and_filter_lines(fetch, |name| {
        has_feature(fetch, if name == "filter" { name } else { "shallow" })
    })?;
    let flags = [
        ("thin-pack", options.thin),
        ("no-progress", !options.show_progress),
        ("include-tag", options.include_tags),
        ("ofs-delta", request::wants_ofs_deltas(fetch)?),
        ("deepen-relative", options.deepen.relative),
    ];
    for (name, is_on) in flags {
        if is_on {
            lines.push(name.into());
        }
    }

    negotiator.set_repeated_lines(lines.len() + wants.len());
    loop {
        let haves = negotiator.next_batch(true)?;
        send_command(fetch, connection, "fetch", |writer| {
            for line in &lines {
                writer.line(&[line])?;
            }
            write_ids(writer, "want", wants)?;
            write_ids(writer, "have", &[negotiator.common(), &haves].concat())?;
            if haves.is_empty() {
                writer.line(&[b"done"])?;
            }
            Ok(())
        })?;
        if haves.is_empty() || read_acknowledgments(connection.response(), hash, &mut negotiator)? {
            break;
        }
    }

    let shallow_info = read_up_to_pack(connection.response(), hash)?;
    receive(connection, true, shallow_info)
}

/// Negotiates without asking for a pack, and returns the common commits.
pub(crate) fn negotiate_only(
    fetch: &FetchContext<'_>,
    connection: &mut Connection,
    mut negotiator: Negotiator<'_>,
) -> Result<Vec<ObjectId>> {
    if fetch.advertisement.version != Version::V2 {
        return Err(Error::Request(
            "--negotiate-only requires protocol v2".into(),
        ));
    }
    if !has_feature(fetch, "wait-for-done") {
        return Err(Error::Request(
            "server does not support wait-for-done".into(),
        ));
    }

    loop {
        let haves = negotiator.next_batch(true)?;
        if haves.is_empty() {
            break;
        }
        send_command(fetch, connection, "fetch", |writer| {
            writer.line(&[b"wait-for-done"])?;
            write_ids(writer, "have", &haves)
        })?;
        read_acknowledgments(
            connection.response(),
            fetch.repository.hash(),
            &mut negotiator,
        )?;
    }
    Ok(negotiator.common().to_vec())
}

/// Reads the `acknowledgments` section. Returns whether the server said `ready`, in which case the
/// pack follows in the same response.
fn read_acknowledgments(
    mut response: Response<'_>,
    hash: HashKind,
    negotiator: &mut Negotiator<'_>,
) -> Result<bool> {
    match response.line()? {
        Some(b"acknowledgments") => {}
        other => {
            return Err(Response::unexpected(
                "'acknowledgments'",
                other.unwrap_or_default(),
            ));
        }
    }

    let mut is_ready = false;
    loop {
        match response.packet()? {
            Packet::Line(b"NAK") => {}
            Packet::Line(b"ready") => is_ready = true,
            Packet::Line([b'A', b'C', b'K', b' ', hex @ ..]) => {
                negotiator.acknowledge(&request::parse_id(hash, hex)?)?
            }
            Packet::Line(line) => return Err(Response::unexpected("an acknowledgment", line)),
            Packet::Delimiter if is_ready => return Ok(true),
            Packet::Flush if !is_ready => return Ok(false),
            _ => {
                return Err(Error::Request(
                    "protocol error: a pack must follow 'ready', and only that".into(),
                ));
            }
        }
    }
}

/// Reads the optional `shallow-info` section and the header of the `packfile` section.
fn read_up_to_pack(mut response: Response<'_>, hash: HashKind) -> Result<ShallowInfo> {
    let mut shallow_info = ShallowInfo::default();
    let mut in_shallow_info = false;
    loop {
        match response.packet()? {
            Packet::Line(line) if in_shallow_info => shallow_info.add_line(hash, line)?,
            Packet::Delimiter if in_shallow_info => in_shallow_info = false,
            Packet::Line(b"shallow-info") => in_shallow_info = true,
            Packet::Line(b"packfile") => return Ok(shallow_info),
            Packet::Line(line) => return Err(Response::unexpected("'packfile'", line)),
            _ => {
                return Err(Error::Request(
                    "protocol error: the response has no pack".into(),
                ));
            }
        }
    }
}
