//! `--listen`: an HTTP/1.1 server. Each connection has a process, and each request a thread.
//!
//! The daemon's listener accepts the connections. It forks, so no thread or async runtime may be
//! started until a connection has its own process.

mod answer;
mod connection;
mod proxy;
mod socket;
mod streams;
mod translate;

use std::fs::File;
use std::io::{self, Write};
use std::net::{IpAddr, SocketAddr, TcpStream};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use bstr::ByteSlice;
use hyper::StatusCode;
use hyper::header::HeaderName;
use packwire_core::wire::{Holding, Pace, Slowness};
use packwire_core::{Environment, Error, Result};
use packwire_daemon::listener::{ConnectionEntry, Limits, Listener, Protocol, RefusalReason};
use proxy::TrustedProxies;
use tokio::sync::Notify;

use crate::ExtraRoutes;

const DEFAULT_TIMEOUT: Duration = Duration::from_secs(600);
const DEFAULT_MAX_CONNECTIONS: usize = 256;

/// The flags of `git-http-backend --listen`.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Options {
    /// Where to listen: `HOST:PORT`, or a port alone for 127.0.0.1.
    pub address: String,
    /// The directory of the repositories. Symbolic links that lead out of it are not followed.
    pub root: PathBuf,
    /// Serve repositories that lack the file `git-daemon-export-ok` too.
    pub export_all: bool,
    /// The header in which an authenticating proxy names the user. Setting it lets users push.
    pub user_header: Option<String>,
    /// The peers whose `X-Forwarded-For` names the client, each as `ADDRESS` or `ADDRESS/PREFIX`.
    pub trusted_proxies: Vec<String>,
    /// Let anyone push.
    pub anonymous_push: bool,
    /// How long a client may neither send nor read during a request.
    pub timeout: Option<Duration>,
    /// The connection limit, and the timeout for a request's headers.
    pub limits: Limits,
}

impl Options {
    /// The defaults: a read-only server for the exported repositories in `root`.
    pub fn new(address: String, root: PathBuf) -> Self {
        Self {
            address,
            root,
            export_all: false,
            user_header: None,
            trusted_proxies: Vec::new(),
            anonymous_push: false,
            timeout: Some(DEFAULT_TIMEOUT),
            limits: Limits::new(DEFAULT_MAX_CONNECTIONS),
        }
    }
}

/// The checked options, and everything else that the threads of all requests share.
struct ServerSetup {
    options: Options,
    extra_routes: ExtraRoutes,
    user_header: Option<HeaderName>,
    proxies: TrustedProxies,
    environment: Environment,
}

/// HTTP, as the listener serves it.
struct HttpProtocol {
    setup: Arc<ServerSetup>,
    addresses: Vec<SocketAddr>,
}

/// Writes to the server's own log, which is standard error.
fn log(line: impl std::fmt::Display) {
    let _ = io::stderr().write_all(format!("[{}] {line}\n", std::process::id()).as_bytes());
}

/// Serves until a signal ends the process. The process must have only one thread.
pub fn listen(
    mut options: Options,
    extra_routes: ExtraRoutes,
    environment: Environment,
) -> Result<()> {
    options.root = readable_directory(&options.root).map_err(|source| Error::File {
        path: options.root.clone(),
        source,
    })?;
    let user_header = match &options.user_header {
        Some(name) => Some(parse_header_name(name)?),
        None => None,
    };
    let proxies = TrustedProxies::parse(&options.trusted_proxies)?;
    let (host, port) = parse_address(&options.address)?;

    let listener = match Listener::inherited(&environment)? {
        Some(listener) => listener,
        None => Listener::bind(&[host.to_owned()], port)?,
    };
    let limits = options.limits;
    let setup = Arc::new(ServerSetup {
        options,
        extra_routes,
        user_header,
        proxies,
        environment,
    });
    let server = HttpProtocol {
        setup,
        addresses: listener.addresses(),
    };
    listener.run(limits, &server)
}

/// The real path of `directory`. Fails unless it can be listed.
fn readable_directory(directory: &Path) -> io::Result<PathBuf> {
    let real = directory.canonicalize()?;
    real.read_dir()?;
    Ok(real)
}

fn parse_header_name(name: &str) -> Result<HeaderName> {
    name.parse()
        .map_err(|_| Error::Setup(format!("'{name}' is no name for a header")))
}

/// Splits the value of `--listen` into a host, without the brackets of an IPv6 address, and a port.
fn parse_address(address: &str) -> Result<(&str, u16)> {
    let (host, port) = address.rsplit_once(':').unwrap_or(("127.0.0.1", address));
    match port.parse() {
        Ok(port) if !host.is_empty() => Ok((host.trim_matches(['[', ']']), port)),
        _ => Err(Error::Setup(format!(
            "cannot listen on '{address}': use PORT or HOST:PORT"
        ))),
    }
}

/// The entry of a connection that would outlive a request that gives way, unless it is told to
/// close.
struct KeptAliveEntry {
    entry: ConnectionEntry,
    gave_way: Notify,
}

impl Holding for KeptAliveEntry {
    fn name(&self) -> &'static str {
        self.entry.name()
    }

    fn must_give_way(&self, slowness: Slowness) -> bool {
        self.entry.must_give_way(slowness)
    }

    fn must_give_way_while_queued(&self) -> bool {
        let must_give_way = self.entry.must_give_way_while_queued();
        if must_give_way {
            self.gave_way.notify_one();
        }
        must_give_way
    }
}

impl Protocol for HttpProtocol {
    fn ready(&self) {
        for address in &self.addresses {
            log(format_args!("listening on http://{address}"));
        }
    }

    fn has_arrived(&self, start: &[u8]) -> bool {
        let has_all_headers = start.contains_str("\n\r\n") || start.contains_str("\n\n");
        // Waiting for more is of no use if this is not HTTP at all, such as the start of TLS.
        let is_not_http = start
            .first()
            .is_some_and(|first| !first.is_ascii_alphabetic());
        has_all_headers || is_not_http
    }

    fn serve(&self, connection: TcpStream, closing: File) -> bool {
        self.serve_connection(&Pace::default(), &Notify::new(), connection, closing)
    }

    fn serve_seated(&self, connection: TcpStream, closing: File, entry: ConnectionEntry) -> bool {
        let pace = Pace::default();
        // The pace keeps only a weak reference, so this one must last as long as the connection.
        let entry = Arc::new(KeptAliveEntry {
            entry,
            gave_way: Notify::new(),
        });
        pace.hold(&entry);
        self.serve_connection(&pace, &entry.gave_way, connection, closing)
    }

    fn client_address(&self, peer: IpAddr, start: &[u8]) -> IpAddr {
        let forwarded_for = proxy::forwarded_for_values(start);
        let client = self.setup.proxies.client(peer, &forwarded_for);
        client.unwrap_or(peer)
    }

    fn log_refusal(&self, client: IpAddr, error: &Error) {
        log(format_args!("dropping a connection: {error}"));
        self.setup.log_unparsed(client, error);
    }

    fn turn_away(&self, mut connection: &TcpStream, reason: RefusalReason) {
        let status = if reason == RefusalReason::TooSlow {
            StatusCode::REQUEST_TIMEOUT
        } else {
            StatusCode::SERVICE_UNAVAILABLE
        };
        let body = format!("{reason}\n");
        let headers = format!(
            "Connection: close\r\nContent-Type: text/plain\r\nContent-Length: {}",
            body.len()
        );
        let response = format!("HTTP/1.1 {status}\r\n{headers}\r\n\r\n{body}");
        let _ = connection.write_all(response.as_bytes());
    }
}

#[cfg(test)]
mod tests {
    use super::parse_address;

    #[test]
    fn a_port_alone_means_loopback() {
        let cases = [
            ("8080", Some(("127.0.0.1", 8080))),
            ("example.com:80", Some(("example.com", 80))),
            ("[::1]:0", Some(("::1", 0))),
            (":8080", None),
            ("example.com", None),
            ("example.com:65536", None),
        ];
        for (address, expected) in cases {
            assert_eq!(parse_address(address).ok(), expected, "{address}");
        }
    }
}
