//! Sends requests and reads responses, in the same way for every transport.
//!
//! A caller needs to know only whether the connection is stateless. On a direct connection and
//! over HTTP, a large request is written while its response is read, so that neither side can block
//! the other.

use std::io::{self, BufRead, BufWriter, Write};
use std::thread;

use packwire_core::protocol::Version;
use packwire_core::trace::PacketTrace;
use packwire_core::wire::{PacketWriter, Sink};
use packwire_core::{Error, Repository, Result};

use crate::address::{self, Address, Scheme};
use crate::duplex::Duplex;
use crate::http::HttpClient;
use crate::{Context, Handshake, HttpDialect, Response, daemon, policy, stream};

/// The program that a client asks the server to run.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RemoteService {
    /// `git-upload-pack`, which serves a fetch.
    UploadPack,
    /// `git-receive-pack`, which accepts a push.
    ReceivePack,
}

impl RemoteService {
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::UploadPack => "git-upload-pack",
            Self::ReceivePack => "git-receive-pack",
        }
    }
}

/// Where a server is, and how to reach it.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Route {
    /// A URL, an scp-like address or a local path.
    pub url: Vec<u8>,
    /// The command that starts the server, for ssh and local paths. The default is the service's
    /// name.
    pub program: Option<Vec<u8>>,
    /// Talk to git's HTTP helper on standard input and output (`--stateless-rpc`) instead of
    /// connecting.
    pub through_helper: bool,
    /// Handles one more URL scheme.
    pub handshake: Option<&'static dyn Handshake>,
    /// Replaces the URLs and media types of smart HTTP.
    pub dialect: Option<&'static dyn HttpDialect>,
}

/// What carries the bytes of a [`Connection`].
enum Transport {
    /// A local program, ssh or git://. The server keeps its state between requests.
    Direct(Duplex),
    /// git's HTTP helper. Each request is wrapped in pkt-lines and ended by a flush packet.
    Helper(Duplex),
    Http(Box<HttpClient>),
}

impl Transport {
    /// Chooses the transport for `route` and connects. Every URL passes `protocol.allow` first.
    /// For git://, also returns the address, since the server waits to be told the repository.
    fn open(
        repository: &Repository,
        route: &Route,
        service: RemoteService,
        version: Version,
    ) -> Result<(Self, Option<Address>)> {
        if route.through_helper {
            let duplex = Duplex::of_standard_streams().map_err(Error::Connection)?;
            return Ok((Self::Helper(duplex), None));
        }
        if address::is_http(&route.url) {
            let http = HttpClient::open(repository, &route.url, service, version, route.dialect)?;
            return Ok((Self::Http(Box::new(http)), None));
        }

        let context = Context::of(repository);
        if let Some(handshake) = route.handshake
            && let Some(duplex) =
                stream::connect_with_handshake(context, &route.url, service, handshake)?
        {
            return Ok((Self::Direct(duplex), None));
        }

        let address = stream::checked_address(context, &route.url)?;
        if address.scheme == Scheme::Git {
            let duplex = daemon::connect(context, &address)?;
            return Ok((Self::Direct(duplex), Some(address)));
        }

        let program = route
            .program
            .as_deref()
            .unwrap_or(service.name().as_bytes());
        let duplex = stream::start_program(context, &address, program, version)?;
        Ok((Self::Direct(duplex), None))
    }
}

/// An open connection to one service of one repository.
pub struct Connection {
    transport: Transport,
    trace: Option<PacketTrace>,
}

impl Connection {
    /// Connects to `service`. The server speaks first: the first [`response`](Self::response) is
    /// its advertisement.
    pub fn open(repository: &Repository, route: &Route, service: RemoteService) -> Result<Self> {
        let mut version = policy::preferred_version(repository)?;
        // Protocol version 2 has no push.
        if service == RemoteService::ReceivePack && version == Version::V2 {
            version = Version::V0;
        }
        let name_in_trace = match service {
            RemoteService::UploadPack => "fetch-pack",
            RemoteService::ReceivePack => "git",
        };

        let (transport, daemon_address) = Transport::open(repository, route, service, version)?;
        let mut connection = Self {
            transport,
            trace: PacketTrace::open(repository.environment(), name_in_trace),
        };
        if let Some(address) = daemon_address {
            connection.send(|writer| {
                daemon::write_request(repository, &address, service, version, writer)
            })?;
        }
        Ok(connection)
    }

    /// Whether this is stateless RPC, where the server remembers nothing of earlier requests.
    pub fn is_stateless(&self) -> bool {
        !matches!(self.transport, Transport::Direct(_))
    }

    /// Reads on in the server's answer to the latest request, or in its advertisement.
    pub fn response(&mut self) -> Response<'_> {
        let input: &mut dyn BufRead = match &mut self.transport {
            Transport::Direct(duplex) | Transport::Helper(duplex) => &mut duplex.input,
            Transport::Http(http) => http.body(),
        };
        Response::new(input, self.trace.clone())
    }

    /// Returns the pkt-lines that `write` makes, and traces them, without sending them. They can
    /// then be the start of a request given to [`stream`](Self::stream).
    pub fn encode(
        &self,
        write: impl FnOnce(&mut PacketWriter<'_>) -> Result<()>,
    ) -> Result<Vec<u8>> {
        let mut request = Vec::new();
        let mut writer = PacketWriter::new(&mut request, self.trace.clone());
        write(&mut writer)?;
        writer.send()?;
        Ok(request)
    }

    /// Sends the pkt-lines that `write` makes as one request, which is built in memory.
    pub fn send(&mut self, write: impl FnOnce(&mut PacketWriter<'_>) -> Result<()>) -> Result<()> {
        let request = self.encode(write)?;
        let write = |sink: &mut dyn Sink| sink.write_all(&request).map_err(Error::Connection);
        match &mut self.transport {
            Transport::Direct(duplex) => match write(duplex.output.stream()?) {
                // A server that has hung up may have sent its reason, which the next read reports.
                Err(Error::Connection(error)) if error.kind() == io::ErrorKind::BrokenPipe => {
                    Ok(())
                }
                outcome => outcome,
            },
            Transport::Helper(duplex) => write_framed(duplex.output.stream()?, write),
            Transport::Http(http) => http.post(&request),
        }
    }

    /// Sends a request of any size with `write`, and reads the response with `read`.
    ///
    /// Returns both results. A server may answer before it has read the whole request, so the write
    /// can fail while the read succeeds.
    pub fn stream<T: Send>(
        &mut self,
        write: impl FnOnce(&mut dyn Sink) -> Result<()>,
        read: impl FnOnce(Response<'_>) -> Result<T> + Send,
    ) -> (Result<()>, Result<T>) {
        let trace = self.trace.clone();
        match &mut self.transport {
            Transport::Direct(Duplex { input, output, .. }) => {
                output.set_sending(true);
                let send = || {
                    let written = output.stream().and_then(|sink| write(sink));
                    output.set_sending(false);
                    if written.is_err() {
                        // Otherwise the server would wait for the rest, and the reader with it.
                        output.close();
                    }
                    written
                };
                write_while_reading(send, || read(Response::new(input, trace)))
            }
            Transport::Helper(duplex) => {
                let written = duplex
                    .output
                    .stream()
                    .and_then(|sink| write_framed(sink, write));
                match written {
                    Ok(()) => (Ok(()), read(self.response())),
                    Err(error) => (Err(error), Err(Error::hung_up())),
                }
            }
            // The HTTP library pulls a request's body from a reader, so a pipe joins it to `write`.
            Transport::Http(http) => match io::pipe() {
                Ok((body, pipe)) => write_while_reading(
                    move || write(&mut WriterSink(pipe)),
                    || {
                        http.post_stream(body)?;
                        read(Response::new(http.body(), trace))
                    },
                ),
                Err(error) => (Err(Error::Connection(error)), Err(Error::hung_up())),
            },
        }
    }

    /// Closes the connection. Pass `awaits_request` if the server is still waiting for a request:
    /// a flush packet then tells it that none will come.
    ///
    /// Returns `false` if the connection started a program and that program did not exit with
    /// success.
    pub fn close(mut self, awaits_request: bool) -> bool {
        let needs_flush = match &mut self.transport {
            Transport::Direct(duplex) if awaits_request => Some(duplex),
            Transport::Helper(duplex) => Some(duplex),
            Transport::Direct(_) | Transport::Http(_) => None,
        };
        if let Some(duplex) = needs_flush
            && let Ok(sink) = duplex.output.stream()
        {
            // This fails only if the server has gone already, which is as good.
            let _ = PacketWriter::new(sink, self.trace).flush_packet();
        }

        match self.transport {
            Transport::Direct(duplex) => duplex.finish(),
            Transport::Helper(_) | Transport::Http(_) => true,
        }
    }
}

/// Runs `write` on this thread and `read` on another, and returns both results.
fn write_while_reading<T: Send>(
    write: impl FnOnce() -> Result<()>,
    read: impl FnOnce() -> Result<T> + Send,
) -> (Result<()>, Result<T>) {
    thread::scope(|scope| {
        let reader = match thread::Builder::new().spawn_scoped(scope, read) {
            Ok(reader) => reader,
            Err(error) => {
                let error = Error::Setup(format!("cannot start a thread: {error}"));
                return (Err(error), Err(Error::hung_up()));
            }
        };
        let written = write();
        let response = reader
            .join()
            .unwrap_or_else(|panic| std::panic::resume_unwind(panic));
        (written, response)
    })
}

/// Sends one request to git's HTTP helper: the bytes of `write` inside pkt-lines, then a flush
/// packet.
fn write_framed(
    output: &mut dyn Sink,
    write: impl FnOnce(&mut dyn Sink) -> Result<()>,
) -> Result<()> {
    let framer = PacketFramer(PacketWriter::new(output, None));
    let mut sink = WriterSink(BufWriter::with_capacity(PacketFramer::MAX_PAYLOAD, framer));
    write(&mut sink)?;
    sink.flush().map_err(Error::Connection)?;

    let PacketFramer(writer) = sink.0.get_mut();
    writer.flush_packet()
}

/// Turns each write into one pkt-line.
struct PacketFramer<'a>(PacketWriter<'a>);

impl PacketFramer<'_> {
    /// The largest pkt-line, 65520 bytes, less its four-byte length.
    const MAX_PAYLOAD: usize = 65516;
}

impl Write for PacketFramer<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let payload = &bytes[..bytes.len().min(Self::MAX_PAYLOAD)];
        self.0
            .line_without_lf(&[payload])
            .map_err(io::Error::other)?;
        Ok(payload.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Lets any writer be used as a [`Sink`].
struct WriterSink<W>(W);

impl<W: Write> Write for WriterSink<W> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.0.flush()
    }
}

impl<W: Write + Send> Sink for WriterSink<W> {}
