//! Finding the client's address behind the proxies that the operator has named.
//!
//! Anyone can send `X-Forwarded-For`, so an entry counts only if a trusted proxy wrote it.

use std::net::{IpAddr, SocketAddr};

use bstr::ByteSlice;
use packwire_core::{Error, Result, text};

pub(super) const FORWARDED_FOR: &str = "x-forwarded-for";

pub(super) struct Proxies(Vec<Network>);

/// IPv4 is held in its IPv6 form, so that both spellings of an address match.
struct Network {
    address: u128,
    mask: u128,
}

fn bits_of(address: IpAddr) -> u128 {
    match address {
        IpAddr::V4(address) => address.to_ipv6_mapped().to_bits(),
        IpAddr::V6(address) => address.to_bits(),
    }
}

impl Network {
    /// Takes `ADDRESS` or `ADDRESS/PREFIX`.
    fn parse(written: &str) -> Option<Self> {
        let (address, prefix) = match written.split_once('/') {
            Some((address, prefix)) => (address, Some(text::parse_decimal(prefix.as_bytes())?)),
            None => (written, None),
        };
        let address: IpAddr = address.parse().ok()?;
        let width: u64 = if address.is_ipv4() { 32 } else { 128 };
        let host_bits = width.checked_sub(prefix.unwrap_or(width))?;
        Some(Self {
            address: bits_of(address),
            mask: u128::MAX.unbounded_shl(host_bits as u32),
        })
    }

    fn contains(&self, address: IpAddr) -> bool {
        (bits_of(address) ^ self.address) & self.mask == 0
    }
}

impl Proxies {
    pub(super) fn parse(networks: &[String]) -> Result<Self> {
        let parse = |written: &String| {
            Network::parse(written).ok_or_else(|| {
                Error::Setup(format!(
                    "cannot trust the proxy '{written}': use ADDRESS[/PREFIX]"
                ))
            })
        };
        networks.iter().map(parse).collect::<Result<_>>().map(Self)
    }

    fn trusts(&self, address: IpAddr) -> bool {
        self.0.iter().any(|network| network.contains(address))
    }

    /// `headers` are the values of `X-Forwarded-For`, in order. `None` if a trusted proxy has
    /// written something that is no address.
    pub(super) fn client(&self, peer: IpAddr, headers: &[&[u8]]) -> Option<IpAddr> {
        let mut client = peer;
        // Each proxy adds the address that it heard from at the end.
        for entry in headers
            .iter()
            .rev()
            .flat_map(|header| header.rsplit_str(","))
        {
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

/// The values of `X-Forwarded-For` in the `start` of a request, for the listener, which counts a
/// connection before hyper has seen it. None if the headers go on, as the last one matters most.
pub(super) fn headers_in(start: &[u8]) -> Vec<&[u8]> {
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

/// Some proxies add the port.
fn parse_entry(entry: &[u8]) -> Option<IpAddr> {
    let entry = entry.to_str().ok()?;
    let address = match entry.parse::<SocketAddr>() {
        Ok(with_port) => with_port.ip(),
        Err(_) => entry.parse().ok()?,
    };
    Some(address.to_canonical())
}
