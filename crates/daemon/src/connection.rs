//! Serves one git:// connection, from its first packet to the end of its service.
//!
//! Clients are not authenticated, so by default every denial reads the same to them. The real
//! reason goes to the daemon's log.

use std::io::{BufReader, ErrorKind};
use std::net::{IpAddr, TcpStream};
use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::time::Duration;

use packwire_access::Request;
use packwire_core::protocol::Mode;
use packwire_core::text::{self, Escaped, Quoted};
use packwire_core::wire::{self, Pace, Sink, StandardInput, StandardOutput};
use packwire_core::{Environment, Error, Result};

use crate::Daemon;
use crate::admit::DaemonDenial;
use crate::listener::{self, ConnectionEntry};
use crate::paths::VirtualHost;

const READ_BUFFER_SIZE: usize = 64 << 10;

impl Daemon {
    /// Returns whether the request was served successfully.
    pub(crate) fn serve_socket(
        &self,
        connection: TcpStream,
        entry: Option<ConnectionEntry>,
    ) -> bool {
        let input = OwnedFd::from(connection);
        let Ok(output) = input.try_clone() else {
            return false;
        };
        self.serve_connection(input, output, entry)
    }

    /// Returns whether the request was served successfully. Under inetd, the descriptors may be
    /// pipes.
    pub(crate) fn serve_connection(
        &self,
        input: OwnedFd,
        output: OwnedFd,
        entry: Option<ConnectionEntry>,
    ) -> bool {
        let socket = as_tcp_socket(&input);
        // The pace keeps only a weak reference, so this one must last as long as the request.
        let entry = entry.map(Arc::new);
        let mut pace = Pace::default();
        let outcome = match self.open_streams(input, output) {
            Ok((input, output)) => {
                pace = output.pace().unwrap_or_default();
                if let Some(entry) = &entry {
                    pace.hold(entry);
                }
                self.serve_request(socket.as_ref(), input, output)
            }
            Err(error) => Err(error),
        };

        let succeeded = match outcome {
            Ok(succeeded) => succeeded,
            Err(error) => {
                let message = error.to_string().replace('\n', " ");
                self.log.error(format_args!("fatal: {message}"));
                false
            }
        };

        // A client gets time to read its error, unless it was evicted for a request that is
        // waiting.
        if let Some(socket) = &socket
            && !succeeded
            && pace.check().is_ok()
        {
            listener::linger(socket);
        }
        succeeded
    }

    fn open_streams(
        &self,
        input: OwnedFd,
        output: OwnedFd,
    ) -> Result<(StandardInput, StandardOutput)> {
        let timeout = self.options.limits.init_timeout.unwrap_or(Duration::MAX);
        wire::private_streams(input.into(), output.into(), Some(timeout)).map_err(Error::Connection)
    }

    /// Reads the request, admits it and runs its service. Returns false if it was denied.
    fn serve_request(
        &self,
        socket: Option<&TcpStream>,
        input: StandardInput,
        mut output: StandardOutput,
    ) -> Result<bool> {
        let mut environment = self.environment.clone();
        if let Some(socket) = socket
            && let Ok(peer) = socket.peer_addr()
        {
            let peer = listener::plain_address(peer);
            self.log.info(format_args!("Connection from {peer}"));
            environment.set("REMOTE_ADDR", remote_address(peer.ip()));
            environment.set("REMOTE_PORT", peer.port().to_string());
        }

        let mut input = BufReader::with_capacity(READ_BUFFER_SIZE, input);
        let init_timeout = self.options.limits.init_timeout;
        let request = match self
            .opening
            .read_request(&mut input, &mut output, init_timeout)
        {
            Ok(request) => request,
            Err(error) => {
                self.log_unparsed(environment, &error);
                return Err(error);
            }
        };
        self.log.info(format_args!(
            "Request {} for {}",
            request.service.name(),
            Quoted(&request.path)
        ));
        environment.set("GIT_PROTOCOL", text::as_path(&request.parameters));

        let host = VirtualHost {
            request: &request,
            address: local_address(socket),
        };
        let admission = match self.admit(&host, environment) {
            Ok(admission) => admission,
            Err(denial) => {
                self.send_denial(&denial, &request.path, &mut output)?;
                return Ok(false);
            }
        };
        if let Err(error) = self.opening.accept(&admission, &mut output) {
            admission.fail(&error);
            return Err(error);
        }

        let timeout = admission.timeout(self.options.timeout);
        input.get_mut().set_timeout(timeout);
        output.set_timeout(timeout);
        admission.serve(Mode::Stateful, &mut input, &mut output)?;
        Ok(true)
    }

    fn send_denial(&self, denial: &DaemonDenial, path: &[u8], output: &mut dyn Sink) -> Result<()> {
        let reason = denial.reason.replace('\n', " ");
        self.log.error(format_args!("{}: {reason}", Quoted(path)));

        // Scripts and git's tests match this wording.
        let message = if denial.is_public || self.options.informative_errors {
            &denial.message
        } else {
            "access denied or repository not exported"
        };
        self.opening
            .deny(&format!("{message}: {}", Escaped(path)), output)
    }

    /// Writes the audit line for a client that was refused before it had named a service.
    pub(crate) fn log_unparsed(&self, environment: Environment, error: &Error) {
        // A client that only hung up, as a port check does, has not been refused anything.
        if let Error::Connection(cause) = error
            && cause.kind() != ErrorKind::TimedOut
        {
            return;
        }

        let mut request = Request::unparsed(b"", environment);
        request.user = self.options.client.clone();
        request.transport = self.opening.transport();
        request.fail(error);
    }
}

/// A duplicate of `descriptor`, if that is a connected TCP socket.
fn as_tcp_socket(descriptor: &OwnedFd) -> Option<TcpStream> {
    let socket = TcpStream::from(descriptor.try_clone().ok()?);
    match socket.peer_addr() {
        Ok(_) => Some(socket),
        Err(_) => None,
    }
}

/// The IP address at which the client reached the server, or an empty string if that is not known.
fn local_address(socket: Option<&TcpStream>) -> String {
    if let Some(socket) = socket
        && let Ok(address) = socket.local_addr()
    {
        listener::plain_address(address).ip().to_string()
    } else {
        String::new()
    }
}

/// The value of `REMOTE_ADDR`. As in git's daemon, an IPv6 address is in brackets.
pub(crate) fn remote_address(client: IpAddr) -> String {
    if client.is_ipv6() {
        format!("[{client}]")
    } else {
        client.to_string()
    }
}
