//! The client's first packet: a service, a path, a host and parameters.

use bstr::ByteSlice;
use packwire_access::Service;
use packwire_core::text::Quoted;
use packwire_core::wire::{Packet, PacketReader};
use packwire_core::{Error, Result};

pub(crate) struct Greeting {
    pub(crate) service: Service,
    pub(crate) path: Vec<u8>,
    /// In lower case, and fit to be one step of a path.
    pub(crate) host: Option<String>,
    pub(crate) port: String,
    /// For `GIT_PROTOCOL`.
    pub(crate) parameters: Vec<u8>,
}

/// Whether `start` holds the whole packet, or what can never become one.
pub(crate) fn has_arrived(mut start: &[u8]) -> bool {
    !matches!(PacketReader::new(&mut start, None).read(), Ok(Packet::End) | Err(Error::Connection(_)))
}

impl Greeting {
    pub(crate) fn read(reader: &mut PacketReader<'_>) -> Result<Self> {
        let mut fields = reader.line_before_flush("nothing")?.unwrap_or_default().split_str("\0");
        let command = fields.next().unwrap_or_default();
        let command = command.strip_suffix(b"\n").unwrap_or(command);
        let parts = command.strip_prefix(b"git-").and_then(|rest| rest.split_once_str(" "));
        let (service, path) = parts
            .and_then(|(name, path)| Some((Service::from_name(name)?, path.to_vec())))
            .ok_or_else(|| Error::Request(format!("Protocol error: {}", Quoted(command))))?;
        let (host, port) = match fields.next().unwrap_or_default() {
            b"" => (None, String::new()),
            field => split_host(field).ok_or_else(|| Error::Request(format!("Invalid request: {}", Quoted(field))))?,
        };
        Ok(Self { service, path, host, port, parameters: bstr::join(":", fields.filter(|field| !field.is_empty())) })
    }
}

fn split_host(field: &[u8]) -> Option<(Option<String>, String)> {
    let field = field.to_str().ok()?.to_ascii_lowercase();
    let place = field.strip_prefix("host=")?;
    let (host, port) = match place.strip_prefix('[') {
        Some(rest) => rest.split_once(']').map(|(host, port)| (host, port.trim_start_matches(':')))?,
        None => place.split_once(':').unwrap_or((place, "")),
    };
    let host = host.trim_end_matches('.');
    let is_plain = !place.starts_with(['.', '-'])
        && !host.starts_with(['.', '-'])
        && host.chars().all(|letter| letter.is_alphanumeric() || ".-_:%".contains(letter))
        && port.bytes().all(|digit| digit.is_ascii_digit());
    is_plain.then(|| (Some(host.to_owned()).filter(|host| !host.is_empty()), port.to_owned()))
}
