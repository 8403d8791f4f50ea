//! A connection that carries bytes both ways at once: the pipes of a child process, or a socket.
//!
//! Reads and writes time out when the server stalls. The exception is a read while the client is
//! still sending, because the server is then rightly silent.

use std::fs::File;
use std::io::{self, BufReader, ErrorKind, Read};
use std::net::{Shutdown, TcpStream};
use std::os::fd::{AsFd, OwnedFd};
use std::process::{Child, Command, Stdio};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use packwire_core::text::Quoted;
use packwire_core::wire::{self, StandardInput, StandardOutput};
use packwire_core::{Error, Result};

const READ_BUFFER_SIZE: usize = 256 << 10;

/// Both directions of a connection. The order of the fields matters: they are dropped in this
/// order, so the child sees its pipes close before we wait for it to exit.
pub(crate) struct Duplex {
    pub(crate) output: DuplexWriter,
    pub(crate) input: BufReader<DuplexReader>,
    pub(crate) process: TransportProcess,
}

/// The bytes that come from the server.
pub(crate) struct DuplexReader {
    stream: StandardInput,
    is_sending: Arc<AtomicBool>,
}

/// The bytes that go to the server.
pub(crate) struct DuplexWriter {
    /// `None` once closed.
    stream: Option<StandardOutput>,
    /// Kept for `shutdown`. Closing our descriptor is not enough, as the reader has a duplicate of
    /// it.
    socket: Option<TcpStream>,
    is_sending: Arc<AtomicBool>,
}

/// The child behind a connection, if it has one: ssh, a proxy command or a local server.
pub(crate) struct TransportProcess {
    child: Option<Child>,
    timeout: Option<Duration>,
}

impl Duplex {
    fn new(input: OwnedFd, output: OwnedFd, timeout: Option<Duration>) -> io::Result<Self> {
        let (input, output) =
            wire::private_streams(File::from(input), File::from(output), timeout)?;
        let is_sending = Arc::<AtomicBool>::default();
        Ok(Self {
            output: DuplexWriter {
                stream: Some(output),
                socket: None,
                is_sending: Arc::clone(&is_sending),
            },
            input: BufReader::with_capacity(
                READ_BUFFER_SIZE,
                DuplexReader {
                    stream: input,
                    is_sending,
                },
            ),
            process: TransportProcess {
                child: None,
                timeout,
            },
        })
    }

    /// Starts `command`, and connects to its standard input and output.
    pub(crate) fn spawn(command: &mut Command, timeout: Option<Duration>) -> Result<Self> {
        Self::try_spawn(command, timeout).map_err(|error| {
            let program = Quoted(command.get_program().as_encoded_bytes());
            Error::Setup(format!("cannot run {program}: {error}"))
        })
    }

    fn try_spawn(command: &mut Command, timeout: Option<Duration>) -> io::Result<Self> {
        let mut child = command
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()?;
        let from_child = child.stdout.take().ok_or(ErrorKind::BrokenPipe)?;
        let to_child = child.stdin.take().ok_or(ErrorKind::BrokenPipe)?;
        // This is made first, so that the child is waited for even if the next step fails.
        let process = TransportProcess {
            child: Some(child),
            timeout,
        };

        let mut duplex = Self::new(from_child.into(), to_child.into(), timeout)?;
        duplex.process = process;
        Ok(duplex)
    }

    pub(crate) fn of_socket(socket: TcpStream, timeout: Option<Duration>) -> io::Result<Self> {
        socket.set_nodelay(true)?;
        let mut duplex = Self::new(
            socket.try_clone()?.into(),
            socket.try_clone()?.into(),
            timeout,
        )?;
        duplex.output.socket = Some(socket);
        Ok(duplex)
    }

    /// Connects to git's HTTP helper, which started us. There is no timeout, as the helper has its
    /// own.
    pub(crate) fn of_standard_streams() -> io::Result<Self> {
        Self::new(
            io::stdin().as_fd().try_clone_to_owned()?,
            io::stdout().as_fd().try_clone_to_owned()?,
            None,
        )
    }

    /// Closes both directions and waits for the child. Returns `true` if it succeeded, or there is
    /// none.
    pub(crate) fn finish(self) -> bool {
        let Self {
            output,
            input,
            mut process,
        } = self;
        drop(output);
        drop(input);
        process.wait(process.timeout)
    }
}

impl DuplexWriter {
    pub(crate) fn stream(&mut self) -> Result<&mut StandardOutput> {
        self.stream.as_mut().ok_or_else(Error::hung_up)
    }

    /// While this is on, reads do not time out, because the server is waiting for the rest of a
    /// request.
    pub(crate) fn set_sending(&self, on: bool) {
        self.is_sending.store(on, Ordering::SeqCst);
    }

    /// Lets the server see the end of its input.
    pub(crate) fn close(&mut self) {
        self.stream = None;
        if let Some(socket) = &self.socket {
            let _ = socket.shutdown(Shutdown::Write);
        }
    }
}

impl Read for DuplexReader {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        loop {
            let was_sending = self.is_sending.load(Ordering::SeqCst);
            match self.stream.read(buffer) {
                Err(error) if error.kind() == ErrorKind::TimedOut && was_sending => {}
                outcome => return outcome,
            }
        }
    }
}

impl TransportProcess {
    /// Waits for the child to exit, and returns whether it succeeded. A child that is still running
    /// after `limit` gets SIGTERM.
    fn wait(&mut self, limit: Option<Duration>) -> bool {
        let Some(mut child) = self.child.take() else {
            return true;
        };

        let start = Instant::now();
        while limit.is_none_or(|limit| start.elapsed() < limit) {
            match child.try_wait() {
                Ok(Some(status)) => return status.success(),
                Err(_) => return false,
                Ok(None) => {
                    // Most children exit at once, so the polling starts fast and slows down.
                    let pause = (start.elapsed() / 8)
                        .clamp(Duration::from_micros(100), Duration::from_millis(50));
                    std::thread::sleep(pause);
                }
            }
        }
        // Unlike SIGKILL, this lets a local server remove its locks.
        let _ = kill(Pid::from_raw(child.id() as i32), Signal::SIGTERM);
        false
    }
}

impl Drop for TransportProcess {
    fn drop(&mut self) {
        // After an error, the child gets a moment to print its own explanation.
        self.wait(Some(Duration::from_secs(2)));
    }
}
