//! The first message: refs and capabilities.

use packwire_core::protocol::{self, Advertisement, Version};
use packwire_core::refs::Ref;
use packwire_core::wire::PacketWriter;
use packwire_core::{ObjectId, Result};

use crate::session::Session;
use packwire_core::protocol::Mode;

const ALWAYS: &str = "multi_ack thin-pack side-band side-band-64k ofs-delta shallow deepen-since deepen-not \
    deepen-relative no-progress include-tag multi_ack_detailed";

/// Returns the advertised ids, if a request can follow on this connection.
pub(super) fn write(
    session: &Session<'_>,
    version: Version,
    writer: &mut PacketWriter<'_>,
) -> Result<Vec<ObjectId>> {
    let head = session.refs.resolve(b"HEAD")?;
    let head = head.as_ref().and_then(|head| head.listed_as(b"HEAD"));
    let mut advertisement = Advertisement::start(
        writer,
        version,
        capabilities(session, head.and_then(|head| head.target)),
    )?;
    let mut ids = Vec::new();
    let mut list = |found: Ref<'_>| {
        if session.mode == Mode::Stateful {
            ids.push(found.id);
        }
        advertisement.add(&found.id, found.name)?;
        session.refs.peel(&found)?.map_or(Ok(()), |peeled| {
            advertisement.add_peeled(&peeled, found.name)
        })
    };
    head.map_or(Ok(()), &mut list)?;
    session.refs.for_each_readable(&[b""], list)?;
    advertisement
        .finish_within(session.repository, &session.refs)
        .map(|()| ids)
}

fn capabilities(session: &Session<'_>, branch: Option<&[u8]>) -> Vec<u8> {
    let Session {
        settings,
        repository,
        ..
    } = session;
    let mut list = ALWAYS.as_bytes().to_vec();
    let mut add_if = |offered: bool, name: &str, value: &[u8]| {
        if offered {
            list.extend([b" ", name.as_bytes(), value].concat());
        }
    };
    add_if(settings.wants.hidden_tips, "allow-tip-sha1-in-want", b"");
    add_if(
        settings.wants.reachable,
        "allow-reachable-sha1-in-want",
        b"",
    );
    add_if(session.mode == Mode::Advertise, "no-done", b"");
    add_if(branch.is_some(), "symref=HEAD:", branch.unwrap_or_default());
    add_if(settings.allow_filter, "filter", b"");
    if settings.advertise_session_id {
        add_if(true, "session-id=", session.events.session_id().as_bytes());
    }
    add_if(true, "object-format=", repository.hash().name().as_bytes());
    add_if(
        true,
        "agent=",
        protocol::agent(repository.environment()).as_bytes(),
    );
    list
}
