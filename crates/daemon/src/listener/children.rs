//! The processes that the listener forks: one for each connection, one to log refusals, and one
//! that stays behind at a hand-over.
//!
//! None of them calls `exec`, so each must close the listener's sockets itself. Forking is safe
//! only because [`Listener::run`](super::Listener::run) has checked that there is a single thread.
//!
//! They all start with the listener's memory, including any random seed that it has drawn. They
//! also stay in its process group, so a signal to the group, as from Ctrl-C, ends their transfers.
#![allow(unsafe_code)]

use std::io::{self, ErrorKind};
use std::net::IpAddr;
use std::time::Instant;

use nix::libc;
use nix::sys::signal::{self, Signal};
use nix::sys::socket::{setsockopt, sockopt};
use nix::sys::wait::{WaitPidFlag, WaitStatus, waitpid};
use nix::unistd::{ForkResult, Pid, fork};

use super::event_loop::{EventLoop, watched_signals};
use super::refusals::PendingRefusals;
use super::table::{ConnectionEntry, ConnectionTable};
use super::{fairness, sockets};

/// A connection that has its process.
pub(super) struct ServedConnection {
    pub(super) process: Pid,
    /// The client identity that limits are counted by.
    pub(super) identity: IpAddr,
    /// Its entry in the connection table. Without one, the client is never evicted.
    pub(super) entry: Option<ConnectionEntry>,
}

impl ServedConnection {
    /// Whether the process has reported that its client is slow or stalled.
    pub(super) fn has_slow_client(&self) -> bool {
        match &self.entry {
            Some(entry) => entry.slowness().is_some(),
            None => false,
        }
    }
}

impl EventLoop<'_> {
    fn is_below_connection_limit(&self) -> bool {
        self.limits.connections == 0 || self.children.len() < self.limits.connections
    }

    /// Starts a process for each waiting request, as far as the connection limit allows.
    pub(super) fn start_children(&mut self) {
        while self.is_below_connection_limit()
            && let Some(index) = fairness::next_to_serve(&self.waiting, &self.children)
        {
            let entry = self.table.take();
            // SAFETY: the process has one thread, so the child may do anything.
            match unsafe { fork() } {
                Ok(ForkResult::Parent { child }) => {
                    self.children.push(ServedConnection {
                        process: child,
                        identity: self.waiting[index].identity,
                        entry,
                    });
                    self.waiting.remove(index);
                }
                Ok(ForkResult::Child) => {
                    let exit_code = match self.serve_in_child(index, entry) {
                        Ok(true) => libc::EXIT_SUCCESS,
                        Ok(false) | Err(_) => libc::EXIT_FAILURE,
                    };
                    // SAFETY: nothing is buffered, and the clean-up is the parent's to do.
                    unsafe { libc::_exit(exit_code) }
                }
                Err(_) => {
                    if let Some(entry) = entry {
                        self.table.release(entry);
                    }
                    self.refuse(index);
                }
            }
        }
    }

    /// Serves the waiting connection at `index`, and returns whether that succeeded.
    fn serve_in_child(&mut self, index: usize, entry: Option<ConnectionEntry>) -> io::Result<bool> {
        let Some(connection) = self.waiting.swap_remove_back(index) else {
            return Err(ErrorKind::NotFound.into());
        };
        let stream = connection.stream;
        self.become_child()?;

        stream.set_nodelay(true)?;
        setsockopt(&stream, sockopt::KeepAlive, &true)?;
        // The listener may have raised this while it waited for the request.
        sockets::set_low_water_mark(&stream, 1)?;

        let closing = self.shutdown_reader.try_clone()?.into();
        Ok(match entry {
            Some(entry) => self.protocol.serve_seated(stream, closing, entry),
            None => self.protocol.serve(stream, closing),
        })
    }

    /// Closes the descriptors that must end when the listener closes them, and unblocks signals.
    fn become_child(&mut self) -> io::Result<()> {
        self.waiting.clear();
        self.stop_listening();
        watched_signals().thread_unblock()?;
        Ok(())
    }

    /// Starts a process that logs the pending refusals. If the fork fails, they stay pending.
    pub(super) fn start_logger(&mut self) {
        if self.refusals.is_empty() {
            return;
        }
        // SAFETY: the process has one thread, so the child may do anything.
        match unsafe { fork() } {
            Ok(ForkResult::Parent { child }) => {
                self.logger = Some(child);
                self.refusals = PendingRefusals::default();
            }
            Ok(ForkResult::Child) => {
                if self.become_child().is_ok() {
                    self.refusals.log(self.protocol);
                }
                // SAFETY: nothing is buffered, and the clean-up is the parent's to do.
                unsafe { libc::_exit(libc::EXIT_SUCCESS) }
            }
            Err(_) => {}
        }
    }

    /// Stops listening so that this process can exit at once.
    ///
    /// The waiting connections would be lost with it, so a forked copy stays behind to serve them.
    /// Returns true in that copy, and false in the process that should exit.
    pub(super) fn hand_over(&mut self) -> io::Result<bool> {
        self.stop_listening();
        if self.waiting.is_empty() {
            return Ok(false);
        }
        // SAFETY: the process has one thread, so the child may do anything.
        if unsafe { fork() }?.is_parent() {
            return Ok(false);
        }

        // These processes are not the copy's children, so it would never learn that they have
        // ended.
        self.children.clear();
        self.logger = None;
        // The parent logs the pending refusals as it exits.
        self.refusals = PendingRefusals::default();
        self.table = ConnectionTable::new(self.limits.connections)?;
        Ok(true)
    }

    pub(super) fn terminate_children(&self) {
        for child in &self.children {
            let _ = signal::kill(child.process, Signal::SIGTERM);
        }
    }

    /// Collects every child that has ended, and frees its room under the connection limit.
    pub(super) fn reap_children(&mut self) {
        while let Ok(status) = waitpid(None, Some(WaitPidFlag::WNOHANG))
            && let Some(process) = status.pid()
        {
            if self.logger == Some(process) {
                self.logger = None;
                continue;
            }

            self.last_chance = Instant::now();
            let index = self
                .children
                .iter()
                .position(|child| child.process == process);
            if let Some(index) = index {
                let child = self.children.remove(index);
                if let Some(entry) = child.entry {
                    self.table.release(entry);
                }
            }
            let succeeded = matches!(status, WaitStatus::Exited(_, 0));
            self.protocol.ended(process.as_raw() as u32, succeeded);
        }
    }
}
