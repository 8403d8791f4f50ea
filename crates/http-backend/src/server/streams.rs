//! The bodies of a request and of its response, as blocking streams for the thread that serves it.
//!
//! hyper runs on the connection's own thread. Neither body is ever held whole in memory here.

use std::convert::Infallible;
use std::io::{self, BufRead, ErrorKind, Read, Write};
use std::net::TcpStream;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};
use std::task::{Context, Poll, ready};
use std::time::{Duration, Instant};

use http_body_util::BodyExt;
use hyper::StatusCode;
use hyper::body::{Body, Buf, Bytes, Frame, Incoming};
use nix::sys::socket::{setsockopt, sockopt};
use packwire_core::wire::{Pace, Sink};
use tokio::runtime::Handle;
use tokio::sync::{mpsc, oneshot};

use crate::Reply;
use crate::response::{ResponseHead, ResponseWriter};

/// The total wait for a body may exceed the timeout by one second for each this many bytes
/// received.
const MIN_BYTES_PER_SECOND: u64 = 500;

/// The connection and its timeout, as the two bodies of one request share them.
#[derive(Clone)]
pub(super) struct ClientSocket {
    socket: Arc<TcpStream>,
    runtime: Handle,
    pace: Pace,
    /// Zero means no timeout.
    timeout_ms: Arc<AtomicU32>,
}

impl ClientSocket {
    pub(super) fn new(socket: Arc<TcpStream>, pace: Pace, timeout: Option<Duration>) -> Self {
        let client = Self {
            socket,
            runtime: Handle::current(),
            pace,
            timeout_ms: Arc::default(),
        };
        if let Some(timeout) = timeout {
            client.shorten_timeout(timeout);
        }
        client
    }

    fn timeout(&self) -> Option<Duration> {
        match self.timeout_ms.load(Ordering::Relaxed) {
            0 => None,
            timeout_ms => Some(Duration::from_millis(timeout_ms.into())),
        }
    }

    /// Sets the timeout, unless a shorter one is already set.
    fn shorten_timeout(&self, timeout: Duration) {
        let shortest = match self.timeout() {
            Some(current) => current.min(timeout),
            None => timeout,
        };
        // `TCP_USER_TIMEOUT` takes a C int.
        let timeout_ms = shortest.as_millis().min(i32::MAX as u128) as u32;
        self.timeout_ms.store(timeout_ms, Ordering::Relaxed);
        // With this option, the kernel drops a client that stops reading.
        let _ = setsockopt(&self.socket, sockopt::TcpUserTimeout, &timeout_ms);
    }
}

/// Reads the body of a request from hyper.
pub(super) struct RequestBody {
    body: Incoming,
    client: ClientSocket,
    /// Bytes that have been received but not yet consumed.
    chunk: Bytes,
    received: u64,
    /// The total time spent waiting for this body.
    waited: Duration,
    has_failed: bool,
}

impl RequestBody {
    pub(super) fn new(body: Incoming, client: ClientSocket) -> Self {
        Self {
            body,
            client,
            chunk: Bytes::new(),
            received: 0,
            waited: Duration::ZERO,
            has_failed: false,
        }
    }

    /// How long the next chunk may take. This also ends a client that sends just often enough to
    /// stay within the timeout, but too little.
    fn wait_limit(&self) -> Duration {
        let Some(timeout) = self.client.timeout() else {
            return Duration::MAX;
        };
        let earned = Duration::from_secs(self.received / MIN_BYTES_PER_SECOND);
        let total_left = (timeout + earned).saturating_sub(self.waited);
        timeout.min(total_left)
    }

    /// Waits for the next chunk. Returns false at the end of the body.
    fn receive(&mut self) -> io::Result<bool> {
        let limit = self.wait_limit();
        let start = Instant::now();
        // The wait is split into ticks, after each of which the client may be evicted.
        let frame = loop {
            let tick_start = Instant::now();
            let time_left = limit.saturating_sub(start.elapsed());
            let next_frame = with_timeout(time_left.min(Pace::TICK), self.body.frame());
            let outcome = self.client.runtime.block_on(next_frame);
            self.client.pace.waited(tick_start.elapsed())?;

            if let Some(frame) = outcome {
                break frame;
            }
            if time_left <= Pace::TICK {
                return Err(io::Error::new(
                    ErrorKind::TimedOut,
                    "timed out waiting for the request",
                ));
            }
        };
        self.waited += start.elapsed();

        let Some(frame) = frame else { return Ok(false) };
        let frame = frame.map_err(io::Error::other)?;
        // A frame of trailers has no data.
        self.chunk = frame.into_data().unwrap_or_default();
        self.received += self.chunk.len() as u64;
        Ok(true)
    }

    /// Reads and drops the rest of the body for a few seconds, because a client may not read the
    /// response until it has sent everything.
    pub(super) fn discard(mut self) {
        const TIMEOUT: Duration = Duration::from_secs(5);
        if self.has_failed {
            return;
        }
        let start = Instant::now();
        while !self.body.is_end_stream() && start.elapsed() < TIMEOUT {
            let next_frame = with_timeout(TIMEOUT, self.body.frame());
            let Some(Some(Ok(_))) = self.client.runtime.block_on(next_frame) else {
                break;
            };
        }
    }
}

/// Returns `None` if `work` takes longer than `limit`. Being `async`, this creates its timer only
/// when it is first polled, which is inside the runtime.
async fn with_timeout<T>(limit: Duration, work: impl Future<Output = T>) -> Option<T> {
    tokio::time::timeout(limit, work).await.ok()
}

impl BufRead for RequestBody {
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        while self.chunk.is_empty() {
            match self.receive() {
                Ok(true) => {}
                Ok(false) => break,
                Err(error) => {
                    self.has_failed = true;
                    return Err(error);
                }
            }
        }
        Ok(&self.chunk)
    }

    fn consume(&mut self, count: usize) {
        self.chunk.advance(count);
    }
}

impl Read for RequestBody {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.fill_buf()?.read(buffer)?;
        self.consume(count);
        Ok(count)
    }
}

/// The end from which hyper reads what a [`ResponseSender`] writes.
pub(super) struct ResponseBody(mpsc::Receiver<Bytes>);

impl Body for ResponseBody {
    type Data = Bytes;
    type Error = Infallible;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Infallible>>> {
        let chunk = ready!(self.0.poll_recv(context));
        Poll::Ready(chunk.map(|chunk| Ok(Frame::data(chunk))))
    }
}

/// Writes a response to hyper. Dropping it ends the response.
pub(super) struct ResponseSender {
    client: ClientSocket,
    /// The head and the channel to send it on. `None` once it has been sent.
    unsent_head: Option<(ResponseHead, oneshot::Sender<ResponseHead>)>,
    chunks: mpsc::Sender<Bytes>,
}

impl ResponseSender {
    /// Also returns the future for hyper, which completes when the head has been sent.
    pub(super) fn new(
        client: ClientSocket,
    ) -> (
        Self,
        impl Future<Output = io::Result<hyper::Response<ResponseBody>>> + use<>,
    ) {
        const CHUNKS_IN_FLIGHT: usize = 8;
        let (head_sender, head_receiver) = oneshot::channel::<ResponseHead>();
        let (chunk_sender, chunk_receiver) = mpsc::channel(CHUNKS_IN_FLIGHT);
        let response = async move {
            let head = head_receiver.await.map_err(io::Error::other)?;
            let mut builder = hyper::Response::builder().status(head.status);
            for (name, value) in head.headers {
                builder = builder.header(name, value);
            }
            builder
                .body(ResponseBody(chunk_receiver))
                .map_err(io::Error::other)
        };

        // The client gets this head if no thread can be started for its request.
        let default_head = ResponseHead::uncached(StatusCode::SERVICE_UNAVAILABLE);
        let sender = Self {
            client,
            unsent_head: Some((default_head, head_sender)),
            chunks: chunk_sender,
        };
        (sender, response)
    }

    fn send_head(&mut self) {
        if let Some((head, sender)) = self.unsent_head.take() {
            // If the client has disconnected, the next write reports that.
            let _ = sender.send(head);
        }
    }
}

impl Drop for ResponseSender {
    fn drop(&mut self) {
        self.send_head();
    }
}

impl Write for ResponseSender {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if bytes.is_empty() {
            return Ok(0);
        }
        let sent = self.chunks.blocking_send(Bytes::copy_from_slice(bytes));
        self.send_head();
        if sent.is_err() {
            // The connection has ended. If the client was evicted, that is the error to report.
            self.client.pace.check()?;
            return Err(ErrorKind::BrokenPipe.into());
        }
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Sink for ResponseSender {
    fn pace(&self) -> Option<Pace> {
        Some(self.client.pace.clone())
    }
}

impl Reply for ResponseSender {
    fn add_header(&mut self, name: &'static str, value: String) {
        if let Some((head, _)) = &mut self.unsent_head {
            head.headers.push((name, value));
        }
    }
}

impl ResponseWriter for ResponseSender {
    fn set_head(&mut self, head: ResponseHead) {
        if let Some((pending, _)) = &mut self.unsent_head {
            *pending = head;
        }
    }

    fn has_started(&self) -> bool {
        self.unsent_head.is_none()
    }

    fn set_timeout(&mut self, timeout: Duration) {
        self.client.shorten_timeout(timeout);
    }
}
