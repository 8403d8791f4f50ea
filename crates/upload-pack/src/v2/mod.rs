//! Protocol version 2: the capability advertisement, then one command after another.
//!
//! A request is a command and capabilities, then a delimiter and the command's arguments, then a
//! flush packet. A client may use only what was advertised.

mod arguments;
mod capabilities;
mod fetch;
mod fetch_arguments;
mod listings;
mod ls_refs;

use arguments::CommandArguments;
use bstr::ByteSlice;
use capabilities::{CAPABILITIES, CapabilityUse, RunCommand};
use packwire_core::protocol::Mode;
use packwire_core::text::Quoted;
use packwire_core::wire::{Packet, PacketReader, PacketWriter};
use packwire_core::{Error, HashKind, Result};

use crate::error::ServeResult;
use crate::quota::{MAX_OPTIONS, Quota};
use crate::session::Session;

/// The part of a request that comes before the arguments.
struct CommandRequest {
    name: &'static str,
    run: RunCommand,
    /// Whether a delimiter ended this part. If not, the flush packet did.
    has_arguments: bool,
}

pub(crate) fn serve(
    session: &Session<'_>,
    reader: &mut PacketReader<'_>,
    writer: &mut PacketWriter<'_>,
) -> ServeResult<()> {
    if session.mode != Mode::Stateless {
        advertise(session, writer)?;
    }
    match session.mode {
        Mode::Advertise => {}
        Mode::Stateless => {
            serve_request(session, reader, writer)?;
        }
        Mode::Stateful => while serve_request(session, reader, writer)? {},
    }
    Ok(())
}

fn advertise(session: &Session<'_>, writer: &mut PacketWriter<'_>) -> Result<()> {
    writer.line(&[b"version 2"])?;
    for capability in CAPABILITIES {
        let name = capability.name.as_bytes();
        match (capability.offer)(session)? {
            Some(value) if value.is_empty() => writer.line(&[name])?,
            Some(value) => writer.line(&[name, b"=", value.as_bytes()])?,
            None => {}
        }
    }
    writer.flush_packet()
}

/// Serves one request. Returns false if the client had no more to ask.
fn serve_request(
    session: &Session<'_>,
    reader: &mut PacketReader<'_>,
    writer: &mut PacketWriter<'_>,
) -> ServeResult<bool> {
    let Some(command) = read_command(session, reader)? else {
        return Ok(false);
    };
    let reader = if command.has_arguments {
        Some(reader)
    } else {
        None
    };
    (command.run)(session, CommandArguments::new(command.name, reader), writer)?;

    // `sideband-all` lasts for one command.
    writer.multiplex_lines(false);
    Ok(true)
}

/// Reads the command and the capabilities. Returns `None` for an empty request.
fn read_command(
    session: &Session<'_>,
    reader: &mut PacketReader<'_>,
) -> Result<Option<CommandRequest>> {
    let mut client_hash = HashKind::Sha1;
    let mut command = None;
    let mut is_empty = true;
    let mut quota = Quota::<MAX_OPTIONS>::default();
    reader.limit_message_size();
    let has_arguments = loop {
        let line = match reader.read()? {
            Packet::Line(line) => line,
            Packet::Flush | Packet::End if is_empty => return Ok(None),
            Packet::Flush => break false,
            Packet::Delimiter => break true,
            Packet::End => return Err(Error::hung_up()),
            Packet::ResponseEnd => {
                return Err(Error::Request("unexpected response end packet".into()));
            }
        };
        is_empty = false;
        quota.spend("capabilities")?;

        let (key, value) = match line.split_once_str("=") {
            Some((key, value)) => (key, Some(value)),
            None => (line, None),
        };
        if key == b"command"
            && let Some(name) = value
        {
            let requested = find_command(session, name)?;
            if let Some((earlier, _)) = command {
                return Err(Error::Request(format!(
                    "command {} requested after already requesting command '{earlier}'",
                    Quoted(name)
                )));
            }
            command = Some(requested);
        } else if let Some((_, CapabilityUse::Option(receive))) =
            capabilities::offered(session, key)?
        {
            receive(session, &mut client_hash, value)?;
        } else {
            return Err(Error::Request(format!(
                "unknown capability {}",
                Quoted(line)
            )));
        }
    };

    let Some((name, run)) = command else {
        return Err(Error::Request("no command requested".into()));
    };
    let server_hash = session.repository.hash();
    if client_hash != server_hash {
        return Err(Error::Request(format!(
            "mismatched object format: server {}; client {}",
            server_hash.name(),
            client_hash.name()
        )));
    }
    Ok(Some(CommandRequest {
        name,
        run,
        has_arguments,
    }))
}

fn find_command(session: &Session<'_>, name: &[u8]) -> Result<(&'static str, RunCommand)> {
    if let Some((name, CapabilityUse::Command(run))) = capabilities::offered(session, name)? {
        return Ok((name, run));
    }
    // The protocol defines no response to an unknown command, so like git we send none.
    session.may_send_err.set(false);
    Err(Error::Request(format!("invalid command {}", Quoted(name))))
}
