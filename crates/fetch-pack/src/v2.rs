//! The conversation of protocol version 2.

use bstr::ByteSlice;
use packwire_core::protocol::Version;
use packwire_core::wire::{Packet, PacketWriter};
use packwire_core::{Error, HashKind, ObjectId, Result};
use packwire_transport::{Connection, Response};

use crate::negotiator::Negotiator;
use crate::request::{self, Boundary, write_ids};
use crate::{Fetch, sought};

fn command(
    fetch: &Fetch<'_>,
    connection: &mut Connection,
    name: &str,
    arguments: impl FnOnce(&mut PacketWriter<'_>) -> Result<()>,
) -> Result<()> {
    if !fetch.greeting.capabilities.has(name) {
        return Err(Error::Request(format!("server doesn't support '{name}'")));
    }
    connection.send(|writer| {
        writer.line(&[b"command=", name.as_bytes()])?;
        fetch
            .introduction
            .iter()
            .try_for_each(|word| writer.line(&[word.as_bytes()]))?;
        writer.delimiter();
        arguments(writer).and_then(|()| writer.flush_packet())
    })
}

fn has_feature(fetch: &Fetch<'_>, name: &str) -> bool {
    fetch
        .greeting
        .capabilities
        .value("fetch")
        .unwrap_or_default()
        .split_str(" ")
        .any(|found| found == name.as_bytes())
}

pub(crate) fn list_refs(fetch: &mut Fetch<'_>, connection: &mut Connection) -> Result<()> {
    let options = fetch.options;
    let hash = fetch.repository.hash();
    let names = options
        .sought
        .iter()
        .map(|sought| sought::name(sought, hash));
    let mut names = names
        .filter(|name| !options.all && packwire_core::refs::is_valid_name(name))
        .peekable();
    if !options.all && names.peek().is_none() {
        return Ok(());
    }
    command(fetch, connection, "ls-refs", |writer| {
        names.try_for_each(|name| writer.line(&[b"ref-prefix ", name]))
    })?;
    fetch.greeting.read_listing(connection.response(), hash)
}

pub(crate) fn fetch(
    fetch: &Fetch<'_>,
    connection: &mut Connection,
    wants: &[ObjectId],
    mut negotiator: Negotiator<'_>,
    receive: impl FnOnce(&mut Connection, bool, Boundary) -> Result<()>,
) -> Result<()> {
    let options = fetch.options;
    let hash = fetch.repository.hash();
    let mut lines = request::limits(fetch, |name| {
        has_feature(fetch, if name == "filter" { name } else { "shallow" })
    })?;
    let flags = [
        ("thin-pack", options.thin),
        ("no-progress", !options.show_progress),
        ("include-tag", options.include_tags),
        ("ofs-delta", request::takes_offset_deltas(fetch)?),
        ("deepen-relative", options.deepen.relative),
    ];
    lines.extend(
        flags
            .iter()
            .filter(|(_, is_on)| *is_on)
            .map(|(name, _)| name.as_bytes().to_vec()),
    );
    negotiator.set_repeated_lines(lines.len() + wants.len());
    loop {
        let haves = negotiator.window(true)?;
        command(fetch, connection, "fetch", |writer| {
            lines.iter().try_for_each(|line| writer.line(&[line]))?;
            write_ids(writer, "want", wants)?;
            write_ids(writer, "have", &[negotiator.common(), &haves].concat())?;
            if haves.is_empty() {
                writer.line(&[b"done"])
            } else {
                Ok(())
            }
        })?;
        if haves.is_empty() || read_acknowledgments(connection.response(), hash, &mut negotiator)? {
            break;
        }
    }
    let boundary = read_up_to_pack(connection.response(), hash)?;
    receive(connection, true, boundary)
}

pub(crate) fn negotiate_only(
    fetch: &Fetch<'_>,
    connection: &mut Connection,
    mut negotiator: Negotiator<'_>,
) -> Result<Vec<ObjectId>> {
    if fetch.greeting.version != Version::V2 {
        return Err(Error::Request(
            "--negotiate-only requires protocol v2".into(),
        ));
    }
    if !has_feature(fetch, "wait-for-done") {
        return Err(Error::Request(
            "server does not support wait-for-done".into(),
        ));
    }
    while let haves @ [_, ..] = &negotiator.window(true)?[..] {
        command(fetch, connection, "fetch", |writer| {
            writer
                .line(&[b"wait-for-done"])
                .and_then(|()| write_ids(writer, "have", haves))
        })?;
        read_acknowledgments(
            connection.response(),
            fetch.repository.hash(),
            &mut negotiator,
        )?;
    }
    Ok(negotiator.common().to_vec())
}

/// Returns whether the server is ready, and so goes on to send the pack.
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

fn read_up_to_pack(mut response: Response<'_>, hash: HashKind) -> Result<Boundary> {
    let mut boundary = Boundary::default();
    let mut in_shallow_info = false;
    loop {
        match response.packet()? {
            Packet::Line(line) if in_shallow_info => boundary.add_line(hash, line)?,
            Packet::Delimiter if in_shallow_info => in_shallow_info = false,
            Packet::Line(b"shallow-info") => in_shallow_info = true,
            Packet::Line(b"packfile") => return Ok(boundary),
            Packet::Line(line) => return Err(Response::unexpected("'packfile'", line)),
            _ => {
                return Err(Error::Request(
                    "protocol error: the response has no pack".into(),
                ));
            }
        }
    }
}
