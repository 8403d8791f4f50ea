//! Requests and responses over any transport.

use std::io::{self, BufRead, BufWriter, Write};

use std::thread;

use packwire_core::protocol::Version;
use packwire_core::trace::PacketTrace;
use packwire_core::wire::{PacketWriter, Sink};
use packwire_core::{Error, Repository, Result};

use crate::address::{self, Scheme};
use crate::duplex::Duplex;
use crate::http::Http;
use crate::{Context, Handshake, HttpDialect, Response, daemon, policy, stream};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Service {
    UploadPack,
    ReceivePack,
}

impl Service {
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::UploadPack => "git-upload-pack",
            Self::ReceivePack => "git-receive-pack",
        }
    }
}

/// How to reach a server.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Route {
    pub url: Vec<u8>,
    /// The command that starts the server, for ssh and local paths.
    pub program: Option<Vec<u8>>,
    /// git's HTTP helper is on standard input and output, and carries our requests.
    pub through_helper: bool,
    /// Adds a kind of URL.
    pub handshake: Option<&'static dyn Handshake>,
    /// Takes the place of today's URLs and media types over HTTP.
    pub dialect: Option<&'static dyn HttpDialect>,
}

enum Link {
    Direct(Duplex),
    /// Each request is wrapped in packets and ended by a flush.
    Helper(Duplex),
    Http(Box<Http>),
}

pub struct Connection {
    link: Link,
    trace: Option<PacketTrace>,
}

impl Connection {
    /// The first response, which comes unasked, is the server's greeting.
    pub fn open(repository: &Repository, route: &Route, service: Service) -> Result<Self> {
        let (client, version) = match (service, policy::preferred_version(repository)?) {
            (Service::UploadPack, version) => ("fetch-pack", version),
            // Version 2 has no push.
            (Service::ReceivePack, Version::V2) => ("git", Version::V0),
            (Service::ReceivePack, version) => ("git", version),
        };
        let with = |link| Self {
            link,
            trace: PacketTrace::open(repository.environment(), client),
        };
        if route.through_helper {
            return Ok(with(Link::Helper(
                Duplex::of_standard_streams().map_err(Error::Connection)?,
            )));
        }
        if address::is_http(&route.url) {
            return Ok(with(Link::Http(Box::new(Http::open(
                repository,
                &route.url,
                service,
                version,
                route.dialect,
            )?))));
        }
        let context = Context::of(repository);
        if let Some(handshake) = route.handshake
            && let Some(duplex) = stream::shake_hands(context, &route.url, service, handshake)?
        {
            return Ok(with(Link::Direct(duplex)));
        }
        let address = stream::checked_address(context, &route.url)?;
        if address.scheme == Scheme::Git {
            let mut connection = with(Link::Direct(daemon::connect(context, &address)?));
            connection.send(|writer| {
                daemon::write_request(repository, &address, service, version, writer)
            })?;
            return Ok(connection);
        }
        let program = route
            .program
            .as_deref()
            .unwrap_or(service.name().as_bytes());
        Ok(with(Link::Direct(stream::start_program(
            context, &address, program, version,
        )?)))
    }

    /// Whether the server forgets each request once it has answered.
    pub fn is_stateless(&self) -> bool {
        !matches!(self.link, Link::Direct(_))
    }

    pub fn response(&mut self) -> Response<'_> {
        let input: &mut dyn BufRead = match &mut self.link {
            Link::Direct(duplex) | Link::Helper(duplex) => &mut duplex.input,
            Link::Http(http) => http.body(),
        };
        Response::new(input, self.trace.clone())
    }

    /// The packets that `write` makes, for the start of a [`stream`](Self::stream).
    pub fn encode(
        &self,
        write: impl FnOnce(&mut PacketWriter<'_>) -> Result<()>,
    ) -> Result<Vec<u8>> {
        let mut request = Vec::new();
        let mut writer = PacketWriter::new(&mut request, self.trace.clone());
        write(&mut writer).and_then(|()| writer.send())?;
        Ok(request)
    }

    /// Sends one request.
    pub fn send(&mut self, write: impl FnOnce(&mut PacketWriter<'_>) -> Result<()>) -> Result<()> {
        let request = self.encode(write)?;
        let write = |sink: &mut dyn Sink| sink.write_all(&request).map_err(Error::Connection);
        match &mut self.link {
            Link::Direct(duplex) => match write(duplex.output.stream()?) {
                // A server that has hung up may have said why, and the next read will tell.
                Err(Error::Connection(error)) if error.kind() == io::ErrorKind::BrokenPipe => {
                    Ok(())
                }
                outcome => outcome,
            },
            Link::Helper(duplex) => write_wrapped(duplex.output.stream()?, write),
            Link::Http(http) => http.post(&request),
        }
    }

    /// Sends a request of any size, and reads its response. A server may answer before it has
    /// read everything, so the writing can fail and the reading succeed.
    pub fn stream<T: Send>(
        &mut self,
        write: impl FnOnce(&mut dyn Sink) -> Result<()>,
        read: impl FnOnce(Response<'_>) -> Result<T> + Send,
    ) -> (Result<()>, Result<T>) {
        let trace = self.trace.clone();
        match &mut self.link {
            Link::Direct(Duplex { input, output, .. }) => {
                output.set_sending(true);
                side_by_side(
                    || {
                        let written = output.stream().and_then(|sink| write(sink));
                        output.set_sending(false);
                        written.inspect_err(|_| output.close())
                    },
                    || read(Response::new(input, trace)),
                )
            }
            Link::Helper(duplex) => match duplex
                .output
                .stream()
                .and_then(|sink| write_wrapped(sink, write))
            {
                Ok(()) => (Ok(()), read(self.response())),
                Err(error) => (Err(error), Err(Error::hung_up())),
            },
            Link::Http(http) => match io::pipe() {
                Ok((body, pipe)) => side_by_side(
                    move || write(&mut Plain(pipe)),
                    || {
                        http.post_stream(body)
                            .and_then(|()| read(Response::new(http.body(), trace)))
                    },
                ),
                Err(error) => (Err(Error::Connection(error)), Err(Error::hung_up())),
            },
        }
    }

    /// Ends the conversation. `awaits_request` says that the server is still listening for
    /// one. Returns whether the server's program ended well.
    pub fn close(mut self, awaits_request: bool) -> bool {
        let says_goodbye = matches!(self.link, Link::Helper(_)) || awaits_request;
        if says_goodbye && let Link::Direct(duplex) | Link::Helper(duplex) = &mut self.link {
            // A server that has left already needs no goodbye.
            let _ = duplex
                .output
                .stream()
                .and_then(|sink| PacketWriter::new(sink, self.trace).flush_packet());
        }
        match self.link {
            Link::Direct(duplex) => duplex.finish(),
            Link::Helper(_) | Link::Http(_) => true,
        }
    }
}

fn side_by_side<T: Send>(
    write: impl FnOnce() -> Result<()>,
    read: impl FnOnce() -> Result<T> + Send,
) -> (Result<()>, Result<T>) {
    thread::scope(
        |scope| match thread::Builder::new().spawn_scoped(scope, read) {
            Ok(reader) => (
                write(),
                reader
                    .join()
                    .unwrap_or_else(|panic| std::panic::resume_unwind(panic)),
            ),
            Err(error) => (
                Err(Error::Setup(format!("cannot start a thread: {error}"))),
                Err(Error::hung_up()),
            ),
        },
    )
}

fn write_wrapped(
    output: &mut dyn Sink,
    write: impl FnOnce(&mut dyn Sink) -> Result<()>,
) -> Result<()> {
    let mut wrapped = Plain(BufWriter::with_capacity(
        Wrapper::MAX_PAYLOAD,
        Wrapper(PacketWriter::new(output, None)),
    ));
    write(&mut wrapped)?;
    wrapped.flush().map_err(Error::Connection)?;
    wrapped.0.get_mut().0.flush_packet()
}

/// Makes a packet of each write.
struct Wrapper<'a>(PacketWriter<'a>);

impl Wrapper<'_> {
    const MAX_PAYLOAD: usize = 65516;
}

impl Write for Wrapper<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let payload = &bytes[..bytes.len().min(Self::MAX_PAYLOAD)];
        self.0
            .line_without_lf(&[payload])
            .map(|()| payload.len())
            .map_err(io::Error::other)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

struct Plain<W>(W);

impl<W: Write> Write for Plain<W> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.0.flush()
    }
}

impl<W: Write + Send> Sink for Plain<W> {}
