//! The start of a connection, up to where its service takes over.
//!
//! In git:// the client sends one pkt-line: `git-SERVICE PATH\0host=HOST:PORT\0\0PARAMETER\0...`,
//! in which everything after the path is optional. The host can become part of a path on this
//! machine, so it is validated here.

use std::io::BufRead;
use std::time::Duration;

use bstr::ByteSlice;
use packwire_access::{Admission, Service};
use packwire_core::text::Quoted;
use packwire_core::wire::{Packet, PacketReader, PacketWriter, Sink};
use packwire_core::{Error, Result};

use crate::listener::RefusalReason;

/// The exchange that comes before a connection's service starts. The default is that of git://.
pub trait Opening: Sync {
    /// The `transport` field of the audit log.
    fn transport(&self) -> &'static str;
    /// Whether `start`, the bytes that the client has sent so far, is enough for the connection to
    /// get its process.
    fn has_arrived(&self, start: &[u8]) -> bool;
    /// The whole reply to a client that the listener refuses.
    fn excuse(&self, reason: RefusalReason) -> Vec<u8>;
    /// Reads the client's request, for which `timeout` is the daemon's `--init-timeout`. By the
    /// time an error is returned, the client has been told of it.
    fn read_request(
        &self,
        input: &mut dyn BufRead,
        output: &mut dyn Sink,
        timeout: Option<Duration>,
    ) -> Result<DaemonRequest>;
    /// Called last before the service starts. An error refuses the request, and the client must
    /// have been told of it.
    fn accept(&self, admission: &Admission, output: &mut dyn Sink) -> Result<()>;
    /// Tells the client that its request is denied.
    fn deny(&self, message: &str, output: &mut dyn Sink) -> Result<()>;
}

/// The request that opens a connection: a service and a path, and optionally a host and parameters.
pub struct DaemonRequest {
    pub(crate) service: Service,
    pub(crate) path: Vec<u8>,
    /// In lower case, and safe to use as one component of a path.
    pub(crate) host: Option<String>,
    /// Only digits. Empty if the client named no port.
    pub(crate) port: String,
    /// The extra parameters, joined by colons as `GIT_PROTOCOL` has them.
    pub(crate) parameters: Vec<u8>,
}

/// The opening of git://.
pub(crate) struct GitOpening;

impl Opening for GitOpening {
    fn transport(&self) -> &'static str {
        "git"
    }

    /// True for a whole pkt-line, and for bytes that can never become one.
    fn has_arrived(&self, mut start: &[u8]) -> bool {
        !matches!(
            PacketReader::new(&mut start, None).read(),
            Ok(Packet::End) | Err(Error::Connection(_))
        )
    }

    fn excuse(&self, reason: RefusalReason) -> Vec<u8> {
        let mut packet = Vec::new();
        let _ = self.deny(&reason.to_string(), &mut packet);
        packet
    }

    fn read_request(
        &self,
        input: &mut dyn BufRead,
        output: &mut dyn Sink,
        _: Option<Duration>,
    ) -> Result<DaemonRequest> {
        let request = DaemonRequest::read(&mut PacketReader::new(input, None));
        if let Err(error) = &request {
            let _ = self.deny(&error.for_peer(), output);
        }
        request
    }

    fn accept(&self, _: &Admission, _: &mut dyn Sink) -> Result<()> {
        Ok(())
    }

    fn deny(&self, message: &str, output: &mut dyn Sink) -> Result<()> {
        PacketWriter::new(output, None).error(message)
    }
}

impl DaemonRequest {
    /// A request with no host and no extra parameters.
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
        let line = reader.line_before_flush("nothing")?;
        Self::parse(line.unwrap_or_default())
    }

    fn parse(line: &[u8]) -> Result<Self> {
        let mut fields = line.split_str("\0");
        let command = fields.next().unwrap_or_default();
        let command = command.strip_suffix(b"\n").unwrap_or(command);
        let Some((service, path)) = parse_command(command) else {
            return Err(Error::Request(format!(
                "Protocol error: {}",
                Quoted(command)
            )));
        };
        let mut request = Self::new(service, path);

        let host_field = fields.next().unwrap_or_default();
        if !host_field.is_empty() {
            let Some((host, port)) = parse_host(host_field) else {
                return Err(Error::Request(format!(
                    "Invalid request: {}",
                    Quoted(host_field)
                )));
            };
            if !host.is_empty() {
                request.host = Some(host);
            }
            request.port = port;
        }

        request.parameters = bstr::join(":", fields.filter(|field| !field.is_empty()));
        Ok(request)
    }
}

/// Splits `git-SERVICE PATH`.
fn parse_command(command: &[u8]) -> Option<(Service, &[u8])> {
    let (name, path) = command.strip_prefix(b"git-")?.split_once_str(" ")?;
    Some((Service::from_name(name)?, path))
}

/// Splits `host=HOST[:PORT]`, in which an IPv6 address is in brackets. Either result may be empty.
///
/// Returns `None` for a host that would not be safe in a path or as an argument of the access hook.
fn parse_host(field: &[u8]) -> Option<(String, String)> {
    let field = field.to_str().ok()?.to_ascii_lowercase();
    let authority = field.strip_prefix("host=")?;
    let (host, port) = match authority.strip_prefix('[') {
        Some(bracketed) => {
            let (host, after) = bracketed.split_once(']')?;
            (host, after.trim_start_matches(':'))
        }
        None => authority.split_once(':').unwrap_or((authority, "")),
    };
    let host = host.trim_end_matches('.');

    if authority.starts_with(['.', '-']) || host.starts_with(['.', '-']) {
        return None;
    }
    let is_allowed_in_host = |letter: char| letter.is_alphanumeric() || ".-_:%".contains(letter);
    if !host.chars().all(is_allowed_in_host) {
        return None;
    }
    if !port.bytes().all(|byte| byte.is_ascii_digit()) {
        return None;
    }
    Some((host.to_owned(), port.to_owned()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_request_line_names_a_service_and_a_path() {
        let cases = [
            ("git-upload-pack /a.git\0", Service::UploadPack, "/a.git"),
            ("git-receive-pack /a b", Service::ReceivePack, "/a b"),
            (
                "git-upload-archive ~ann/a\n",
                Service::UploadArchive,
                "~ann/a",
            ),
        ];
        for (line, service, path) in cases {
            let request = DaemonRequest::parse(line.as_bytes()).unwrap();
            assert_eq!(request.service, service, "{line:?}");
            assert_eq!(request.path, path.as_bytes(), "{line:?}");
        }
        for line in [
            "",
            "git-upload-pack",
            "upload-pack /a",
            "git upload-pack /a",
            "git-shell /a",
            "GIT-UPLOAD-PACK /a",
        ] {
            assert!(DaemonRequest::parse(line.as_bytes()).is_err(), "{line:?}");
        }
    }

    fn with_fields(fields: &str) -> Result<DaemonRequest> {
        DaemonRequest::parse(format!("git-upload-pack /a\0{fields}").as_bytes())
    }

    #[test]
    fn a_host_and_parameters_may_follow_the_path() {
        let cases = [
            ("", None, "", ""),
            ("host=example.com\0", Some("example.com"), "", ""),
            ("HOST=Example.COM.:9418\0", Some("example.com"), "9418", ""),
            ("host=[::1]:80\0", Some("::1"), "80", ""),
            ("host=[fe80::1%eth0]\0", Some("fe80::1%eth0"), "", ""),
            ("host=\0", None, "", ""),
            ("host=a\0\0version=2\0", Some("a"), "", "version=2"),
            ("\0version=2\0key\0", None, "", "version=2:key"),
        ];
        for (fields, host, port, parameters) in cases {
            let request = with_fields(fields).unwrap();
            assert_eq!(request.host.as_deref(), host, "{fields:?}");
            assert_eq!(request.port, port, "{fields:?}");
            assert_eq!(request.parameters, parameters.as_bytes(), "{fields:?}");
        }
    }

    #[test]
    fn a_host_that_is_unsafe_in_a_path_is_refused() {
        for field in [
            "version=2",
            "host=..",
            "host=.a",
            "host=[.a]",
            "host=-a",
            "host=a/b",
            "host=a b",
            "host=[::1",
            "host=a:http",
            "host=a:1/..",
        ] {
            assert!(with_fields(field).is_err(), "{field}");
        }
    }

    #[test]
    fn a_request_has_arrived_once_more_bytes_cannot_help() {
        let cases = [
            ("", false),
            ("00", false),
            ("0008ab", false),
            ("0008abcd", true),
            ("0000", true),
            ("GET / HTTP", true),
        ];
        for (start, expected) in cases {
            assert_eq!(
                GitOpening.has_arrived(start.as_bytes()),
                expected,
                "{start}"
            );
        }
    }
}
