//! A request's two bodies, as blocking streams for the thread that serves it.

use std::convert::Infallible;
use std::io::{self, BufRead, ErrorKind, Read, Write};
use std::net::TcpStream;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use http_body_util::BodyExt;
use hyper::StatusCode;
use hyper::body::{Body, Buf, Bytes, Frame, Incoming};
use nix::sys::socket::{setsockopt, sockopt};
use packwire_core::wire::{Pace, Sink};
use tokio::runtime::Handle;
use tokio::sync::{mpsc, oneshot};

use crate::Reply;
use crate::response::{Head, Response};

/// Each second of waiting for a body, beyond the timeout, must bring this many bytes.
const MIN_BYTES_PER_SECOND: u64 = 500;

/// The connection, and how long its client may keep us waiting.
#[derive(Clone)]
pub(super) struct Line {
    socket: Arc<TcpStream>,
    runtime: Handle,
    pace: Pace,
    /// Zero for no limit.
    milliseconds: Arc<AtomicU32>,
}

impl Line {
    pub(super) fn new(socket: Arc<TcpStream>, pace: Pace, timeout: Option<Duration>) -> Self {
        let line = Self {
            socket,
            runtime: Handle::current(),
            pace,
            milliseconds: Arc::default(),
        };
        timeout
            .into_iter()
            .for_each(|timeout| line.shorten(timeout));
        line
    }

    fn timeout(&self) -> Option<Duration> {
        Some(Duration::from_millis(
            self.milliseconds.load(Ordering::Relaxed).into(),
        ))
        .filter(|timeout| !timeout.is_zero())
    }

    fn shorten(&self, timeout: Duration) {
        let milliseconds = timeout
            .min(self.timeout().unwrap_or(timeout))
            .as_millis()
            .min(i32::MAX as u128) as u32;
        self.milliseconds.store(milliseconds, Ordering::Relaxed);
        // The kernel then drops a client that stops reading.
        let _ = setsockopt(&self.socket, sockopt::TcpUserTimeout, &milliseconds);
    }
}

pub(super) struct Input {
    body: Incoming,
    line: Line,
    piece: Bytes,
    received: u64,
    waited: Duration,
    has_failed: bool,
}

impl Input {
    pub(super) fn new(body: Incoming, line: Line) -> Self {
        Self {
            body,
            line,
            piece: Bytes::new(),
            received: 0,
            waited: Duration::ZERO,
            has_failed: false,
        }
    }

    /// False at the end of the body.
    fn receive(&mut self) -> io::Result<bool> {
        let earned = Duration::from_secs(self.received / MIN_BYTES_PER_SECOND);
        let limit = self.line.timeout().map_or(Duration::MAX, |timeout| {
            timeout.min((timeout + earned).saturating_sub(self.waited))
        });
        let start = Instant::now();
        let frame = loop {
            let asked = Instant::now();
            let left = limit.saturating_sub(start.elapsed());
            let frame = self
                .line
                .runtime
                .block_on(until(left.min(Pace::TICK), self.body.frame()));
            self.line.pace.waited(asked.elapsed())?;
            match frame {
                Some(frame) => break frame,
                None if left > Pace::TICK => {}
                None => {
                    return Err(io::Error::new(
                        ErrorKind::TimedOut,
                        "timed out waiting for the request",
                    ));
                }
            }
        };
        self.waited += start.elapsed();
        let Some(frame) = frame else { return Ok(false) };
        self.piece = frame
            .map_err(io::Error::other)?
            .into_data()
            .unwrap_or_default();
        self.received += self.piece.len() as u64;
        Ok(true)
    }

    /// Reads on for a while, since a client hears the answer only once it has sent everything.
    pub(super) fn discard(mut self) {
        const PATIENCE: Duration = Duration::from_secs(5);
        let start = Instant::now();
        while !self.has_failed && !self.body.is_end_stream() && start.elapsed() < PATIENCE {
            self.has_failed = !matches!(
                self.line
                    .runtime
                    .block_on(until(PATIENCE, self.body.frame())),
                Some(Some(Ok(_)))
            );
        }
    }
}

async fn until<T>(limit: Duration, work: impl Future<Output = T>) -> Option<T> {
    tokio::time::timeout(limit, work).await.ok()
}

impl BufRead for Input {
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        while self.piece.is_empty() && self.receive().inspect_err(|_| self.has_failed = true)? {}
        Ok(&self.piece)
    }

    fn consume(&mut self, count: usize) {
        self.piece.advance(count);
    }
}

impl Read for Input {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.fill_buf()?.read(buffer)?;
        self.consume(count);
        Ok(count)
    }
}

pub(super) struct Outgoing(mpsc::Receiver<Bytes>);

impl Body for Outgoing {
    type Data = Bytes;
    type Error = Infallible;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Infallible>>> {
        self.0
            .poll_recv(context)
            .map(|piece| piece.map(|piece| Ok(Frame::data(piece))))
    }
}

/// Dropping it ends the response.
pub(super) struct Output {
    line: Line,
    /// `None` once the head has been sent.
    start: Option<(Head, oneshot::Sender<Head>)>,
    pieces: mpsc::Sender<Bytes>,
}

impl Output {
    pub(super) fn new(
        line: Line,
    ) -> (
        Self,
        impl Future<Output = io::Result<hyper::Response<Outgoing>>> + use<>,
    ) {
        const PIECES_IN_FLIGHT: usize = 8;
        let (give_head, head) = oneshot::channel::<Head>();
        let (pieces, body) = mpsc::channel(PIECES_IN_FLIGHT);
        let response = async move {
            let Head { status, headers } = head.await.map_err(io::Error::other)?;
            let start = hyper::Response::builder().status(status);
            headers
                .into_iter()
                .fold(start, |start, (name, value)| start.header(name, value))
                .body(Outgoing(body))
                .map_err(io::Error::other)
        };
        // This head stands if no thread can be started.
        (
            Self {
                line,
                start: Some((Head::uncached(StatusCode::SERVICE_UNAVAILABLE), give_head)),
                pieces,
            },
            response,
        )
    }

    fn send_head(&mut self) {
        // If the client has gone, the next write finds that.
        self.start
            .take()
            .into_iter()
            .for_each(|(head, give)| drop(give.send(head)));
    }
}

impl Drop for Output {
    fn drop(&mut self) {
        self.send_head();
    }
}

impl Write for Output {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if !bytes.is_empty() {
            let has_room = self.pieces.blocking_send(Bytes::copy_from_slice(bytes));
            self.send_head();
            if has_room.is_err() {
                // The connection has ended, perhaps because its client had to give way.
                self.line.pace.check()?;
                return Err(ErrorKind::BrokenPipe.into());
            }
        }
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Sink for Output {
    fn pace(&self) -> Option<Pace> {
        Some(self.line.pace.clone())
    }
}

impl Reply for Output {
    fn add_header(&mut self, name: &'static str, value: String) {
        self.start = self
            .start
            .take()
            .map(|(head, give)| (head.with(name, value), give));
    }
}

impl Response for Output {
    fn set_head(&mut self, head: Head) {
        if let Some((pending, _)) = &mut self.start {
            *pending = head;
        }
    }

    fn has_started(&self) -> bool {
        self.start.is_none()
    }

    fn set_timeout(&mut self, timeout: Duration) {
        self.line.shorten(timeout);
    }
}
