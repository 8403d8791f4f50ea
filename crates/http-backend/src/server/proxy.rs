//! Finds the client's address behind the proxies that the operator trusts.
//!
//! Anyone can send `X-Forwarded-For`, so an entry counts only if a trusted proxy wrote it.

use std::net::{IpAddr, SocketAddr};

use bstr::ByteSlice;
use packwire_core::{Error, Result, text};

pub(super) const FORWARDED_FOR: &str = "x-forwarded-for";

/// The networks that `--trusted-proxy` names.
pub(super) struct TrustedProxies(Vec<IpNetwork>);

/// An IPv4 network is held in its IPv4-mapped IPv6 form, so that both spellings of an address
/// match.
struct IpNetwork {
    address: u128,
    mask: u128,
}

fn ipv6_bits(address: IpAddr) -> u128 {
    match address {
        IpAddr::V4(address) => address.to_ipv6_mapped().to_bits(),
        IpAddr::V6(address) => address.to_bits(),
    }
}

impl IpNetwork {
    /// Parses `ADDRESS` or `ADDRESS/PREFIX`.
    fn parse(written: &str) -> Option<Self> {
        let (address, prefix) = match written.split_once('/') {
            Some((address, prefix)) => (address, Some(text::parse_decimal(prefix.as_bytes())?)),
            None => (written, None),
        };
        let address: IpAddr = address.parse().ok()?;
        let width: u64 = if address.is_ipv4() { 32 } else { 128 };
        let host_bits = width.checked_sub(prefix.unwrap_or(width))?;
        Some(Self {
            address: ipv6_bits(address),
            mask: u128::MAX.unbounded_shl(host_bits as u32),
        })
    }

    fn contains(&self, address: IpAddr) -> bool {
        ipv6_bits(address) & self.mask == self.address & self.mask
    }
}

impl TrustedProxies {
    pub(super) fn parse(arguments: &[String]) -> Result<Self> {
        let mut networks = Vec::new();
        for written in arguments {
            let Some(network) = IpNetwork::parse(written) else {
                return Err(Error::Setup(format!(
                    "cannot trust the proxy '{written}': use ADDRESS[/PREFIX]"
                )));
            };
            networks.push(network);
        }
        Ok(Self(networks))
    }

    fn trusts(&self, address: IpAddr) -> bool {
        self.0.iter().any(|network| network.contains(address))
    }

    /// The address of the client behind `peer`. `headers` are the values of `X-Forwarded-For`, in
    /// order.
    ///
    /// Returns `None` if a trusted proxy has written something that is not an address.
    pub(super) fn client(&self, peer: IpAddr, headers: &[&[u8]]) -> Option<IpAddr> {
        // Each proxy appends the address of its own peer. So the entries are followed from the end,
        // for as long as the one who wrote the next entry is trusted.
        let entries = headers
            .iter()
            .rev()
            .flat_map(|header| header.rsplit_str(","));
        let mut client = peer;
        for entry in entries {
            if !self.trusts(client) {
                break;
            }
            let entry = entry.trim_ascii();
            if !entry.is_empty() {
                client = parse_entry(entry)?;
            }
        }
        Some(client)
    }
}

/// The values of `X-Forwarded-For` in the `start` of a request. The listener needs them to count a
/// connection before hyper has parsed it.
///
/// The result is empty if the headers are incomplete, because the last value matters most.
pub(super) fn forwarded_for_values(start: &[u8]) -> Vec<&[u8]> {
    let mut values = Vec::new();
    for line in start.lines().skip(1) {
        if line.is_empty() {
            return values;
        }
        if let Some((name, value)) = line.split_once_str(":")
            && name.eq_ignore_ascii_case(FORWARDED_FOR.as_bytes())
        {
            values.push(value);
        }
    }
    Vec::new()
}

/// Parses an address, to which some proxies add a port.
fn parse_entry(entry: &[u8]) -> Option<IpAddr> {
    let entry = entry.to_str().ok()?;
    let address = match entry.parse::<SocketAddr>() {
        Ok(with_port) => with_port.ip(),
        Err(_) => entry.parse().ok()?,
    };
    Some(address.to_canonical())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_network_contains_the_addresses_with_its_prefix() {
        let cases = [
            ("192.0.2.1", "192.0.2.1", true),
            ("192.0.2.1", "192.0.2.2", false),
            ("192.0.2.1", "::ffff:192.0.2.1", true),
            ("192.0.2.9/25", "192.0.2.127", true),
            ("192.0.2.9/25", "192.0.2.128", false),
            ("0.0.0.0/0", "203.0.113.7", true),
            ("0.0.0.0/0", "2001:db8::1", false),
            ("2001:db8::/32", "2001:db8:ffff::1", true),
            ("2001:db8::/32", "2001:db9::1", false),
            ("::/0", "2001:db8::1", true),
        ];
        for (network, address, expected) in cases {
            let contains = IpNetwork::parse(network)
                .unwrap()
                .contains(address.parse().unwrap());
            assert_eq!(contains, expected, "{network} {address}");
        }
        for bad in [
            "",
            "proxy",
            "192.0.2",
            "192.0.2.0/",
            "192.0.2.0/33",
            "::/129",
            "::/-1",
            "192.0.2.1:80",
        ] {
            assert!(TrustedProxies::parse(&[bad.into()]).is_err(), "{bad}");
        }
    }

    #[test]
    fn the_client_is_the_last_address_that_is_not_a_trusted_proxy() {
        const PROXY: &str = "192.0.2.1";
        const CLIENT: &str = "203.0.113.7";
        let cases: [(_, &[&str], _); 11] = [
            (PROXY, &[], Some(PROXY)),
            (PROXY, &["203.0.113.7"], Some(CLIENT)),
            (PROXY, &["203.0.113.7:4711 , ,192.0.2.2"], Some(CLIENT)),
            (PROXY, &["::ffff:203.0.113.7"], Some(CLIENT)),
            (PROXY, &["[2001:db8::1]:80"], Some("2001:db8::1")),
            (PROXY, &["192.0.2.3, 192.0.2.2"], Some("192.0.2.3")),
            (PROXY, &["unknown"], None),
            // What the client itself wrote is never looked at.
            (PROXY, &["198.51.100.1", "203.0.113.7"], Some(CLIENT)),
            (PROXY, &["unknown, 203.0.113.7"], Some(CLIENT)),
            (CLIENT, &["198.51.100.1"], Some(CLIENT)),
            (CLIENT, &["unknown"], Some(CLIENT)),
        ];
        let proxies = TrustedProxies::parse(&["192.0.2.0/24".into()]).unwrap();
        for (peer, headers, expected) in cases {
            let values: Vec<_> = headers.iter().map(|value| value.as_bytes()).collect();
            let client = proxies.client(peer.parse().unwrap(), &values);
            let expected = expected.map(|address| address.parse().unwrap());
            assert_eq!(client, expected, "{peer} {headers:?}");
        }
    }

    #[test]
    fn only_complete_headers_give_values() {
        let cases: [(_, &[&[u8]]); 4] = [
            (
                "X-Forwarded-For: a\r\nx-forwarded-for:b\r\n\r\n",
                &[b" a", b"b"],
            ),
            ("X-Forwarded-For: a\r\n", &[]),
            ("X-Forwarded-Host: a\r\n\r\n", &[]),
            ("\r\nX-Forwarded-For: in the body\r\n\r\n", &[]),
        ];
        for (headers, expected) in cases {
            let start = format!("GET / HTTP/1.1\r\n{headers}");
            assert_eq!(
                forwarded_for_values(start.as_bytes()),
                expected,
                "{headers:?}"
            );
        }
    }
}
