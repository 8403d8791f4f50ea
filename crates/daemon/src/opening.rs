//! How a connection opens. In git:// that is one packet: a service, a path, a host and parameters.

use std::io::BufRead;
use std::time::Duration;

use bstr::ByteSlice;
use packwire_access::{Admission, Service};
use packwire_core::text::Quoted;
use packwire_core::wire::{Packet, PacketReader, PacketWriter, Sink};
use packwire_core::{Error, Result};

use crate::listener::Excuse;

/// What is said on a connection before its service starts.
pub trait Opening: Sync {
    /// Its name in the audit log.
    fn transport(&self) -> &'static str;
    /// Whether `start` is enough for the connection to get its process.
    fn has_arrived(&self, start: &[u8]) -> bool;
    /// All that a client is sent if it gets none.
    fn excuse(&self, reason: Excuse) -> Vec<u8>;
    /// By the time an error is returned, the client has been told.
    fn read_request(
        &self,
        input: &mut dyn BufRead,
        output: &mut dyn Sink,
        patience: Option<Duration>,
    ) -> Result<Greeting>;
    /// Comes last before the service. An error, of which the client has been told, refuses the request.
    fn accept(&self, admission: &Admission, output: &mut dyn Sink) -> Result<()>;
    fn deny(&self, message: &str, output: &mut dyn Sink) -> Result<()>;
}

/// What a client asks for.
pub struct Greeting {
    pub(crate) service: Service,
    pub(crate) path: Vec<u8>,
    /// In lower case, and fit to be one step of a path.
    pub(crate) host: Option<String>,
    pub(crate) port: String,
    /// For `GIT_PROTOCOL`.
    pub(crate) parameters: Vec<u8>,
}

pub(crate) struct GitOpening;

impl Opening for GitOpening {
    fn transport(&self) -> &'static str {
        "git"
    }

    /// The whole packet, or what can never become one.
    fn has_arrived(&self, mut start: &[u8]) -> bool {
        !matches!(
            PacketReader::new(&mut start, None).read(),
            Ok(Packet::End) | Err(Error::Connection(_))
        )
    }

    fn excuse(&self, reason: Excuse) -> Vec<u8> {
        let mut packet = Vec::new();
        let _ = self.deny(&reason.to_string(), &mut packet);
        packet
    }

    fn read_request(
        &self,
        input: &mut dyn BufRead,
        output: &mut dyn Sink,
        _: Option<Duration>,
    ) -> Result<Greeting> {
        Greeting::read(&mut PacketReader::new(input, None))
            .inspect_err(|error| drop(self.deny(&error.for_peer(), output)))
    }

    fn accept(&self, _: &Admission, _: &mut dyn Sink) -> Result<()> {
        Ok(())
    }

    fn deny(&self, message: &str, output: &mut dyn Sink) -> Result<()> {
        PacketWriter::new(output, None).error(message)
    }
}

impl Greeting {
    pub fn new(service: Service, path: &[u8]) -> Self {
        Self {
            service,
            path: path.to_vec(),
            host: None,
            port: String::new(),
            parameters: Vec::new(),
        }
    }

    fn read(reader: &mut PacketReader<'_>) -> Result<Self> {
        let mut fields = reader
            .line_before_flush("nothing")?
            .unwrap_or_default()
            .split_str("\0");
        let command = fields.next().unwrap_or_default();
        let command = command.strip_suffix(b"\n").unwrap_or(command);
        let parts = command
            .strip_prefix(b"git-")
            .and_then(|rest| rest.split_once_str(" "));
        let (service, path) = parts
            .and_then(|(name, path)| Some((Service::from_name(name)?, path.to_vec())))
            .ok_or_else(|| Error::Request(format!("Protocol error: {}", Quoted(command))))?;
        let (host, port) = match fields.next().unwrap_or_default() {
            b"" => (None, String::new()),
            field => split_host(field)
                .ok_or_else(|| Error::Request(format!("Invalid request: {}", Quoted(field))))?,
        };
        Ok(Self {
            service,
            path,
            host,
            port,
            parameters: bstr::join(":", fields.filter(|field| !field.is_empty())),
        })
    }
}

fn split_host(field: &[u8]) -> Option<(Option<String>, String)> {
    let field = field.to_str().ok()?.to_ascii_lowercase();
    let place = field.strip_prefix("host=")?;
    let (host, port) = match place.strip_prefix('[') {
        Some(rest) => rest
            .split_once(']')
            .map(|(host, port)| (host, port.trim_start_matches(':')))?,
        None => place.split_once(':').unwrap_or((place, "")),
    };
    let host = host.trim_end_matches('.');
    let is_plain = !place.starts_with(['.', '-'])
        && !host.starts_with(['.', '-'])
        && host
            .chars()
            .all(|letter| letter.is_alphanumeric() || ".-_:%".contains(letter))
        && port.bytes().all(|digit| digit.is_ascii_digit());
    is_plain.then(|| {
        (
            Some(host.to_owned()).filter(|host| !host.is_empty()),
            port.to_owned(),
        )
    })
}
