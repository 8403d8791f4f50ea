//! Accepting connections, and serving each in a process of its own.
//!
//! A crash, a sandbox or a mapped pack that is cut short then touches one client only. A
//! connection gets its process once its first request has arrived, so slow clients cost only
//! a descriptor each. When every place is taken and a request waits, a connection whose client
//! lags is asked to give way.
#![allow(unsafe_code)]

mod refusals;
mod seats;
mod shares;
mod sockets;

use std::collections::VecDeque;
use std::fs::File;
use std::io::{self, ErrorKind, Read};
use std::net::{IpAddr, Shutdown, TcpListener, TcpStream};
use std::os::fd::{AsFd, OwnedFd};
use std::time::{Duration, Instant};

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::signal::{self, SigSet, Signal};
use nix::sys::signalfd::{SfdFlags, SignalFd};
use nix::sys::socket::{setsockopt, sockopt};
use nix::sys::wait::{WaitPidFlag, WaitStatus, waitpid};
use nix::unistd::{ForkResult, Pid, fork};
use packwire_core::control::counted_address;
use packwire_core::wire::Pace;
use packwire_core::{Error, Result};
use refusals::Refusals;
pub use seats::Seat;
use seats::Seats;
pub use sockets::plain_address;

/// Half of the usual limit on descriptors.
const MAX_WAITING: usize = 512;
/// How long a whole request waits while no place comes free and no client may give way.
const MAX_STANDSTILL: Duration = Duration::from_secs(5);
/// How long it waits in all.
const MAX_QUEUE_TIME: Duration = Duration::from_secs(300);
/// Enough for the longest packet or HTTP headers that are served. The rest is left to its process to read.
const MAX_PEEK: usize = 64 << 10;
const ASK_EVERY: Duration = Pace::TICK.checked_div(2).unwrap();

#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Limits {
    /// Zero for no limit.
    pub connections: usize,
    /// How long a client may take over its first request.
    pub init_timeout: Option<Duration>,
    /// End at the first signal, and leave the transfers in flight to finish by themselves. A
    /// service manager can then start the next server at once.
    pub hands_over: bool,
}

impl Limits {
    pub fn new(connections: usize) -> Self {
        Self {
            connections,
            init_timeout: Some(Duration::from_secs(30)),
            hands_over: false,
        }
    }
}

/// Why a connection is not served.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Excuse {
    TooSlow,
    Busy,
}

impl std::fmt::Display for Excuse {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(match self {
            Self::TooSlow => "timed out waiting for the request",
            Self::Busy => "too many connections; try again later",
        })
    }
}

pub trait Protocol {
    /// Connections and signals are now taken.
    fn ready(&self);
    /// Whether `start`, which may be empty, is enough to begin with.
    fn has_arrived(&self, start: &[u8]) -> bool;
    /// Runs in the new process, and returns whether it went well. `closing` ends when the
    /// server shuts down.
    fn serve(&self, connection: TcpStream, closing: File) -> bool;
    /// As [`serve`](Self::serve), where the places are limited. The connection gives way to others
    /// only if this gives `seat` to the [`Pace`] of its streams.
    fn serve_seated(&self, connection: TcpStream, closing: File, _seat: Seat) -> bool {
        self.serve(connection, closing)
    }
    /// Whose request begins with `start`. It is the peer's own, unless that is a proxy.
    fn client_address(&self, peer: IpAddr, _start: &[u8]) -> IpAddr {
        peer
    }
    /// The connection does not block.
    fn turn_away(&self, connection: &TcpStream, reason: Excuse);
    /// Follows [`turn_away`](Self::turn_away), for the logs. It runs in another process, so it may block.
    fn log_refusal(&self, _client: IpAddr, _error: &Error) {}
    fn ended(&self, _process: u32, _went_well: bool) {}
}

pub struct Listener(Vec<TcpListener>);

struct Waiting {
    connection: TcpStream,
    peer: IpAddr,
    /// The same, unless a trusted proxy has named another.
    client: IpAddr,
    /// The address that it counts for.
    party: IpAddr,
    /// When it connected, or when its request was whole.
    since: Instant,
    seen: usize,
    is_whole: bool,
}

struct Child {
    process: Pid,
    party: IpAddr,
    seat: Option<Seat>,
}

struct Server<'p> {
    protocol: &'p dyn Protocol,
    limits: Limits,
    sockets: Vec<TcpListener>,
    signals: SignalFd,
    waiting: VecDeque<Waiting>,
    children: Vec<Child>,
    seats: Seats,
    /// When places were last asked for, if a request is still waiting for one.
    last_asked: Option<Instant>,
    /// When a place last came free, or a client lagged and so might give one up.
    last_prospect: Instant,
    refusals: Refusals,
    /// The process that is logging earlier refusals.
    logger: Option<Pid>,
    /// The children's end, and ours until shutdown.
    closing: (OwnedFd, Option<OwnedFd>),
}

fn watched_signals() -> SigSet {
    [Signal::SIGCHLD, Signal::SIGTERM, Signal::SIGINT]
        .into_iter()
        .collect()
}

pub(crate) fn require_one_thread() -> Result<()> {
    match std::fs::read_dir("/proc/self/task").map(Iterator::count) {
        Ok(2..) => Err(Error::Setup(
            "a process with several threads cannot fork safely".into(),
        )),
        _ => Ok(()),
    }
}

/// Lets the client read our last words: closing with its data unread would reset the connection.
pub fn linger(mut connection: &TcpStream) {
    const PATIENCE: Duration = Duration::from_secs(2);
    let _ = connection
        .shutdown(Shutdown::Write)
        .and(connection.set_nonblocking(false))
        .and(connection.set_read_timeout(Some(PATIENCE)));
    let start = Instant::now();
    let mut buffer = [0; 16 << 10];
    while start.elapsed() < PATIENCE && connection.read(&mut buffer).is_ok_and(|count| count > 0) {}
}

impl Listener {
    /// Serves until SIGTERM or SIGINT, lets the transfers in flight finish, and then ends the
    /// process by that signal. A second signal ends the transfers too. But see
    /// [`Limits::hands_over`].
    pub fn run(self, limits: Limits, protocol: &dyn Protocol) -> Result<()> {
        require_one_thread()?;
        let failed =
            |error: io::Error| Error::Setup(format!("cannot wait for connections: {error}"));
        let mut server = Server::start(self.0, limits, protocol).map_err(failed)?;
        protocol.ready();
        let signal = server.serve().map_err(failed)?;
        server.start_logger();
        watched_signals()
            .thread_unblock()
            .and_then(|()| signal::raise(signal))
            .map_err(|error| failed(error.into()))
    }
}

impl<'p> Server<'p> {
    fn start(
        sockets: Vec<TcpListener>,
        limits: Limits,
        protocol: &'p dyn Protocol,
    ) -> io::Result<Self> {
        sockets
            .iter()
            .try_for_each(|socket| socket.set_nonblocking(true))?;
        // SAFETY: this installs no handler. Were SIGCHLD ignored, no child could be waited for.
        unsafe { signal::signal(Signal::SIGCHLD, signal::SigHandler::SigDfl) }?;
        watched_signals().thread_block()?;
        let signals = SignalFd::with_flags(
            &watched_signals(),
            SfdFlags::SFD_CLOEXEC | SfdFlags::SFD_NONBLOCK,
        )?;
        let (theirs, ours) = io::pipe()?;
        let closing = (theirs.into(), Some(ours.into()));
        Ok(Self {
            protocol,
            limits,
            sockets,
            signals,
            waiting: VecDeque::new(),
            children: Vec::new(),
            seats: Seats::new(limits.connections)?,
            last_asked: None,
            last_prospect: Instant::now(),
            refusals: Refusals::default(),
            logger: None,
            closing,
        })
    }

    fn serve(&mut self) -> io::Result<Signal> {
        let mut ended_by = None;
        loop {
            if let Some(signal) =
                ended_by.filter(|_| self.children.is_empty() && self.waiting.is_empty())
            {
                return Ok(signal);
            }
            self.wait()?;
            while let Some(signal) = self.signals.read_signal()? {
                match Signal::try_from(signal.ssi_signo as i32)? {
                    Signal::SIGCHLD => self.reap(),
                    signal if ended_by.replace(signal).is_some() => self
                        .children
                        .iter()
                        .for_each(|child| _ = signal::kill(child.process, Signal::SIGTERM)),
                    signal if self.limits.hands_over => {
                        if !self.hand_over()? {
                            return Ok(signal);
                        }
                    }
                    _ => {
                        self.sockets = Vec::new();
                        self.closing.1 = None;
                        self.waiting.retain(|waiting| waiting.is_whole);
                    }
                }
            }
            self.start_children();
            self.ask_for_places();
            if self.logger.is_none() {
                self.start_logger();
            }
        }
    }

    /// If no process can be started, the refusals are kept for the next try.
    fn start_logger(&mut self) {
        if self.refusals.is_empty() {
            return;
        }
        // SAFETY: the process has one thread, so the child may do anything.
        match unsafe { fork() } {
            Ok(ForkResult::Parent { child }) => {
                self.logger = Some(child);
                self.refusals = Refusals::default();
            }
            Ok(ForkResult::Child) => {
                if self.stop_being_listener().is_ok() {
                    self.refusals.log(self.protocol);
                }
                // SAFETY: nothing is buffered, and what the parent would clean up is not ours.
                unsafe { nix::libc::_exit(0) }
            }
            Err(_) => {}
        }
    }

    /// For a new process, which must not keep open what the listener closes.
    fn stop_being_listener(&mut self) -> io::Result<()> {
        self.waiting.clear();
        self.sockets.clear();
        self.closing.1 = None;
        Ok(watched_signals().thread_unblock()?)
    }

    /// The connections that have been accepted but have no process yet would be lost with this
    /// one, so a copy of it stays behind to serve them. Returns whether this is that copy.
    fn hand_over(&mut self) -> io::Result<bool> {
        self.sockets.clear();
        self.closing.1 = None;
        if self.waiting.is_empty() {
            return Ok(false);
        }
        // SAFETY: the process has one thread, so the child may do anything.
        if unsafe { fork() }?.is_parent() {
            return Ok(false);
        }
        // They are not its children, so it would never hear that they have ended.
        self.children.clear();
        self.logger = None;
        // The parent logs these as it ends.
        self.refusals = Refusals::default();
        self.seats = Seats::new(self.limits.connections)?;
        Ok(true)
    }

    /// Does so several times a second while a request waits, and takes it back when none does.
    fn ask_for_places(&mut self) {
        let is_anyone_waiting = self.waiting.iter().any(|waiting| waiting.is_whole);
        let is_due = match self.last_asked {
            Some(time) => !is_anyone_waiting || time.elapsed() >= ASK_EVERY,
            None => is_anyone_waiting,
        };
        if is_due {
            shares::ask_for_places(&self.waiting, &self.children, self.limits.connections);
            self.last_asked = is_anyone_waiting.then(Instant::now);
            if self
                .children
                .iter()
                .flat_map(|child| &child.seat)
                .any(|seat| seat.lag().is_some())
            {
                self.last_prospect = Instant::now();
            }
        }
    }

    fn deadline(&self, waiting: &Waiting) -> Option<Instant> {
        if !waiting.is_whole {
            return waiting.since.checked_add(self.limits.init_timeout?);
        }
        let end_of_standstill = waiting.since.max(self.last_prospect) + MAX_STANDSTILL;
        Some(end_of_standstill.min(waiting.since + MAX_QUEUE_TIME))
    }

    /// Waits for a signal, a connection, more of a request or a deadline, and deals with the last three.
    fn wait(&mut self) -> io::Result<()> {
        let unfinished = self
            .waiting
            .iter()
            .filter(|waiting| !waiting.is_whole)
            .map(|waiting| waiting.connection.as_fd());
        let all = unfinished
            .chain(self.sockets.iter().map(AsFd::as_fd))
            .chain([self.signals.as_fd()]);
        let mut events: Vec<_> = all
            .map(|descriptor| PollFd::new(descriptor, PollFlags::POLLIN))
            .collect();
        let deadlines = self
            .waiting
            .iter()
            .filter_map(|waiting| self.deadline(waiting));
        let next = deadlines
            .chain(self.last_asked.map(|time| time + ASK_EVERY))
            .min();
        let limit = next
            .map(|next| next.saturating_duration_since(Instant::now()) + Duration::from_millis(1));
        match poll(
            &mut events,
            limit.map_or(PollTimeout::NONE, |limit| {
                limit.try_into().unwrap_or(PollTimeout::MAX)
            }),
        ) {
            Ok(_) | Err(nix::Error::EINTR) => {}
            Err(error) => return Err(error.into()),
        }
        let mut has_news = events
            .iter()
            .map(|event| event.any() == Some(true))
            .collect::<Vec<_>>()
            .into_iter();
        self.waiting.retain_mut(|waiting| {
            waiting.is_whole || has_news.next() != Some(true) || waiting.look(self.protocol)
        });
        for number in (0..self.sockets.len()).filter(|_| has_news.next() == Some(true)) {
            self.accept(number);
        }
        while let Some(late) = self.waiting.iter().position(|waiting| {
            self.deadline(waiting)
                .is_some_and(|end| end <= Instant::now())
        }) {
            self.turn_away(late);
        }
        Ok(())
    }

    fn accept(&mut self, socket: usize) {
        match self.sockets[socket]
            .accept()
            .and_then(|(connection, peer)| {
                connection
                    .set_nonblocking(true)
                    .map(|()| (connection, peer))
            }) {
            Ok((connection, peer)) => {
                let peer = plain_address(peer).ip();
                let party = counted_address(peer);
                let is_whole = self.protocol.has_arrived(b"");
                self.waiting.push_back(Waiting {
                    connection,
                    peer,
                    client: peer,
                    party,
                    since: Instant::now(),
                    seen: 0,
                    is_whole,
                });
            }
            Err(error)
                if matches!(
                    error.kind(),
                    ErrorKind::WouldBlock | ErrorKind::ConnectionAborted
                ) => {}
            // Descriptors or memory have run out, which only time or dropping a client can mend.
            Err(_) if self.waiting.is_empty() => std::thread::sleep(Duration::from_millis(50)),
            Err(_) => self.make_room(),
        }
        if self.waiting.len() > MAX_WAITING {
            self.make_room();
        }
    }

    fn make_room(&mut self) {
        if let Some(number) = shares::next_to_drop(&self.waiting) {
            self.turn_away(number);
        }
    }

    fn turn_away(&mut self, number: usize) {
        let Some(Waiting {
            mut connection,
            client,
            is_whole,
            ..
        }) = self.waiting.remove(number)
        else {
            return;
        };
        // Unread data would turn the close into a reset.
        let _ = connection.read(&mut [0; MAX_PEEK]);
        let reason = if is_whole {
            Excuse::Busy
        } else {
            Excuse::TooSlow
        };
        self.protocol.turn_away(&connection, reason);
        self.refusals.add(client, reason);
    }

    fn start_children(&mut self) {
        while (self.limits.connections == 0 || self.children.len() < self.limits.connections)
            && let Some(next) = shares::next_to_serve(&self.waiting, &self.children)
        {
            let seat = self.seats.take();
            // SAFETY: the process has one thread, so the child may do anything.
            match unsafe { fork() } {
                Ok(ForkResult::Parent { child }) => {
                    self.children.push(Child {
                        process: child,
                        party: self.waiting[next].party,
                        seat,
                    });
                    self.waiting.remove(next);
                }
                Ok(ForkResult::Child) => {
                    let went_well = self.be_child(next, seat).unwrap_or(false);
                    // SAFETY: nothing is buffered, and what the parent would clean up is not ours.
                    unsafe { nix::libc::_exit((!went_well).into()) }
                }
                Err(_) => {
                    if let Some(seat) = seat {
                        self.seats.give_back(seat);
                    }
                    self.turn_away(next);
                }
            }
        }
    }

    fn be_child(&mut self, number: usize, seat: Option<Seat>) -> io::Result<bool> {
        let connection = self
            .waiting
            .swap_remove_back(number)
            .ok_or(ErrorKind::NotFound)?
            .connection;
        self.stop_being_listener()?;
        connection.set_nodelay(true)?;
        setsockopt(&connection, sockopt::KeepAlive, &true)?;
        sockets::wake_at(&connection, 1)?;
        let closing = self.closing.0.try_clone()?.into();
        Ok(match seat {
            Some(seat) => self.protocol.serve_seated(connection, closing, seat),
            None => self.protocol.serve(connection, closing),
        })
    }

    fn reap(&mut self) {
        while let Ok(status) = waitpid(None, Some(WaitPidFlag::WNOHANG))
            && let Some(child) = status.pid()
        {
            if self.logger == Some(child) {
                self.logger = None;
                continue;
            }
            self.last_prospect = Instant::now();
            if let Some(number) = self
                .children
                .iter()
                .position(|other| other.process == child)
                && let Some(seat) = self.children.remove(number).seat
            {
                self.seats.give_back(seat);
            }
            self.protocol.ended(
                child.as_raw() as u32,
                matches!(status, WaitStatus::Exited(_, 0)),
            );
        }
    }
}

impl Waiting {
    /// Looks at what has come without taking it. False if the client has gone.
    fn look(&mut self, protocol: &dyn Protocol) -> bool {
        let mut start = [0; MAX_PEEK];
        let count = match self.connection.peek(&mut start) {
            Ok(count @ 1..) => count,
            outcome => return outcome.is_err_and(|error| error.kind() == ErrorKind::WouldBlock),
        };
        // Waking with nothing new means that the client has closed its side.
        self.is_whole =
            count == self.seen || count == MAX_PEEK || protocol.has_arrived(&start[..count]);
        self.seen = count;
        if self.is_whole {
            self.since = Instant::now();
            self.client = protocol.client_address(self.peer, &start[..count]);
            self.party = counted_address(self.client);
        }
        self.is_whole || sockets::wake_at(&self.connection, count + 1).is_ok()
    }
}
