//! The client identity that limits are counted by: the user name, or else the client's address.
//!
//! A client must have the same identity over every transport.

use std::net::{IpAddr, Ipv6Addr};

use crate::environment::Environment;

/// The environment variable that gives the authenticated user's name to hooks and to the limits.
pub const USER_VARIABLE: &str = "PACKWIRE_USER";

/// Returns the address under which a client is counted: an IPv4 address, or the /64 prefix of an
/// IPv6 one. One subscriber has a whole /64, and could otherwise pass for any number of clients.
pub fn counted_address(address: IpAddr) -> IpAddr {
    const PREFIX_MASK: u128 = u128::MAX << 64;
    match address.to_canonical() {
        IpAddr::V6(address) => Ipv6Addr::from_bits(address.to_bits() & PREFIX_MASK).into(),
        ipv4 => ipv4,
    }
}

/// Returns the identity of the client whose request has this environment.
pub(super) fn client_identity(environment: &Environment) -> Vec<u8> {
    if let Some(user) = environment.get(USER_VARIABLE) {
        return user.to_vec();
    }

    let written = String::from_utf8_lossy(environment.get("REMOTE_ADDR").unwrap_or_default());
    // The daemon puts an IPv6 address in brackets, as git's does. A web server does not.
    let address = match written.trim_matches(['[', ']']).parse() {
        Ok(address) => counted_address(address).to_string(),
        Err(_) => written.into_owned(),
    };
    // No variable can hold a NUL, so this cannot be a user's name.
    format!("\0address\0{address}").into_bytes()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_client_is_counted_by_its_name_or_else_by_its_address() {
        for (user, address, expected) in [
            (Some("alice"), "192.0.2.1", "alice"),
            (None, "192.0.2.1", "\0address\x00192.0.2.1"),
            (None, "::ffff:192.0.2.1", "\0address\x00192.0.2.1"),
            (None, "2001:db8:0:1:a:b:c:d", "\0address\x002001:db8:0:1::"),
            (None, "[2001:db8:0:1::9]", "\0address\x002001:db8:0:1::"),
            (None, "unknown", "\0address\0unknown"),
        ] {
            let mut environment = Environment::default();
            environment.set("REMOTE_ADDR", address);
            if let Some(user) = user {
                environment.set(USER_VARIABLE, user);
            }
            assert_eq!(
                client_identity(&environment),
                expected.as_bytes(),
                "{address}"
            );
        }
    }
}
