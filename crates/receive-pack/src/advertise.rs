//! The first message: refs, other tips that we have, and capabilities.

use foldhash::HashSet;
use packwire_core::Result;
use packwire_core::protocol::{self, Advertisement, Version};
use packwire_core::wire::PacketWriter;

use crate::Session;

pub(crate) fn write(
    session: &Session<'_>,
    version: Version,
    writer: &mut PacketWriter<'_>,
) -> Result<()> {
    let mut others = Vec::new();
    // Under strict wants a push may not build on these, so the client must not think that it can.
    if !session.settings.is_strict {
        others = protocol::borrowed_tips(session.repository)?;
        session.refs.for_each_outside(|id| {
            others.push(id);
            Ok(())
        })?;
    }
    let mut unsaid: HashSet<_> = others.iter().copied().collect();

    let mut advertisement =
        Advertisement::start(writer, version, capabilities(session).into_bytes())?;
    session.refs.for_each(&[b""], |found| {
        if !unsaid.is_empty() {
            unsaid.remove(&found.id);
        }
        advertisement.add(&found.id, found.name)
    })?;
    others
        .iter()
        .filter(|id| !id.is_zero() && unsaid.remove(id))
        .try_for_each(|id| advertisement.add(id, b".have"))?;
    advertisement.finish_within(session.repository, &session.refs)
}

fn capabilities(session: &Session<'_>) -> String {
    let Session {
        settings,
        repository,
        ..
    } = session;
    let list = [
        Some("report-status report-status-v2 delete-refs side-band-64k quiet".into()),
        settings.advertise_atomic.then(|| "atomic".into()),
        settings.offset_deltas.then(|| "ofs-delta".into()),
        session
            .nonce
            .as_ref()
            .map(|nonce| format!("push-cert={}", nonce.text)),
        settings
            .advertise_push_options
            .then(|| "push-options".into()),
        settings
            .advertise_session_id
            .then(|| format!("session-id={}", session.events.session_id())),
        Some(format!(
            "object-format={} agent={}",
            repository.hash().name(),
            protocol::agent(repository.environment())
        )),
    ];
    list.into_iter()
        .flatten()
        .collect::<Vec<String>>()
        .join(" ")
}
