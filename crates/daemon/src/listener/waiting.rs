//! Connections that have been accepted but have no process yet.
//!
//! A connection waits first for its request to arrive, and then for room under the connection
//! limit. The listener only peeks at the request, so the process that serves it can read it from
//! the start.

use std::io::{self, ErrorKind, Read};
use std::net::{IpAddr, TcpStream};
use std::time::{Duration, Instant};

use packwire_core::control::counted_address;

use super::event_loop::EventLoop;
use super::{Protocol, RefusalReason, fairness, sockets};

/// Half of the usual limit on open descriptors.
const MAX_WAITING: usize = 512;
/// How long a request waits while no connection ends and no client is slow enough to be evicted.
const MAX_STANDSTILL: Duration = Duration::from_secs(5);
/// How long a request waits in all.
const MAX_QUEUE_TIME: Duration = Duration::from_secs(300);
/// Enough for the longest pkt-line, and for the longest HTTP headers that are served.
const MAX_PEEK: usize = 64 << 10;
/// The pause after `accept` has failed, when there is no waiting connection to drop.
const ACCEPT_RETRY_DELAY: Duration = Duration::from_millis(50);

pub(super) struct WaitingConnection {
    pub(super) stream: TcpStream,
    peer: IpAddr,
    /// The same as `peer`, unless the peer is a trusted proxy that has named another address.
    client: IpAddr,
    /// The client identity that limits are counted by: `client`, or for IPv6 its /64.
    pub(super) identity: IpAddr,
    /// When the client connected or, once it `has_request`, when the request arrived.
    since: Instant,
    /// How many bytes were there at the last peek.
    peeked_len: usize,
    /// Whether the first request has arrived, so that the connection waits only for a process.
    pub(super) has_request: bool,
}

impl WaitingConnection {
    pub(super) fn new(stream: TcpStream, peer: IpAddr, has_request: bool) -> Self {
        Self {
            stream,
            peer,
            client: peer,
            identity: counted_address(peer),
            since: Instant::now(),
            peeked_len: 0,
            has_request,
        }
    }

    /// Checks whether the request has arrived, without consuming it. Returns false if the
    /// connection has ended and should be dropped.
    pub(super) fn peek_at_request(&mut self, protocol: &dyn Protocol) -> bool {
        let mut buffer = [0; MAX_PEEK];
        let len = match self.stream.peek(&mut buffer) {
            Ok(0) => return false,
            Ok(len) => len,
            Err(error) => return error.kind() == ErrorKind::WouldBlock,
        };
        let start = &buffer[..len];

        // A wake-up without new bytes means that the client has closed its side.
        let has_stopped_sending = len == self.peeked_len;
        self.has_request = has_stopped_sending || len == MAX_PEEK || protocol.has_arrived(start);
        self.peeked_len = len;
        if !self.has_request {
            // The peeked bytes stay readable, so `poll` must be told to wait for more than those.
            return sockets::set_low_water_mark(&self.stream, len + 1).is_ok();
        }

        self.since = Instant::now();
        self.client = protocol.client_address(self.peer, start);
        self.identity = counted_address(self.client);
        true
    }
}

impl EventLoop<'_> {
    /// Accepts one connection from a listening socket.
    pub(super) fn accept(&mut self, socket_index: usize) {
        match self.try_accept(socket_index) {
            Ok(connection) => self.waiting.push_back(connection),
            Err(error)
                if matches!(
                    error.kind(),
                    ErrorKind::WouldBlock | ErrorKind::ConnectionAborted
                ) => {}
            // Descriptors or memory have run out. Only waiting or dropping a connection can help.
            Err(_) if self.waiting.is_empty() => std::thread::sleep(ACCEPT_RETRY_DELAY),
            Err(_) => self.make_room(),
        }
        if self.waiting.len() > MAX_WAITING {
            self.make_room();
        }
    }

    fn try_accept(&self, socket_index: usize) -> io::Result<WaitingConnection> {
        let (stream, peer) = self.sockets[socket_index].accept()?;
        stream.set_nonblocking(true)?;
        let peer = sockets::plain_address(peer).ip();
        // This is true in a protocol where the server speaks first.
        let has_request = self.protocol.has_arrived(b"");
        Ok(WaitingConnection::new(stream, peer, has_request))
    }

    fn make_room(&mut self) {
        if let Some(index) = fairness::next_to_drop(&self.waiting) {
            self.refuse(index);
        }
    }

    /// When `connection` is refused if it is still waiting. `None` for no limit.
    pub(super) fn deadline(&self, connection: &WaitingConnection) -> Option<Instant> {
        if !connection.has_request {
            return connection.since.checked_add(self.limits.init_timeout?);
        }
        let end_of_standstill = connection.since.max(self.last_chance) + MAX_STANDSTILL;
        Some(end_of_standstill.min(connection.since + MAX_QUEUE_TIME))
    }

    /// Refuses every waiting connection whose deadline has passed.
    pub(super) fn refuse_overdue(&mut self) {
        while let Some(index) = self.first_overdue() {
            self.refuse(index);
        }
    }

    fn first_overdue(&self) -> Option<usize> {
        self.waiting.iter().position(|connection| {
            self.deadline(connection)
                .is_some_and(|deadline| deadline <= Instant::now())
        })
    }

    /// Tells the waiting connection at `index` why it is refused, and closes it.
    pub(super) fn refuse(&mut self, index: usize) {
        let Some(mut connection) = self.waiting.remove(index) else {
            return;
        };
        // Closing with unread data would reset the connection, and the client could lose the
        // answer.
        let _ = connection.stream.read(&mut [0; MAX_PEEK]);

        let reason = if connection.has_request {
            RefusalReason::Busy
        } else {
            RefusalReason::TooSlow
        };
        self.protocol.turn_away(&connection.stream, reason);
        self.refusals.add(connection.client, reason);
    }
}
