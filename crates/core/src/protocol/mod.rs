//! The parts of git's protocol that fetching and pushing share.

mod advertisement;
mod borrowed;
mod hidden;
mod visible;

pub use advertisement::Advertisement;
pub use borrowed::borrowed_tips;
pub use visible::VisibleRefs;

use crate::config::Config;
use crate::environment::Environment;
use crate::error::Result;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Version {
    #[default]
    V0 = 0,
    V1 = 1,
    V2 = 2,
}

impl Version {
    /// The highest known version that `GIT_PROTOCOL` asks for.
    pub fn requested(environment: &Environment) -> Self {
        let parameters = environment
            .get("GIT_PROTOCOL")
            .unwrap_or_default()
            .split(|&byte| byte == b':');
        let version = |parameter: &[u8]| match parameter {
            b"version=1" => Self::V1,
            b"version=2" => Self::V2,
            _ => Self::V0,
        };
        parameters.map(version).max().unwrap_or_default()
    }
}

/// Which part of a conversation one call of a service serves.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    /// All of it, over one connection.
    Stateful,
    /// The first message of a stateless conversation.
    Advertise,
    /// One request and its response, with no advertisement.
    Stateless,
}

/// `packwire.strictWants`: a peer gets to know nothing that the refs it can see do not reach.
pub fn is_strict(config: &Config) -> Result<bool> {
    config.is_guard_on("packwire.strictwants", false)
}

/// The value of the `agent` capability, which `GIT_USER_AGENT` overrides.
pub fn agent(environment: &Environment) -> String {
    let name = environment
        .get("GIT_USER_AGENT")
        .unwrap_or(concat!("packwire/", env!("CARGO_PKG_VERSION")).as_bytes());
    name.trim_ascii()
        .iter()
        .map(|&byte| {
            if byte.is_ascii_graphic() {
                byte.into()
            } else {
                '.'
            }
        })
        .collect()
}
