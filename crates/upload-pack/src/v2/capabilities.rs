//! The one table that decides what is advertised, what is accepted and what is run.

use packwire_core::text::Quoted;
use packwire_core::{Error, HashKind, Result, protocol};

use super::{Call, Client, fetch, listings, ls_refs};
use crate::promisor;
use crate::session::Session;
use crate::settings::Unborn;

pub(super) type Command = fn(Call<'_, '_, '_, '_>) -> Result<()>;

pub(super) struct Capability {
    pub(super) name: &'static str,
    /// Its value, which may be empty, or `None` if it is turned off.
    pub(super) offer: fn(&Session<'_>) -> Result<Option<String>>,
    usage: Use,
}

#[derive(Clone, Copy)]
pub(super) enum Use {
    Command(Command),
    /// A line in front of a command, with or without a value.
    Remark(fn(&Session<'_>, &mut Client, Option<&[u8]>) -> Result<()>),
}

const IGNORED: Use = Use::Remark(|_, _, _| Ok(()));

pub(super) const CAPABILITIES: &[Capability] = &[
    Capability {
        name: "agent",
        offer: |session| Ok(Some(protocol::agent(session.repository.environment()))),
        usage: Use::Remark(|session, _, agent| {
            session.note_client_agent(agent.unwrap_or_default());
            Ok(())
        }),
    },
    Capability {
        name: "ls-refs",
        offer: |session| {
            Ok(Some(
                if session.settings.unborn == Unborn::Advertise {
                    "unborn"
                } else {
                    ""
                }
                .into(),
            ))
        },
        usage: Use::Command(ls_refs::run),
    },
    Capability {
        name: "fetch",
        offer: |session| Ok(Some(fetch::features(&session.settings))),
        usage: Use::Command(fetch::run),
    },
    Capability {
        name: "server-option",
        offer: |_| Ok(Some(String::new())),
        usage: IGNORED,
    },
    Capability {
        name: "object-format",
        offer: |session| Ok(Some(session.repository.hash().name().into())),
        usage: Use::Remark(take_object_format),
    },
    Capability {
        name: "session-id",
        offer: |session| {
            Ok(session
                .settings
                .advertise_session_id
                .then(|| session.events.session_id().into()))
        },
        usage: Use::Remark(|session, _, id| {
            session.note_client_session(id.unwrap_or_default());
            Ok(())
        }),
    },
    Capability {
        name: "object-info",
        offer: |session| Ok(session.settings.advertise_object_info.then(String::new)),
        usage: Use::Command(listings::object_info),
    },
    Capability {
        name: "bundle-uri",
        offer: |session| Ok(session.settings.advertise_bundle_uris.then(String::new)),
        usage: Use::Command(listings::bundle_uri),
    },
    Capability {
        name: "promisor-remote",
        offer: |session| {
            if session.settings.advertise_promisors {
                promisor::advertisement(session.repository)
            } else {
                Ok(None)
            }
        },
        usage: Use::Remark(|session, _, names| {
            session.promisor_accepted.set(promisor::accepts_any(
                session.repository,
                names.unwrap_or_default(),
            )?);
            Ok(())
        }),
    },
];

/// The capability of this name, if it is turned on.
pub(super) fn offered(session: &Session<'_>, name: &[u8]) -> Result<Option<(&'static str, Use)>> {
    let Some(capability) = CAPABILITIES
        .iter()
        .find(|capability| capability.name.as_bytes() == name)
    else {
        return Ok(None);
    };
    Ok((capability.offer)(session)?.map(|_| (capability.name, capability.usage)))
}

fn take_object_format(_: &Session<'_>, client: &mut Client, name: Option<&[u8]>) -> Result<()> {
    let name =
        name.ok_or_else(|| Error::Request("object-format capability requires an argument".into()))?;
    client.hash = HashKind::from_name(name)
        .ok_or_else(|| Error::Request(format!("unknown object format {}", Quoted(name))))?;
    Ok(())
}
