//! The first message of versions 0 and 1: the visible refs, and the server's capabilities.

use packwire_core::protocol::{self, Advertisement, Mode, Version};
use packwire_core::refs::Ref;
use packwire_core::wire::PacketWriter;
use packwire_core::{ObjectId, Result};

use crate::session::Session;

/// The capabilities that no setting turns off, in git's order.
const FIXED_CAPABILITIES: &str = "multi_ack thin-pack side-band side-band-64k ofs-delta shallow \
    deepen-since deepen-not deepen-relative no-progress include-tag multi_ack_detailed";

/// Writes the advertisement. Returns the advertised ids if a request can follow on this
/// connection, and otherwise an empty list.
pub(super) fn write(
    session: &Session<'_>,
    version: Version,
    writer: &mut PacketWriter<'_>,
) -> Result<Vec<ObjectId>> {
    let head = session.refs.resolve(b"HEAD")?;
    let head = head.as_ref().and_then(|head| head.listed_as(b"HEAD"));
    let capabilities = capabilities(session, head.and_then(|head| head.target));
    let mut advertisement = Advertisement::start(writer, version, capabilities)?;

    let mut ids = Vec::new();
    let mut advertise = |found: Ref<'_>| {
        if session.mode == Mode::Stateful {
            ids.push(found.id);
        }
        advertisement.add(&found.id, found.name)?;
        if let Some(peeled) = session.refs.peel(&found)? {
            advertisement.add_peeled(&peeled, found.name)?;
        }
        Ok(())
    };
    if let Some(head) = head {
        advertise(head)?;
    }
    session.refs.for_each_readable(&[b""], advertise)?;

    advertisement.finish_within(session.repository, &session.refs)?;
    Ok(ids)
}

/// `head_target` is the ref that `HEAD` points to, if `HEAD` is an advertised symbolic ref.
fn capabilities(session: &Session<'_>, head_target: Option<&[u8]>) -> Vec<u8> {
    let Session {
        settings,
        repository,
        ..
    } = session;
    let mut list = FIXED_CAPABILITIES.as_bytes().to_vec();
    let mut add = |name: &str, value: &[u8]| list.extend([b" ", name.as_bytes(), value].concat());

    if settings.wants.hidden_tips {
        add("allow-tip-sha1-in-want", b"");
    }
    if settings.wants.reachable {
        add("allow-reachable-sha1-in-want", b"");
    }
    // `no-done` saves a round trip of stateless RPC, and git offers it only there.
    if session.mode == Mode::Advertise {
        add("no-done", b"");
    }
    if let Some(target) = head_target {
        add("symref=HEAD:", target);
    }
    if settings.allow_filter {
        add("filter", b"");
    }
    if settings.advertise_session_id {
        add("session-id=", session.events.session_id().as_bytes());
    }
    add("object-format=", repository.hash().name().as_bytes());
    add(
        "agent=",
        protocol::agent(repository.environment()).as_bytes(),
    );
    list
}
