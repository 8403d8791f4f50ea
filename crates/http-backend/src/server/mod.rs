//! `--listen`: an HTTP/1.1 server. Each connection has a process, and each request a thread.

mod proxy;
mod socket;
mod streams;
mod translate;

use std::cell::RefCell;
use std::fs::File;
use std::io::{self, Write};
use std::net::{IpAddr, SocketAddr, TcpStream};
use std::path::PathBuf;
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use bstr::ByteSlice;
use hyper::body::Incoming;
use hyper::header::HeaderName;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{Request, StatusCode};
use hyper_util::rt::{TokioIo, TokioTimer};
use packwire_core::text::Escaped;
use packwire_core::wire::Pace;
use packwire_core::{Environment, Error, Result};
use packwire_daemon::listener::{self, Excuse, Limits, Listener, Protocol, Seat};
use proxy::Proxies;
use socket::Watch;
use streams::{Input, Line, Output};
use tokio::net::unix::pipe;

use crate::ExtraRoutes;
use crate::handler::{self, Failure};
use crate::response::{Head, Rejection, Response};

const HEALTH_ROUTE: &str = "/healthz";
const MAX_HEAD: usize = 64 << 10;

#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Options {
    /// `HOST:PORT`, or a port on loopback.
    pub address: String,
    pub root: PathBuf,
    pub export_all: bool,
    /// The header in which an authenticating proxy names the user.
    pub user_header: Option<String>,
    /// The peers whose `X-Forwarded-For` names the client, each as `ADDRESS` or `ADDRESS/PREFIX`.
    pub trusted_proxies: Vec<String>,
    pub anonymous_push: bool,
    pub timeout: Option<Duration>,
    pub limits: Limits,
}

impl Options {
    pub fn new(address: String, root: PathBuf) -> Self {
        Self {
            address,
            root,
            export_all: false,
            user_header: None,
            trusted_proxies: Vec::new(),
            anonymous_push: false,
            timeout: Some(Duration::from_secs(600)),
            limits: Limits::new(256),
        }
    }
}

struct Site {
    options: Options,
    extra_routes: ExtraRoutes,
    user_header: Option<HeaderName>,
    proxies: Proxies,
    environment: Environment,
}

struct Server {
    site: Arc<Site>,
    addresses: Vec<SocketAddr>,
}

fn log(line: impl std::fmt::Display) {
    let _ = io::stderr().write_all(format!("[{}] {line}\n", std::process::id()).as_bytes());
}

/// Serves until a signal ends the process. It must have no other thread.
pub fn listen(
    mut options: Options,
    extra_routes: ExtraRoutes,
    environment: Environment,
) -> Result<()> {
    let root = options
        .root
        .canonicalize()
        .and_then(|root| root.read_dir().map(|_| root));
    options.root = root.map_err(|source| Error::File {
        path: options.root.clone(),
        source,
    })?;
    let header = |name: &String| {
        name.parse()
            .map_err(|_| Error::Setup(format!("'{name}' is no name for a header")))
    };
    let user_header = options.user_header.as_ref().map(header).transpose()?;
    let proxies = Proxies::parse(&options.trusted_proxies)?;
    let (host, port) = options
        .address
        .rsplit_once(':')
        .unwrap_or(("127.0.0.1", &options.address));
    let port = port.parse().ok().filter(|_| !host.is_empty());
    let port = port.ok_or_else(|| {
        Error::Setup(format!(
            "cannot listen on '{}': use PORT or HOST:PORT",
            options.address
        ))
    })?;
    let listener = match Listener::inherited(&environment)? {
        Some(listener) => listener,
        None => Listener::bind(&[host.trim_matches(['[', ']']).to_owned()], port)?,
    };
    let limits = options.limits;
    let site = Arc::new(Site {
        options,
        extra_routes,
        user_header,
        proxies,
        environment,
    });
    let server = Server {
        site,
        addresses: listener.addresses(),
    };
    listener.run(limits, &server)
}

impl Protocol for Server {
    fn ready(&self) {
        self.addresses
            .iter()
            .for_each(|address| log(format_args!("listening on http://{address}")));
    }

    fn has_arrived(&self, start: &[u8]) -> bool {
        // The second is for what is no HTTP at all, such as the start of TLS.
        start.contains_str("\n\r\n")
            || start.contains_str("\n\n")
            || start
                .first()
                .is_some_and(|first| !first.is_ascii_alphabetic())
    }

    fn serve(&self, connection: TcpStream, closing: File) -> bool {
        self.serve_at(&Pace::default(), connection, closing)
    }

    fn serve_seated(&self, connection: TcpStream, closing: File, seat: Seat) -> bool {
        let pace = Pace::default();
        let seat = Arc::new(seat);
        pace.hold(&seat);
        self.serve_at(&pace, connection, closing)
    }

    fn client_address(&self, peer: IpAddr, start: &[u8]) -> IpAddr {
        self.site
            .proxies
            .client(peer, &proxy::headers_in(start))
            .unwrap_or(peer)
    }

    fn log_refusal(&self, client: IpAddr, error: &Error) {
        log(format_args!("dropping a connection: {error}"));
        self.site.log_unparsed(client, error);
    }

    fn turn_away(&self, mut connection: &TcpStream, reason: Excuse) {
        let status = if reason == Excuse::TooSlow {
            StatusCode::REQUEST_TIMEOUT
        } else {
            StatusCode::SERVICE_UNAVAILABLE
        };
        let headers = format!(
            "Connection: close\r\nContent-Type: text/plain\r\nContent-Length: {}",
            reason.to_string().len() + 1
        );
        let _ = connection
            .write_all(format!("HTTP/1.1 {status}\r\n{headers}\r\n\r\n{reason}\n").as_bytes());
    }
}

impl Server {
    fn serve_at(&self, pace: &Pace, connection: TcpStream, closing: File) -> bool {
        let workers = RefCell::new(Vec::new());
        let runtime = tokio::runtime::Builder::new_current_thread()
            .enable_io()
            .enable_time()
            .build();
        let outcome = runtime.and_then(|runtime| {
            let outcome = runtime.block_on(self.converse(&connection, closing, pace, &workers));
            // A push goes on to its end even if the client has gone.
            for worker in workers.take() {
                let _ = worker.join();
            }
            outcome
        });
        // Somebody is waiting for the place of a client that gave way.
        if pace.check().is_ok() {
            listener::linger(&connection);
        }
        outcome.inspect_err(|error| log(error)).is_ok()
    }

    async fn converse(
        &self,
        socket: &TcpStream,
        closing: File,
        pace: &Pace,
        workers: &RefCell<Vec<thread::JoinHandle<()>>>,
    ) -> io::Result<()> {
        let peer = listener::plain_address(socket.peer_addr()?);
        let shared = Arc::new(socket.try_clone()?);
        pace.connect(&shared);
        let watch = Watch::new(socket, pace);
        let answer = service_fn(|request: Request<Incoming>| {
            let site = Arc::clone(&self.site);
            let line = Line::new(Arc::clone(&shared), pace.clone(), self.site.options.timeout);
            let work = watch.start_work();
            let (parts, body) = request.into_parts();
            let (mut output, response) = Output::new(line.clone());
            // A fresh thread each time, since a request may leave its thread in the sandbox.
            let worker = thread::Builder::new().spawn(move || {
                let mut input = Input::new(body, line);
                site.answer(&parts, peer, &mut input, &mut output);
                drop(output);
                drop(work);
                input.discard();
            });
            workers.borrow_mut().retain(|worker| !worker.is_finished());
            workers.borrow_mut().extend(worker);
            response
        });
        let mut builder = http1::Builder::new();
        builder
            .timer(TokioTimer::new())
            .header_read_timeout(self.site.options.limits.init_timeout)
            .max_header_size(MAX_HEAD)
            .half_close(true);
        let stream = TokioIo::new(watch.socket()?);
        let mut connection = std::pin::pin!(builder.serve_connection(stream, answer));
        let closing = pipe::Receiver::from_file(closing)?;
        let serve = async {
            tokio::select! {
                biased;
                outcome = &mut connection => outcome,
                _ = closing.readable() => {
                    connection.as_mut().graceful_shutdown();
                    connection.await
                }
            }
        };
        let outcome = tokio::select! {
            biased;
            outcome = serve => outcome,
            error = watch.until_it_gives_way() => return Err(io::Error::other(format!("{peer}: {error}"))),
        };
        // hyper has answered this by itself, with 400, 414 or 431.
        if let Err(error) = &outcome
            && error.is_parse()
        {
            self.site
                .log_unparsed(peer.ip(), &Error::Request(error.to_string()));
        }
        // An idle connection that times out is no fault.
        outcome.or_else(|error| {
            if error.is_timeout() {
                Ok(())
            } else {
                Err(io::Error::other(format!("{peer}: {error}")))
            }
        })
    }
}

impl Site {
    /// Puts a client in the audit log that was turned away before its headers had been read.
    fn log_unparsed(&self, client: IpAddr, error: &Error) {
        let mut environment = self.environment.clone();
        environment.set("REMOTE_ADDR", client.to_string());
        environment.remove("REMOTE_USER");
        handler::unparsed_request(b"", environment).fail(error);
    }

    fn answer(
        &self,
        request: &hyper::http::request::Parts,
        peer: SocketAddr,
        input: &mut Input,
        output: &mut Output,
    ) {
        let outcome = match request.uri.path() {
            HEALTH_ROUTE => self.report_health(output),
            _ => self
                .translate(request, peer)
                .map_err(Failure::from)
                .and_then(|exchange| exchange.handle(input, output)),
        };
        let client = match self.client_address(request, peer) {
            Some(client) if client != peer.ip() => client.to_string(),
            _ => peer.to_string(),
        };
        let subject = format!(
            "{client} {} {}",
            request.method,
            Escaped(request.uri.path().as_bytes())
        );
        match outcome {
            Ok(()) => {}
            Err(Failure::Broken(error)) => log(format_args!(
                "{subject}: {}",
                error.to_string().replace('\n', " ")
            )),
            Err(Failure::Rejected(mut rejection)) => {
                let status = rejection.head.status;
                log(format_args!(
                    "{subject}: {} {}",
                    status.as_u16(),
                    rejection.reason.replace('\n', " ")
                ));
                // git shows this to its user. Other reasons may name the server's paths.
                let is_plain = status == StatusCode::FORBIDDEN;
                rejection.message.get_or_insert_with(|| {
                    if is_plain {
                        rejection.reason.clone()
                    } else {
                        status.to_string()
                    }
                });
                rejection.send(output);
            }
        }
    }

    fn report_health(&self, output: &mut Output) -> Result<(), Failure> {
        self.options
            .root
            .read_dir()
            .map_err(|error| Rejection::new(StatusCode::SERVICE_UNAVAILABLE, error))?;
        output.set_head(Head::uncached(StatusCode::OK).with("Content-Type", "text/plain"));
        output
            .write_all(concat!("ok packwire/", env!("CARGO_PKG_VERSION"), "\n").as_bytes())
            .map_err(|error| Failure::Broken(Error::Connection(error)))
    }
}
