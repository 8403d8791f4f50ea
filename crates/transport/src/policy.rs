//! The user's settings for every connection: which protocols, which version, how patient.

use std::time::Duration;

use packwire_core::config::Config;
use packwire_core::protocol::Version;
use packwire_core::text::Quoted;
use packwire_core::{Environment, Error, Repository, Result};

/// The settings and variables that a connection is made under.
#[derive(Clone, Copy)]
pub struct Context<'a> {
    pub(crate) config: &'a Config,
    pub(crate) environment: &'a Environment,
}

impl<'a> Context<'a> {
    pub fn new(config: &'a Config, environment: &'a Environment) -> Self {
        Self {
            config,
            environment,
        }
    }

    pub fn of(repository: &'a Repository) -> Self {
        Self::new(repository.config(), repository.environment())
    }
}

/// `is_from_user` is false for an address that a server named.
pub(crate) fn check_allowed(context: Context<'_>, scheme: &str, is_from_user: bool) -> Result<()> {
    let Context {
        config,
        environment,
    } = context;
    let is_from_user = is_from_user
        && environment
            .boolean("GIT_PROTOCOL_FROM_USER")?
            .unwrap_or(true);
    let rule = config
        .last(format!("protocol.{scheme}.allow"))
        .or(config.last("protocol.allow"));
    let is_allowed = match (environment.get("GIT_ALLOW_PROTOCOL"), rule) {
        (Some(list), _) => list
            .split(|&byte| byte == b':')
            .any(|name| name == scheme.as_bytes()),
        (None, Some(rule)) => match rule.string()?.to_ascii_lowercase().as_slice() {
            b"always" => true,
            b"never" => false,
            b"user" => is_from_user,
            _ => return Err(rule.bad("always, never or user")),
        },
        (None, None) => matches!(scheme, "ssh" | "git" | "http" | "https") || is_from_user,
    };
    is_allowed
        .then_some(())
        .ok_or_else(|| Error::Setup(format!("transport '{scheme}' not allowed")))
}

pub(crate) fn preferred_version(repository: &Repository) -> Result<Version> {
    // git's own programs read this variable too, and a helper that starts us must agree with us.
    let fallback = repository
        .environment()
        .get("GIT_TEST_PROTOCOL_VERSION")
        .filter(|value| !value.is_empty());
    match repository.config().string("protocol.version")?.or(fallback) {
        Some(b"0") => Ok(Version::V0),
        Some(b"1") => Ok(Version::V1),
        Some(b"2") | None => Ok(Version::V2),
        Some(other) => Err(Error::Setup(format!(
            "unknown value for config 'protocol.version': {}",
            Quoted(other)
        ))),
    }
}

/// How long a server may neither send nor read.
pub(crate) fn patience(config: &Config) -> Result<Option<Duration>> {
    const DEFAULT_SECONDS: u32 = 600;
    let seconds = config
        .integer("packwire.stalltimeout")?
        .unwrap_or(DEFAULT_SECONDS);
    Ok((seconds > 0).then(|| Duration::from_secs(seconds.into())))
}

/// The value of `GIT_PROTOCOL` that asks for `version`.
pub(crate) fn version_request(version: Version) -> Option<String> {
    (version != Version::V0).then(|| format!("version={}", version as u8))
}
