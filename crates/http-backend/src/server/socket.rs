//! The socket as hyper uses it, watched so that a slow or idle client can be evicted.
//!
//! The client keeps the server waiting between requests, in the middle of a request's headers, and
//! while it does not read a response. Those waits are reported to its [`Pace`] from here. A
//! request's thread reports its own waits for the body.

use std::cell::Cell;
use std::io::{self, ErrorKind, IoSlice, Write};
use std::net::TcpStream;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use packwire_core::wire::Pace;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

/// Tracks whether the server is waiting for the client of one connection.
pub(super) struct ClientWatch<'c> {
    connection: &'c TcpStream,
    pace: &'c Pace,
    /// Each request in progress holds a clone, so a count of one means that there is none.
    active_requests: Arc<()>,
    is_write_blocked: Cell<bool>,
    /// Set at each tick, to have a blocked write tried again without waiting for the kernel.
    is_retry_due: Cell<bool>,
}

pub(super) struct WatchedSocket<'w> {
    stream: tokio::net::TcpStream,
    watch: &'w ClientWatch<'w>,
}

impl<'c> ClientWatch<'c> {
    pub(super) fn new(connection: &'c TcpStream, pace: &'c Pace) -> Self {
        Self {
            connection,
            pace,
            active_requests: Arc::default(),
            is_write_blocked: Cell::default(),
            is_retry_due: Cell::default(),
        }
    }

    pub(super) fn socket(&self) -> io::Result<WatchedSocket<'_>> {
        Ok(WatchedSocket {
            stream: tokio::net::TcpStream::from_std(self.connection.try_clone()?)?,
            watch: self,
        })
    }

    /// Returns a guard. The client does not count as idle until that is dropped.
    pub(super) fn start_request(&self) -> Arc<()> {
        Arc::clone(&self.active_requests)
    }

    /// Completes when the client is evicted. It must run in the same task as the connection, so
    /// that each tick also polls a blocked write.
    pub(super) async fn until_evicted(&self) -> io::Error {
        let mut was_waiting = false;
        loop {
            tokio::time::sleep(Pace::TICK).await;
            let is_idle = Arc::strong_count(&self.active_requests) == 1;
            let is_waiting = is_idle || self.is_write_blocked.get();
            // Only two ticks in a row count, so that a response that has just been finished is
            // sent.
            if was_waiting
                && is_waiting
                && let Err(error) = self.pace.waited(Pace::TICK)
            {
                return error;
            }
            was_waiting = is_waiting;
            self.is_retry_due.set(true);
        }
    }
}

impl AsyncRead for WatchedSocket<'_> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let before = buffer.filled().len();
        ready!(Pin::new(&mut self.stream).poll_read(context, buffer))?;
        self.watch.pace.moved(buffer.filled().len() - before);
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for WatchedSocket<'_> {
    fn poll_write(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(context, &[IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let watch = self.watch;
        let mut outcome = Pin::new(&mut self.stream).poll_write_vectored(context, slices);

        // The kernel reports a socket as writable only once a third of its buffer is free, which
        // can be a megabyte. A client that reads steadily would look idle until then.
        if outcome.is_pending() && watch.is_retry_due.take() {
            let mut connection = watch.connection;
            match connection.write_vectored(slices) {
                Err(error) if error.kind() == ErrorKind::WouldBlock => {}
                written => outcome = Poll::Ready(written),
            }
        }

        watch.is_write_blocked.set(outcome.is_pending());
        if let Poll::Ready(Ok(count)) = outcome {
            watch.pace.wrote(count);
        }
        outcome
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(context)
    }
}
