//! Serves one HTTP connection in its own process.
//!
//! hyper runs on the process's main thread. Each request gets a new thread, because a fetch or an
//! archive puts its thread in the sandbox, which a thread can never leave.

use std::cell::RefCell;
use std::fs::File;
use std::io;
use std::net::TcpStream;
use std::sync::Arc;
use std::thread::{self, JoinHandle};

use hyper::Request;
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use packwire_core::Error;
use packwire_core::wire::Pace;
use packwire_daemon::listener;
use tokio::net::unix::pipe;
use tokio::sync::Notify;

use super::socket::ClientWatch;
use super::streams::{ClientSocket, RequestBody, ResponseSender};
use super::{HttpProtocol, log};

const MAX_HEADER_SIZE: usize = 64 << 10;

impl HttpProtocol {
    /// Returns whether the connection ended without an error. `closing` is a pipe that reaches its
    /// end when the server shuts down. That, or a notice on `gave_way`, closes the connection after
    /// the current response.
    pub(super) fn serve_connection(
        &self,
        pace: &Pace,
        gave_way: &Notify,
        connection: TcpStream,
        closing: File,
    ) -> bool {
        let outcome = self.run_to_completion(&connection, closing, pace, gave_way);

        // A client gets time to read its response, unless it was evicted for a request that is
        // waiting.
        let is_evicted = pace.check().is_err();
        if !is_evicted {
            listener::linger(&connection);
        }

        match outcome {
            Ok(()) => true,
            Err(error) => {
                log(error);
                false
            }
        }
    }

    fn run_to_completion(
        &self,
        connection: &TcpStream,
        closing: File,
        pace: &Pace,
        gave_way: &Notify,
    ) -> io::Result<()> {
        let runtime = tokio::runtime::Builder::new_current_thread()
            .enable_io()
            .enable_time()
            .build()?;
        let threads = RefCell::new(Vec::new());
        let outcome =
            runtime.block_on(self.serve_requests(connection, closing, pace, gave_way, &threads));

        // A push must be allowed to finish even if its client has disconnected.
        for thread in threads.take() {
            let _ = thread.join();
        }
        outcome
    }

    /// Runs hyper until the connection ends. The threads that may still be running are left in
    /// `threads`.
    async fn serve_requests(
        &self,
        socket: &TcpStream,
        closing: File,
        pace: &Pace,
        gave_way: &Notify,
        threads: &RefCell<Vec<JoinHandle<()>>>,
    ) -> io::Result<()> {
        let peer = listener::plain_address(socket.peer_addr()?);
        let shared_socket = Arc::new(socket.try_clone()?);
        pace.connect(&shared_socket);
        let watch = ClientWatch::new(socket, pace);

        let service = service_fn(|request: Request<Incoming>| {
            let setup = Arc::clone(&self.setup);
            let client = ClientSocket::new(
                Arc::clone(&shared_socket),
                pace.clone(),
                setup.options.timeout,
            );
            let in_progress = watch.start_request();
            let (parts, body) = request.into_parts();
            let (mut output, response) = ResponseSender::new(client.clone());
            let spawned = thread::Builder::new().spawn(move || {
                let mut input = RequestBody::new(body, client);
                setup.answer(&parts, peer, &mut input, &mut output);
                // The response ends here, and the rest of the body is time spent waiting for the
                // client.
                drop(output);
                drop(in_progress);
                input.discard();
            });

            let mut threads = threads.borrow_mut();
            threads.retain(|thread| !thread.is_finished());
            // If there is no thread, `output` has been dropped, which answers 503.
            if let Ok(thread) = spawned {
                threads.push(thread);
            }
            response
        });

        let mut builder = http1::Builder::new();
        builder
            .timer(TokioTimer::new())
            .header_read_timeout(self.setup.options.limits.init_timeout)
            .max_header_size(MAX_HEADER_SIZE)
            .half_close(true);
        let stream = TokioIo::new(watch.socket()?);
        let mut connection = std::pin::pin!(builder.serve_connection(stream, service));

        let closing = pipe::Receiver::from_file(closing)?;
        let serve_until_shutdown = async {
            tokio::select! {
                biased;
                // This comes first, so that hyper starts no further request.
                () = gave_way.notified() => {}
                outcome = &mut connection => return outcome,
                _ = closing.readable() => {}
            }
            connection.as_mut().graceful_shutdown();
            connection.await
        };
        let outcome = tokio::select! {
            biased;
            outcome = serve_until_shutdown => outcome,
            error = watch.until_evicted() => return Err(io::Error::other(format!("{peer}: {error}"))),
        };

        let Err(error) = outcome else {
            return Ok(());
        };
        // hyper has answered such a request by itself, with 400, 414 or 431.
        if error.is_parse() {
            self.setup
                .log_unparsed(peer.ip(), &Error::Request(error.to_string()));
        }
        // It is normal for an idle connection to time out.
        if error.is_timeout() {
            return Ok(());
        }
        Err(io::Error::other(format!("{peer}: {error}")))
    }
}
