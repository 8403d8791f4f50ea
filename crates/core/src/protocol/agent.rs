//! The `agent` capability, by which each side names its implementation.

use crate::environment::Environment;

const DEFAULT_AGENT: &str = concat!("packwire/", env!("CARGO_PKG_VERSION"));

/// Returns the value of the `agent` capability, which `GIT_USER_AGENT` overrides.
///
/// Capabilities are separated by spaces, so a space or an unprintable byte becomes a dot.
pub fn agent(environment: &Environment) -> String {
    let name = environment
        .get("GIT_USER_AGENT")
        .unwrap_or(DEFAULT_AGENT.as_bytes());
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
