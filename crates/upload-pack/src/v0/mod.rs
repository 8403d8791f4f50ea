//! Protocol versions 0 and 1: the ref advertisement, the wants, rounds of haves, and the pack.
//!
//! The wants are authorized before anything is computed from them.

mod acks;
mod advertise;
mod authorize;
mod capabilities;

use acks::NegotiationEnd;
use authorize::AllowedWants;
use bstr::ByteSlice;
use capabilities::ClientCapabilities;
use packwire_core::protocol::{Mode, Version};
use packwire_core::wire::{PacketReader, PacketWriter};

use crate::deepen::ShallowUpdate;
use crate::error::{ServeError, ServeResult};
use crate::lines::{FetchOption, ShallowLine, expected_object_id, parse_id, split_word};
use crate::negotiate::{HaveTracker, Negotiation};
use crate::pack::{self, PackFraming};
use crate::quota::{MAX_OPTIONS, Quota};
use crate::request::FetchRequest;
use crate::session::Session;

pub(crate) fn serve(
    session: &Session<'_>,
    version: Version,
    reader: &mut PacketReader<'_>,
    writer: &mut PacketWriter<'_>,
) -> ServeResult<()> {
    let is_stateless = session.mode == Mode::Stateless;
    let advertised = if is_stateless {
        None
    } else {
        Some(advertise::write(session, version, writer)?)
    };
    if session.mode == Mode::Advertise {
        return Ok(());
    }

    // Some web servers deadlock if the response starts before the whole request has been read.
    writer.hold(is_stateless);
    reader.limit_message_size();
    let (request, capabilities) = read_request(session, reader)?;
    if request.wants.is_empty() {
        return Ok(());
    }
    let allowed = AllowedWants::new(session, advertised)?;
    allowed.check(&request.wants)?;

    let mut update = ShallowUpdate::default();
    if request.deepen.is_requested() {
        let unshallowable = || allowed.unshallowable(&request.shallow);
        update = ShallowUpdate::compute(session, &request, unshallowable)?;
        update.write(writer)?;
        writer.flush_packet()?;
    }

    let mut negotiation = Negotiation::new(session, &request.wants.numbers)?;
    // A stateless client's first request may ask only for the shallow update.
    let end = if reader.at_end()? && is_stateless {
        NegotiationEnd::NextRequest
    } else {
        let hash = session.repository.hash();
        acks::negotiate(
            &mut negotiation,
            &capabilities,
            hash,
            is_stateless,
            reader,
            writer,
        )?
    };
    writer.hold(false);
    if end == NegotiationEnd::NextRequest {
        return Ok(writer.send()?);
    }

    request.log(session, negotiation.new_common().len(), 0);
    let haves = negotiation.common.ids;
    let framing = PackFraming::V0(capabilities.side_band);
    Ok(pack::send(
        session, request, haves, update, framing, writer,
    )?)
}

/// Reads the `want`, `shallow`, `deepen*` and `filter` lines, up to the flush packet.
fn read_request(
    session: &Session<'_>,
    reader: &mut PacketReader<'_>,
) -> ServeResult<(FetchRequest, ClientCapabilities)> {
    let hash = session.repository.hash();
    let mut request = FetchRequest::default();
    let mut capabilities = ClientCapabilities::default();
    let mut quota = Quota::<MAX_OPTIONS>::default();
    let mut last_words = Vec::new();
    while let Some(line) = reader.line_before_flush("the wants")? {
        match split_word(line) {
            (b"want", Some(rest)) => {
                let (hex, words) = split_word(rest);
                request.add_want(session, parse_id(hash, hex)?)?;

                // A client may repeat its capabilities on every line, and that must not use up
                // the quota.
                if let Some(words) = words
                    && words != last_words
                {
                    words.clone_into(&mut last_words);
                    for word in words.split_str(" ") {
                        quota.spend("capabilities")?;
                        add_capability(session, word, &mut request, &mut capabilities);
                    }
                }
            }
            (b"filter", Some(spec)) => {
                if !capabilities.filter || !session.settings.allow_filter {
                    let reason = "filtering capability not negotiated";
                    return Err(ServeError::Refused(reason.into()));
                }
                request.set_filter(session, spec)?;
            }
            _ => match ShallowLine::parse(hash, line)? {
                Some(line) => request.add_shallow_line(session, line)?,
                None => return Err(expected_object_id(line)),
            },
        }
    }
    Ok((request, capabilities))
}

fn add_capability(
    session: &Session<'_>,
    word: &[u8],
    request: &mut FetchRequest,
    capabilities: &mut ClientCapabilities,
) {
    if let Some(option) = FetchOption::parse(word) {
        request.set_option(option);
    } else if let Some(id) = word.strip_prefix(b"session-id=") {
        session.log_client_session_id(id);
    } else if let Some(agent) = word.strip_prefix(b"agent=") {
        session.log_client_agent(agent);
    } else {
        capabilities.add(word);
    }
}
