//! Running a configured program for one client, such as a filter or `uploadpack.packObjectsHook`.
//!
//! The program and its descendants are killed once the client has disconnected. Every wait for the
//! program, on a pipe or for its exit, also checks the client. So not even a process that the
//! program has left behind can keep the request alive. The program stays in our process group, so
//! that a signal to the group, as from Ctrl-C, ends it too.

use std::fs::File;
use std::io::{self, Read, Write};
use std::os::fd::{AsFd, OwnedFd};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::Duration;

use nix::errno::Errno;
use nix::fcntl::{FcntlArg, OFlag, fcntl};
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};

use super::descendants;
use crate::error::{Error, Result};
use crate::parallel::lock;
use crate::wire::Pace;

/// The first pause while waiting for a program to exit. Each later pause is a quarter longer.
const FIRST_PAUSE: Duration = Duration::from_micros(20);

/// A running program that works for one client. Dropping this kills the program.
pub struct Worker(Arc<WorkerProcess>);

/// What a [`Worker`] shares with its pipes.
struct WorkerProcess {
    /// The child is reaped only under this lock. So while the lock is held, its process id cannot
    /// go to another process.
    child: Mutex<Child>,
    client: Option<Pace>,
    is_ended: AtomicBool,
}

/// Our end of a pipe to or from a [`Worker`]. Reads and writes fail once the worker has been ended.
pub struct WorkerPipe {
    file: File,
    worker: Arc<WorkerProcess>,
}

impl Worker {
    /// Starts `command`, and returns it with pipes to its standard input and from its standard
    /// output. It is killed if `client` disconnects.
    pub fn start(
        command: &mut Command,
        client: Option<&Pace>,
    ) -> io::Result<(Self, WorkerPipe, WorkerPipe)> {
        let mut child = command
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()?;
        let input = child.stdin.take();
        let output = child.stdout.take();
        let process = WorkerProcess {
            child: Mutex::new(child),
            client: client.cloned(),
            is_ended: AtomicBool::new(false),
        };
        let worker = Self(Arc::new(process));
        let input = worker.pipe(input)?;
        let output = worker.pipe(output)?;
        Ok((worker, input, output))
    }

    /// Takes the program's standard error. The command must have been set up to pipe it.
    pub fn messages(&self) -> io::Result<WorkerPipe> {
        let messages = lock(&self.0.child).stderr.take();
        self.pipe(messages)
    }

    /// Makes our end of a pipe non-blocking, so that a wait on it can check the client.
    fn pipe(&self, end: Option<impl Into<OwnedFd>>) -> io::Result<WorkerPipe> {
        let end: OwnedFd = end
            .ok_or_else(|| io::Error::other("it has no pipes"))?
            .into();
        fcntl(&end, FcntlArg::F_SETFL(OFlag::O_NONBLOCK))?;
        Ok(WorkerPipe {
            file: end.into(),
            worker: self.0.clone(),
        })
    }

    /// Kills the program and its descendants, unless it has exited.
    pub fn end(&self) {
        self.0.end();
    }

    /// Waits for the program to exit. If the client has disconnected, that is the error, whatever
    /// became of the program.
    pub fn wait(&self) -> Result<ExitStatus> {
        // The program has usually closed its pipes by now and is about to exit, so pauses start
        // short.
        let mut pause = FIRST_PAUSE;
        loop {
            self.0.check_client().map_err(Error::Connection)?;
            let status = lock(&self.0.child).try_wait();
            match status {
                Ok(Some(status)) => return Ok(status),
                Ok(None) => {}
                Err(error) => {
                    return Err(Error::Setup(format!("cannot wait for a program: {error}")));
                }
            }
            thread::sleep(pause);
            pause = Pace::TICK.min(pause + pause / 4);
        }
    }
}

impl Drop for Worker {
    fn drop(&mut self) {
        self.end();
    }
}

impl WorkerProcess {
    /// Ends the program and fails if the client has disconnected.
    fn check_client(&self) -> io::Result<()> {
        if let Some(client) = &self.client
            && let Err(error) = client.check_present()
        {
            self.end();
            return Err(error);
        }
        Ok(())
    }

    fn end(&self) {
        self.is_ended.store(true, Ordering::Relaxed);
        let mut child = lock(&self.child);
        if matches!(child.try_wait(), Ok(None)) {
            descendants::kill_descendants(&child);
            // A program that has changed to another user cannot be killed, so waiting could hang.
            if child.kill().is_ok() {
                let _ = child.wait();
            }
        }
    }
}

impl WorkerPipe {
    /// Tries `transfer` until it does not block, and checks the client at least once a tick.
    fn when_ready(
        &self,
        event: PollFlags,
        mut transfer: impl FnMut(&File) -> io::Result<usize>,
    ) -> io::Result<usize> {
        loop {
            self.worker.check_client()?;
            if self.worker.is_ended.load(Ordering::Relaxed) {
                return Err(io::ErrorKind::BrokenPipe.into());
            }
            match transfer(&self.file) {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
                outcome => return outcome,
            }
            let tick = PollTimeout::try_from(Pace::TICK).map_err(io::Error::other)?;
            match poll(&mut [PollFd::new(self.file.as_fd(), event)], tick) {
                Ok(_) | Err(Errno::EINTR) => {}
                Err(error) => return Err(error.into()),
            }
        }
    }
}

impl Read for WorkerPipe {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.when_ready(PollFlags::POLLIN, |mut file| file.read(buffer))
    }
}

impl Write for WorkerPipe {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.when_ready(PollFlags::POLLOUT, |mut file| file.write(bytes))
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
