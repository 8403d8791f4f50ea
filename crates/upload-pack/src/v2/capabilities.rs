//! The capabilities of version 2. One table decides what is advertised, what is accepted and what
//! is run, so the three cannot disagree.

use packwire_core::text::Quoted;
use packwire_core::wire::PacketWriter;
use packwire_core::{Error, HashKind, Result, protocol};

use super::arguments::CommandArguments;
use super::fetch_arguments::FetchFeatures;
use super::{fetch, listings, ls_refs};
use crate::error::ServeResult;
use crate::promisor;
use crate::session::Session;
use crate::settings::Unborn;

/// Reads a command's arguments, and writes its response.
pub(super) type RunCommand =
    fn(&Session<'_>, CommandArguments<'_, '_>, &mut PacketWriter<'_>) -> ServeResult<()>;

/// Acts on a capability that the client sent, given its value if it has one. The [`HashKind`] is
/// the client's object format for this request.
type ReceiveOption = fn(&Session<'_>, &mut HashKind, Option<&[u8]>) -> Result<()>;

pub(super) struct Capability {
    pub(super) name: &'static str,
    /// Returns the value to advertise, which may be empty, or `None` if the capability is off.
    pub(super) offer: fn(&Session<'_>) -> Result<Option<String>>,
    usage: CapabilityUse,
}

/// How a client uses a capability.
#[derive(Clone, Copy)]
pub(super) enum CapabilityUse {
    /// As `command=NAME`.
    Command(RunCommand),
    /// As `NAME` or `NAME=VALUE`, along with a command.
    Option(ReceiveOption),
}

/// In the order of the advertisement.
pub(super) const CAPABILITIES: &[Capability] = &[
    Capability {
        name: "agent",
        offer: |session| Ok(Some(protocol::agent(session.repository.environment()))),
        usage: CapabilityUse::Option(|session, _, agent| {
            session.log_client_agent(agent.unwrap_or_default());
            Ok(())
        }),
    },
    Capability {
        name: "ls-refs",
        offer: |session| match session.settings.unborn {
            Unborn::Advertise => Ok(Some("unborn".into())),
            Unborn::Allow | Unborn::Ignore => Ok(Some(String::new())),
        },
        usage: CapabilityUse::Command(ls_refs::run),
    },
    Capability {
        name: "fetch",
        offer: |session| Ok(Some(FetchFeatures::of(&session.settings).advertisement())),
        usage: CapabilityUse::Command(fetch::run),
    },
    Capability {
        name: "server-option",
        offer: |_| Ok(Some(String::new())),
        // Server options are accepted, and have no effect on a fetch.
        usage: CapabilityUse::Option(|_, _, _| Ok(())),
    },
    Capability {
        name: "object-format",
        offer: |session| Ok(Some(session.repository.hash().name().into())),
        usage: CapabilityUse::Option(receive_object_format),
    },
    Capability {
        name: "session-id",
        offer: |session| {
            if !session.settings.advertise_session_id {
                return Ok(None);
            }
            Ok(Some(session.events.session_id().into()))
        },
        usage: CapabilityUse::Option(|session, _, id| {
            session.log_client_session_id(id.unwrap_or_default());
            Ok(())
        }),
    },
    Capability {
        name: "object-info",
        offer: |session| offer_without_value(session.settings.advertise_object_info),
        usage: CapabilityUse::Command(listings::object_info),
    },
    Capability {
        name: "bundle-uri",
        offer: |session| offer_without_value(session.settings.advertise_bundle_uris),
        usage: CapabilityUse::Command(listings::bundle_uri),
    },
    Capability {
        name: "promisor-remote",
        offer: |session| {
            if !session.settings.advertise_promisors {
                return Ok(None);
            }
            promisor::advertisement(session.repository)
        },
        usage: CapabilityUse::Option(|session, _, names| {
            let accepted = promisor::accepts_any(session.repository, names.unwrap_or_default())?;
            session.promisor_accepted.set(accepted);
            Ok(())
        }),
    },
];

/// Looks up a capability by name. Returns `None` if it is unknown or turned off.
pub(super) fn offered(
    session: &Session<'_>,
    name: &[u8],
) -> Result<Option<(&'static str, CapabilityUse)>> {
    let Some(capability) = CAPABILITIES
        .iter()
        .find(|capability| capability.name.as_bytes() == name)
    else {
        return Ok(None);
    };
    if (capability.offer)(session)?.is_none() {
        return Ok(None);
    }
    Ok(Some((capability.name, capability.usage)))
}

fn offer_without_value(is_on: bool) -> Result<Option<String>> {
    Ok(if is_on { Some(String::new()) } else { None })
}

fn receive_object_format(
    _: &Session<'_>,
    client_hash: &mut HashKind,
    name: Option<&[u8]>,
) -> Result<()> {
    let name =
        name.ok_or_else(|| Error::Request("object-format capability requires an argument".into()))?;
    *client_hash = HashKind::from_name(name)
        .ok_or_else(|| Error::Request(format!("unknown object format {}", Quoted(name))))?;
    Ok(())
}
