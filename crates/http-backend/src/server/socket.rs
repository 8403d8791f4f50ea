//! The connection as hyper uses it, with a watch on whether the client keeps us waiting.
//!
//! That is so between requests, in the middle of a request's headers, and while a response is
//! not read. A request's thread reports its own waits for the body.

use std::cell::Cell;
use std::io::{self, ErrorKind, IoSlice, Write};
use std::net::TcpStream;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use packwire_core::wire::Pace;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

pub(super) struct Watch<'c> {
    connection: &'c TcpStream,
    pace: &'c Pace,
    /// Each request that is being worked on has a clone.
    at_work: Arc<()>,
    is_write_blocked: Cell<bool>,
    is_retry_due: Cell<bool>,
}

pub(super) struct Socket<'w> {
    stream: tokio::net::TcpStream,
    watch: &'w Watch<'w>,
}

impl<'c> Watch<'c> {
    pub(super) fn new(connection: &'c TcpStream, pace: &'c Pace) -> Self {
        Self {
            connection,
            pace,
            at_work: Arc::default(),
            is_write_blocked: Cell::default(),
            is_retry_due: Cell::default(),
        }
    }

    pub(super) fn socket(&self) -> io::Result<Socket<'_>> {
        Ok(Socket {
            stream: tokio::net::TcpStream::from_std(self.connection.try_clone()?)?,
            watch: self,
        })
    }

    /// The client is not idle until this is dropped.
    pub(super) fn start_work(&self) -> Arc<()> {
        Arc::clone(&self.at_work)
    }

    /// Ends once the client has to give way. It must run in the same task as the connection.
    pub(super) async fn until_it_gives_way(&self) -> io::Error {
        let mut was_waiting = false;
        loop {
            tokio::time::sleep(Pace::TICK).await;
            let is_waiting = self.is_write_blocked.get() || Arc::strong_count(&self.at_work) == 1;
            // Two looks in a row, so that a response that has only just been finished gets sent.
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

impl AsyncRead for Socket<'_> {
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

impl AsyncWrite for Socket<'_> {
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
        // The kernel wakes us only once a third of its buffer is free, which can be a megabyte.
        // A client that reads steadily would look idle until then.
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
