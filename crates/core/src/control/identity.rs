//! Who counts as one for the caps: a user, or else an address.

use std::net::{IpAddr, Ipv6Addr};

use crate::environment::Environment;

/// The address under which a client is counted. One subscriber has a whole /64 of IPv6, and
/// could otherwise pass for any number of clients.
pub fn counted_address(address: IpAddr) -> IpAddr {
    match address.to_canonical() {
        IpAddr::V6(address) => Ipv6Addr::from_bits(address.to_bits() & (u128::MAX << 64)).into(),
        plain => plain,
    }
}

/// The same for all requests of one party, whichever way they came.
pub(super) fn name(environment: &Environment) -> Vec<u8> {
    if let Some(user) = environment.get(super::USER_VARIABLE) {
        return user.to_vec();
    }
    let written = String::from_utf8_lossy(environment.get("REMOTE_ADDR").unwrap_or_default());
    // The daemon puts IPv6 in brackets, as git's does. A web server does not.
    let address = match written.trim_matches(['[', ']']).parse() {
        Ok(address) => counted_address(address).to_string(),
        Err(_) => written.into_owned(),
    };
    // No variable can hold a NUL, so no user has this name.
    format!("\0address\0{address}").into_bytes()
}
