//! The advertisement: the visible refs, `.have` lines for other tips, and the capabilities.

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
    // The tips of alternates and of other namespaces spare the client sending what they reach. Under
    // strict wants a push may not build on them, so they are not offered.
    let mut other_tips = Vec::new();
    if !session.settings.is_strict {
        other_tips = protocol::alternate_tips(session.repository)?;
        session.refs.for_each_outside(|id| {
            other_tips.push(id);
            Ok(())
        })?;
    }
    let mut not_yet_shown: HashSet<_> = other_tips.iter().copied().collect();

    let mut advertisement =
        Advertisement::start(writer, version, capabilities(session).into_bytes())?;
    session.refs.for_each(&[b""], |found| {
        if !not_yet_shown.is_empty() {
            not_yet_shown.remove(&found.id);
        }
        advertisement.add(&found.id, found.name)
    })?;
    for id in &other_tips {
        // An id needs no `.have` line if a ref or an earlier line has shown it.
        if !id.is_zero() && not_yet_shown.remove(id) {
            advertisement.add(id, b".have")?;
        }
    }
    advertisement.finish_within(session.repository, &session.refs)
}

fn capabilities(session: &Session<'_>) -> String {
    let Session {
        settings,
        repository,
        ..
    } = session;
    let mut list =
        vec!["report-status report-status-v2 delete-refs side-band-64k quiet".to_owned()];
    if settings.advertise_atomic {
        list.push("atomic".into());
    }
    if settings.offset_deltas {
        list.push("ofs-delta".into());
    }
    if let Some(nonce) = &session.nonce {
        list.push(format!("push-cert={}", nonce.text));
    }
    if settings.advertise_push_options {
        list.push("push-options".into());
    }
    if settings.advertise_session_id {
        list.push(format!("session-id={}", session.events.session_id()));
    }
    list.push(format!("object-format={}", repository.hash().name()));
    list.push(format!(
        "agent={}",
        protocol::agent(repository.environment())
    ));
    list.join(" ")
}
