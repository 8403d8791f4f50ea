//! The first message: refs and capabilities.

use packwire_core::protocol::{self, Advertisement, Version};
use packwire_core::refs::Resolved;
use packwire_core::wire::PacketWriter;
use packwire_core::{ObjectId, Result};

use crate::Mode;
use crate::session::Session;

const ALWAYS: &str = "multi_ack thin-pack side-band side-band-64k ofs-delta shallow deepen-since deepen-not \
    deepen-relative no-progress include-tag multi_ack_detailed";

/// Returns the advertised ids, if a request can follow on this connection.
pub(super) fn write(session: &Session<'_>, version: Version, writer: &mut PacketWriter<'_>) -> Result<Vec<ObjectId>> {
    let mut advertisement = Advertisement::start(writer, version, capabilities(session)?)?;
    let mut ids = Vec::new();
    session.refs.for_each(&[b""], |found| {
        if session.mode == Mode::Stateful {
            ids.push(found.id);
        }
        advertisement.add(&found.id, found.name)?;
        session.refs.peel(&found)?.map_or(Ok(()), |peeled| advertisement.add_peeled(&peeled, found.name))
    })?;
    advertisement.finish(session.repository).map(|()| ids)
}

fn capabilities(session: &Session<'_>) -> Result<Vec<u8>> {
    let Session { settings, repository, .. } = session;
    let mut list = ALWAYS.as_bytes().to_vec();
    let mut add_if = |offered: bool, name: &str, value: &[u8]| {
        if offered {
            list.extend([b" ", name.as_bytes(), value].concat());
        }
    };
    add_if(settings.wants.hidden_tips, "allow-tip-sha1-in-want", b"");
    add_if(settings.wants.reachable, "allow-reachable-sha1-in-want", b"");
    add_if(session.mode == Mode::Advertise, "no-done", b"");
    if let Some(Resolved { target: Some(branch), id: Some(_), .. }) = session.refs.resolve(b"HEAD")? {
        add_if(true, "symref=HEAD:", &branch);
    }
    add_if(settings.allow_filter, "filter", b"");
    add_if(settings.advertise_session_id, "session-id=", session.events.session_id().as_bytes());
    add_if(true, "object-format=", repository.hash().name().as_bytes());
    add_if(true, "agent=", protocol::agent(repository.environment()).as_bytes());
    Ok(list)
}
