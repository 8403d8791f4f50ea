//! The listener's state and main loop: polling, signals and shutdown.
//!
//! Signals are blocked and read from a descriptor, so no handler ever interrupts the loop. The
//! methods for waiting connections are in `waiting`, and those that fork are in `children`.
#![allow(unsafe_code)]

use std::collections::VecDeque;
use std::io;
use std::net::TcpListener;
use std::os::fd::{AsFd, OwnedFd};
use std::time::{Duration, Instant};

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::signal::{self, SigSet, Signal};
use nix::sys::signalfd::{SfdFlags, SignalFd};
use nix::unistd::Pid;
use packwire_core::wire::Pace;

use super::children::ServedConnection;
use super::refusals::PendingRefusals;
use super::table::ConnectionTable;
use super::waiting::WaitingConnection;
use super::{Limits, Protocol, fairness};

/// How often the clients to evict are chosen anew while a request is waiting.
const EVICTION_INTERVAL: Duration = Pace::TICK.checked_div(2).unwrap();

pub(super) struct EventLoop<'p> {
    pub(super) protocol: &'p dyn Protocol,
    pub(super) limits: Limits,
    /// Empty once the server is shutting down.
    pub(super) sockets: Vec<TcpListener>,
    signals: SignalFd,
    /// The connections that have no process yet, oldest first.
    pub(super) waiting: VecDeque<WaitingConnection>,
    pub(super) children: Vec<ServedConnection>,
    pub(super) table: ConnectionTable,
    /// When the clients to evict were last chosen. `None` while no request is waiting.
    last_eviction_round: Option<Instant>,
    /// When a waiting request last had a chance of being served soon, because a connection ended or
    /// a client was slow enough that it might be evicted.
    pub(super) last_chance: Instant,
    pub(super) refusals: PendingRefusals,
    /// The process that is logging earlier refusals.
    pub(super) logger: Option<Pid>,
    /// The children's end of a pipe that is never written to.
    pub(super) shutdown_reader: OwnedFd,
    /// Closing this end tells the children that the server is shutting down.
    shutdown_writer: Option<OwnedFd>,
}

pub(super) fn watched_signals() -> SigSet {
    SigSet::from_iter([Signal::SIGCHLD, Signal::SIGTERM, Signal::SIGINT])
}

/// Raises `signal` with its usual effect, so that the parent process sees what ended this one.
pub(super) fn exit_by_signal(signal: Signal) -> io::Result<()> {
    watched_signals().thread_unblock()?;
    signal::raise(signal)?;
    Ok(())
}

impl<'p> EventLoop<'p> {
    pub(super) fn new(
        sockets: Vec<TcpListener>,
        limits: Limits,
        protocol: &'p dyn Protocol,
    ) -> io::Result<Self> {
        for socket in &sockets {
            socket.set_nonblocking(true)?;
        }

        // If the process had inherited an ignored SIGCHLD, it could not wait for its children.
        // SAFETY: this installs no handler.
        unsafe { signal::signal(Signal::SIGCHLD, signal::SigHandler::SigDfl) }?;
        watched_signals().thread_block()?;
        let signals = SignalFd::with_flags(
            &watched_signals(),
            SfdFlags::SFD_CLOEXEC | SfdFlags::SFD_NONBLOCK,
        )?;

        let (shutdown_reader, shutdown_writer) = io::pipe()?;
        Ok(Self {
            protocol,
            limits,
            sockets,
            signals,
            waiting: VecDeque::new(),
            children: Vec::new(),
            table: ConnectionTable::new(limits.connections)?,
            last_eviction_round: None,
            last_chance: Instant::now(),
            refusals: PendingRefusals::default(),
            logger: None,
            shutdown_reader: shutdown_reader.into(),
            shutdown_writer: Some(shutdown_writer.into()),
        })
    }

    /// Serves until it is time to exit, and returns the signal that asked for that.
    pub(super) fn run(&mut self) -> io::Result<Signal> {
        let mut shutdown_signal = None;
        loop {
            if let Some(signal) = shutdown_signal
                && self.children.is_empty()
                && self.waiting.is_empty()
            {
                return Ok(signal);
            }
            self.poll_connections()?;

            while let Some(info) = self.signals.read_signal()? {
                let signal = Signal::try_from(info.ssi_signo as i32)?;
                if signal == Signal::SIGCHLD {
                    self.reap_children();
                    continue;
                }

                let is_shutting_down = shutdown_signal.is_some();
                shutdown_signal = Some(signal);
                if is_shutting_down {
                    self.terminate_children();
                } else if self.limits.hands_over {
                    let stays_behind = self.hand_over()?;
                    if !stays_behind {
                        return Ok(signal);
                    }
                } else {
                    self.stop_listening();
                    self.waiting.retain(|connection| connection.has_request);
                }
            }

            self.start_children();
            self.update_evictions();
            if self.logger.is_none() {
                self.start_logger();
            }
        }
    }

    /// Closes this process's listening sockets and its end of the shutdown pipe.
    pub(super) fn stop_listening(&mut self) {
        self.sockets.clear();
        self.shutdown_writer = None;
    }

    /// Chooses the clients to evict, several times a second while a request is waiting. Once none
    /// is waiting, one last round withdraws the evictions that have not yet taken effect.
    fn update_evictions(&mut self) {
        let is_request_waiting = self.waiting.iter().any(|connection| connection.has_request);
        let is_due = match self.last_eviction_round {
            Some(time) => !is_request_waiting || time.elapsed() >= EVICTION_INTERVAL,
            None => is_request_waiting,
        };
        if !is_due {
            return;
        }

        fairness::choose_evictions(&self.waiting, &self.children, self.limits.connections);
        self.last_eviction_round = if is_request_waiting {
            Some(Instant::now())
        } else {
            None
        };
        if self.children.iter().any(ServedConnection::has_slow_client) {
            self.last_chance = Instant::now();
        }
    }

    /// Sleeps until there is a signal, a new connection, more of a request, or a deadline. Handles
    /// all of those except the signal.
    fn poll_connections(&mut self) -> io::Result<()> {
        let mut descriptors = Vec::new();
        for connection in &self.waiting {
            if !connection.has_request {
                descriptors.push(PollFd::new(connection.stream.as_fd(), PollFlags::POLLIN));
            }
        }
        for socket in &self.sockets {
            descriptors.push(PollFd::new(socket.as_fd(), PollFlags::POLLIN));
        }
        descriptors.push(PollFd::new(self.signals.as_fd(), PollFlags::POLLIN));

        match poll(&mut descriptors, self.poll_timeout()) {
            Ok(_) | Err(nix::Error::EINTR) => {}
            Err(error) => return Err(error.into()),
        }

        // The results must be taken in the order in which the descriptors were added.
        let results: Vec<bool> = descriptors
            .iter()
            .map(|descriptor| descriptor.any() == Some(true))
            .collect();
        let mut results = results.into_iter();
        self.waiting.retain_mut(|connection| {
            if connection.has_request {
                return true;
            }
            let is_ready = results.next() == Some(true);
            if !is_ready {
                return true;
            }
            connection.peek_at_request(self.protocol)
        });
        for socket_index in 0..self.sockets.len() {
            let is_ready = results.next() == Some(true);
            if is_ready {
                self.accept(socket_index);
            }
        }

        self.refuse_overdue();
        Ok(())
    }

    /// The time until the next deadline of a waiting connection, or the next round of evictions.
    fn poll_timeout(&self) -> PollTimeout {
        let next_round = self
            .last_eviction_round
            .map(|time| time + EVICTION_INTERVAL);
        let deadlines = self
            .waiting
            .iter()
            .filter_map(|connection| self.deadline(connection));
        let Some(next) = deadlines.chain(next_round).min() else {
            return PollTimeout::NONE;
        };

        // `poll` counts whole milliseconds. One more keeps it from returning just before the
        // deadline.
        let time_left = next.saturating_duration_since(Instant::now()) + Duration::from_millis(1);
        time_left.try_into().unwrap_or(PollTimeout::MAX)
    }
}
