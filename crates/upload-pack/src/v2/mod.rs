//! Protocol version 2: capabilities, then one command after another.

mod capabilities;
mod fetch;
mod listings;
mod ls_refs;

use bstr::ByteSlice;
use capabilities::{CAPABILITIES, Command, Use};
use packwire_core::text::Quoted;
use packwire_core::wire::{Packet, PacketReader, PacketWriter};
use packwire_core::{Error, HashKind, Result};

use crate::quota::{FEW, Quota};
use crate::session::Session;
use packwire_core::protocol::Mode;

/// What the client says about itself in front of a command.
struct Client {
    hash: HashKind,
}

/// One command being served.
struct Call<'c, 'r, 'i, 'o> {
    session: &'c Session<'r>,

    arguments: Arguments<'c, 'i>,
    writer: &'c mut PacketWriter<'o>,
}

struct Arguments<'c, 'i> {
    /// `None` if the request ended without the delimiter.
    reader: Option<&'c mut PacketReader<'i>>,
    description: String,
}

impl Arguments<'_, '_> {
    fn next(&mut self) -> Result<Option<&[u8]>> {
        self.reader.as_mut().map_or(Ok(None), |reader| {
            reader.line_before_flush(&self.description)
        })
    }
}

pub(crate) fn serve(
    session: &Session<'_>,
    reader: &mut PacketReader<'_>,
    writer: &mut PacketWriter<'_>,
) -> Result<()> {
    if session.mode != Mode::Stateless {
        advertise(session, writer)?;
    }
    match session.mode {
        Mode::Advertise => {}
        Mode::Stateless => drop(serve_request(session, reader, writer)?),
        Mode::Stateful => while serve_request(session, reader, writer)? {},
    }
    Ok(())
}

fn advertise(session: &Session<'_>, writer: &mut PacketWriter<'_>) -> Result<()> {
    writer.line(&[b"version 2"])?;
    for capability in CAPABILITIES {
        if let Some(value) = (capability.offer)(session)? {
            writer.line(&[
                capability.name.as_bytes(),
                if value.is_empty() { b"" } else { b"=" },
                value.as_bytes(),
            ])?;
        }
    }
    writer.flush_packet()
}

/// Returns false if the client has no more to ask.
fn serve_request(
    session: &Session<'_>,
    reader: &mut PacketReader<'_>,
    writer: &mut PacketWriter<'_>,
) -> Result<bool> {
    let mut client = Client {
        hash: HashKind::Sha1,
    };
    let mut command: Option<(&str, Command)> = None;
    let mut is_empty = true;
    let mut remarks = Quota::<FEW>::default();
    reader.expect_an_end();
    let has_arguments = loop {
        let line = match reader.read()? {
            Packet::Line(line) => line,
            Packet::Flush | Packet::End if is_empty => return Ok(false),
            Packet::Flush => break false,
            Packet::Delimiter => break true,
            Packet::End => return Err(Error::hung_up()),
            Packet::ResponseEnd => {
                return Err(Error::Request("unexpected response end packet".into()));
            }
        };
        is_empty = false;
        remarks.spend("capabilities")?;
        let (key, value) = line
            .split_once_str("=")
            .map_or((line, None), |(key, value)| (key, Some(value)));
        if let (b"command", Some(name)) = (key, value) {
            if let Some((earlier, _)) = command.replace(find_command(session, name)?) {
                return Err(Error::Request(format!(
                    "command {} requested after already requesting command '{earlier}'",
                    Quoted(name)
                )));
            }
        } else if let Some((_, Use::Remark(take))) = capabilities::offered(session, key)? {
            take(session, &mut client, value)?;
        } else {
            return Err(Error::Request(format!(
                "unknown capability {}",
                Quoted(line)
            )));
        }
    };

    let (name, run) = command.ok_or_else(|| Error::Request("no command requested".into()))?;
    let hash = session.repository.hash();
    if client.hash != hash {
        return Err(Error::Request(format!(
            "mismatched object format: server {}; client {}",
            hash.name(),
            client.hash.name()
        )));
    }
    let arguments = Arguments {
        reader: has_arguments.then_some(reader),
        description: format!("{name} arguments"),
    };
    run(Call {
        session,
        arguments,
        writer,
    })?;
    writer.multiplex_lines(false);
    Ok(true)
}

fn find_command(session: &Session<'_>, name: &[u8]) -> Result<(&'static str, Command)> {
    if let Some((name, Use::Command(run))) = capabilities::offered(session, name)? {
        return Ok((name, run));
    }
    // The response to a command that we do not have has no grammar, so as in git there is none.
    session.may_send_err.set(false);
    Err(Error::Request(format!("invalid command {}", Quoted(name))))
}
