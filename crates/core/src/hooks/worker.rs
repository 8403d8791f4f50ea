//! An operator's program that works for one client, such as a filter or `uploadpack.packObjectsHook`.
//!
//! It is ended, with its descendants, once the client has gone. Every wait for it, on a pipe or for
//! its exit, looks for the client, so not even a process that it has left behind can hold us.
//! It stays in our process group, so that a signal to the group, as from Ctrl-C, ends it too.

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

/// The running program. Dropping this ends it.
pub struct Worker(Arc<Shared>);

struct Shared {
    /// It is reaped only under this lock, so whoever holds the lock knows that its id is still its own.
    child: Mutex<Child>,
    client: Option<Pace>,
    is_ended: AtomicBool,
}

/// Our end of a pipe to or from a [`Worker`]. It fails once that has been ended.
pub struct WorkerPipe {
    file: File,
    worker: Arc<Shared>,
}

impl Worker {
    /// Returns the program's input and output too.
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
        let shared = Shared {
            child: Mutex::new(child),
            client: client.cloned(),
            is_ended: AtomicBool::new(false),
        };
        let worker = Self(Arc::new(shared));
        let input = worker.pipe(input)?;
        let output = worker.pipe(output)?;
        Ok((worker, input, output))
    }

    /// Its standard error, which the command must have been told to pipe.
    pub fn messages(&self) -> io::Result<WorkerPipe> {
        let messages = lock(&self.0.child).stderr.take();
        self.pipe(messages)
    }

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

    /// Kills it and its descendants, unless it has exited.
    pub fn end(&self) {
        self.0.end();
    }

    /// Waits for it to exit. If the client has gone, that is the error, whatever became of the program.
    pub fn wait(&self) -> Result<ExitStatus> {
        // It has usually closed its pipes by now, and is about to exit.
        let mut pause = Duration::from_micros(20);
        loop {
            self.0.check_client().map_err(Error::Connection)?;
            let status = lock(&self.0.child).try_wait();
            if let Some(status) = status
                .map_err(|error| Error::Setup(format!("cannot wait for a program: {error}")))?
            {
                return Ok(status);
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

impl Shared {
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
            descendants::kill_below(&child);
            // One that has become another user cannot be killed, and is not waited for.
            if child.kill().is_ok() {
                let _ = child.wait();
            }
        }
    }
}

impl WorkerPipe {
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
