//! Protocol versions 0 and 1: refs, wants, rounds of haves, the pack.

mod acks;
mod advertise;
mod authorize;

use acks::{AckMode, Outcome};
use authorize::Authority;
use bstr::ByteSlice;
use packwire_core::protocol::Version;
use packwire_core::text::Quoted;
use packwire_core::wire::{Framing, PacketReader, PacketWriter};
use packwire_core::{Error, Result};

use crate::deepen::ShallowUpdate;
use crate::negotiate::Negotiation;
use crate::pack::{self, Envelope};
use crate::quota::{FEW, Quota};
use crate::request::{FetchRequest, parse_id, split_word};
use crate::session::Session;
use packwire_core::protocol::Mode;

/// The capabilities that shape the conversation rather than the pack.
#[derive(Default)]
struct Dialect {
    acks: AckMode,
    no_done: bool,
    framing: Framing,
    may_filter: bool,
}

pub(crate) fn serve(
    session: &Session<'_>,
    version: Version,
    reader: &mut PacketReader<'_>,
    writer: &mut PacketWriter<'_>,
) -> Result<()> {
    let advertised = if session.mode == Mode::Stateless {
        None
    } else {
        Some(advertise::write(session, version, writer)?)
    };
    if session.mode == Mode::Advertise {
        return Ok(());
    }
    writer.hold(session.mode == Mode::Stateless);
    reader.expect_an_end();
    let (request, dialect) = read_wants(session, reader)?;
    if request.wants.is_empty() {
        return Ok(());
    }
    let authority = Authority::new(session, advertised)?;
    authority.check(&request.wants)?;

    let mut update = ShallowUpdate::default();
    if request.deepen.is_requested() {
        update = ShallowUpdate::compute(session, &request, || {
            authority.unshallowable(&request.shallow)
        })?;
        update.write(writer)?;
        writer.flush_packet()?;
    }

    let mut negotiation = Negotiation::new(session, &request.wants.slots)?;
    // A stateless client's first request may ask only for the shallow list.
    let outcome = if reader.at_end()? && session.mode == Mode::Stateless {
        Outcome::NextRequest
    } else {
        acks::negotiate(session, &dialect, &mut negotiation, reader, writer)?
    };
    writer.hold(false);
    if outcome == Outcome::NextRequest {
        return writer.send();
    }
    request.log(session, negotiation.news.len(), 0);
    pack::send(
        session,
        request,
        negotiation.common.ids,
        update,
        Envelope::Bare(dialect.framing),
        writer,
    )
}

fn read_wants(
    session: &Session<'_>,
    reader: &mut PacketReader<'_>,
) -> Result<(FetchRequest, Dialect)> {
    let mut request = FetchRequest::default();
    let mut dialect = Dialect::default();
    let mut words = Quota::<FEW>::default();
    let mut last_capabilities = Vec::new();
    while let Some(line) = reader.line_before_flush("the wants")? {
        match split_word(line) {
            (b"want", Some(rest)) => {
                let (hex, capabilities) = split_word(rest);
                request.add_want(session, parse_id(session, hex)?)?;
                // A client may repeat them on every line.
                let Some(capabilities) =
                    capabilities.filter(|&capabilities| capabilities != last_capabilities)
                else {
                    continue;
                };
                capabilities.clone_into(&mut last_capabilities);
                for word in capabilities.split_str(" ") {
                    words.spend("capabilities")?;
                    if !request.take_option(word) {
                        dialect.take(session, word);
                    }
                }
            }
            (b"filter", Some(spec)) if dialect.may_filter => request.set_filter(session, spec)?,
            (b"filter", Some(_)) => {
                return Err(Error::Request(
                    "git upload-pack: filtering capability not negotiated".into(),
                ));
            }
            _ if request.take_shallow_line(session, line)? => {}
            _ => {
                return Err(Error::Request(format!(
                    "git upload-pack: protocol error, expected to get object ID, not {}",
                    Quoted(line)
                )));
            }
        }
    }
    Ok((request, dialect))
}

impl Dialect {
    /// Capabilities come in any order, and unknown ones are passed over.
    fn take(&mut self, session: &Session<'_>, capability: &[u8]) {
        match capability {
            b"multi_ack_detailed" => self.acks = AckMode::Detailed,
            b"multi_ack" if self.acks == AckMode::Single => self.acks = AckMode::Multi,
            b"no-done" => self.no_done = true,
            b"side-band-64k" => self.framing = Framing::Large,
            b"side-band" if self.framing == Framing::None => self.framing = Framing::Small,
            b"filter" => self.may_filter = session.settings.allow_filter,
            _ => match capability.split_once_str("=") {
                Some((b"session-id", id)) => session.note_client_session(id),
                Some((b"agent", agent)) => session.note_client_agent(agent),
                _ => {}
            },
        }
    }
}
