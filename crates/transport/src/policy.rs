//! The settings that apply to every connection: the allowed protocols, the protocol version, and
//! the timeout.
//!
//! [`check_allowed`] must pass before a client connects, and again before it follows a redirect.

use std::time::Duration;

use packwire_core::config::Config;
use packwire_core::protocol::Version;
use packwire_core::text::Quoted;
use packwire_core::{Environment, Error, Repository, Result};

/// The configuration and environment that a connection is made with. It needs no repository.
#[derive(Clone, Copy)]
pub struct Context<'a> {
    pub(crate) config: &'a Config,
    pub(crate) environment: &'a Environment,
}

impl<'a> Context<'a> {
    /// For a client that runs outside a repository.
    pub fn new(config: &'a Config, environment: &'a Environment) -> Self {
        Self {
            config,
            environment,
        }
    }

    /// For a client that runs in `repository`.
    pub fn of(repository: &'a Repository) -> Self {
        Self::new(repository.config(), repository.environment())
    }
}

/// Who supplied a URL. A protocol whose policy is `user` is allowed only for the user's own URLs.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum UrlSource {
    /// The command line. git sets `GIT_PROTOCOL_FROM_USER=0` if it did not get the URL from the
    /// user.
    CommandLine,
    /// A server's redirect.
    Redirect,
}

/// Fails unless the user's policy allows the protocol `scheme`.
pub(crate) fn check_allowed(context: Context<'_>, scheme: &str, source: UrlSource) -> Result<()> {
    if !is_allowed(context, scheme, source)? {
        // The wording is git's, which git's tests match.
        return Err(Error::Setup(format!("transport '{scheme}' not allowed")));
    }
    Ok(())
}

/// The first of these that is set decides: `GIT_ALLOW_PROTOCOL`, `protocol.<scheme>.allow`,
/// `protocol.allow`.
fn is_allowed(context: Context<'_>, scheme: &str, source: UrlSource) -> Result<bool> {
    let Context {
        config,
        environment,
    } = context;
    let is_from_user = match source {
        UrlSource::CommandLine => environment
            .boolean("GIT_PROTOCOL_FROM_USER")?
            .unwrap_or(true),
        UrlSource::Redirect => false,
    };

    if let Some(list) = environment.get("GIT_ALLOW_PROTOCOL") {
        let mut allowed = list.split(|&byte| byte == b':');
        return Ok(allowed.any(|name| name == scheme.as_bytes()));
    }

    let setting = config
        .last(format!("protocol.{scheme}.allow"))
        .or(config.last("protocol.allow"));
    if let Some(setting) = setting {
        return match setting.string()?.to_ascii_lowercase().as_slice() {
            b"always" => Ok(true),
            b"never" => Ok(false),
            b"user" => Ok(is_from_user),
            _ => Err(setting.bad("always, never or user")),
        };
    }

    let is_safe_by_default = matches!(scheme, "ssh" | "git" | "http" | "https");
    Ok(is_safe_by_default || is_from_user)
}

/// The protocol version to ask for: `protocol.version`, which defaults to 2.
pub(crate) fn preferred_version(repository: &Repository) -> Result<Version> {
    // git's HTTP helper reads this variable too, and it must choose the same version as we do.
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

/// `packwire.stallTimeout`: how long a server may neither send nor read. `None` means no limit.
pub(crate) fn stall_timeout(config: &Config) -> Result<Option<Duration>> {
    const DEFAULT_SECONDS: u32 = 600;
    match config
        .integer("packwire.stalltimeout")?
        .unwrap_or(DEFAULT_SECONDS)
    {
        0 => Ok(None),
        seconds => Ok(Some(Duration::from_secs(seconds.into()))),
    }
}

/// The value of `GIT_PROTOCOL` that asks for `version`. Version 0 is asked for by sending nothing.
pub(crate) fn version_request(version: Version) -> Option<String> {
    if version == Version::V0 {
        return None;
    }
    Some(format!("version={}", version as u8))
}

#[cfg(test)]
mod tests {
    use super::UrlSource::{CommandLine, Redirect};
    use super::*;
    use crate::testing::settings;

    fn check(items: &str, scheme: &str, source: UrlSource) -> Result<()> {
        let (config, environment) = settings(&Vec::from_iter(items.split_whitespace()));
        check_allowed(Context::new(&config, &environment), scheme, source)
    }

    #[test]
    fn protocols_are_allowed_as_in_git() {
        // The settings, the scheme, and whether it is allowed on the command line and in a
        // redirect.
        for (items, scheme, on_command_line, in_redirect) in [
            ("", "ssh", true, true),
            ("", "git", true, true),
            ("", "http", true, true),
            ("", "https", true, true),
            ("", "file", true, false),
            ("", "other", true, false),
            ("GIT_PROTOCOL_FROM_USER=0", "file", false, false),
            ("GIT_PROTOCOL_FROM_USER=0", "https", true, true),
            ("GIT_PROTOCOL_FROM_USER=1", "file", true, false),
            ("protocol.allow=never", "https", false, false),
            ("protocol.allow=user", "https", true, false),
            ("protocol.allow=Always", "file", true, true),
            (
                "protocol.allow=user GIT_PROTOCOL_FROM_USER=0",
                "ssh",
                false,
                false,
            ),
            (
                "protocol.ssh.allow=always protocol.allow=never",
                "ssh",
                true,
                true,
            ),
            (
                "protocol.ssh.allow=never protocol.allow=always",
                "ssh",
                false,
                false,
            ),
            ("protocol.http.allow=never", "https", true, true),
            ("GIT_ALLOW_PROTOCOL=ssh:file", "file", true, true),
            ("GIT_ALLOW_PROTOCOL=https", "http", false, false),
            ("GIT_ALLOW_PROTOCOL=", "ssh", false, false),
            (
                "GIT_ALLOW_PROTOCOL=git protocol.git.allow=never",
                "git",
                true,
                true,
            ),
            (
                "GIT_ALLOW_PROTOCOL=git protocol.ssh.allow=always",
                "ssh",
                false,
                false,
            ),
        ] {
            for (source, expected) in [(CommandLine, on_command_line), (Redirect, in_redirect)] {
                let is_allowed = check(items, scheme, source).is_ok();
                assert_eq!(is_allowed, expected, "{scheme} {source:?} {items}");
            }
        }
    }

    #[test]
    fn a_policy_that_cannot_be_understood_allows_nothing() {
        for items in ["protocol.allow=maybe", "GIT_PROTOCOL_FROM_USER=maybe"] {
            assert!(check(items, "https", CommandLine).is_err(), "{items}");
        }
    }
}
