//! A connection that carries bytes both ways at once: a program's pipes, or a socket.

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

/// The fields are dropped in this order, so the program sees its pipes close before we wait.
pub(crate) struct Duplex {
    pub(crate) output: Output,
    pub(crate) input: BufReader<Input>,
    pub(crate) program: Program,
}

pub(crate) struct Input {
    stream: StandardInput,
    is_sending: Arc<AtomicBool>,
}

pub(crate) struct Output {
    stream: Option<StandardOutput>,
    socket: Option<TcpStream>,
    is_sending: Arc<AtomicBool>,
}

pub(crate) struct Program {
    child: Option<Child>,
    patience: Option<Duration>,
}

impl Duplex {
    fn new(input: OwnedFd, output: OwnedFd, patience: Option<Duration>) -> io::Result<Self> {
        let (input, output) =
            wire::private_streams(File::from(input), File::from(output), patience)?;
        let is_sending = Arc::<AtomicBool>::default();
        Ok(Self {
            output: Output {
                stream: Some(output),
                socket: None,
                is_sending: Arc::clone(&is_sending),
            },
            input: BufReader::with_capacity(
                256 << 10,
                Input {
                    stream: input,
                    is_sending,
                },
            ),
            program: Program {
                child: None,
                patience,
            },
        })
    }

    pub(crate) fn spawn(command: &mut Command, patience: Option<Duration>) -> Result<Self> {
        let mut start = || {
            let mut child = command
                .stdin(Stdio::piped())
                .stdout(Stdio::piped())
                .spawn()?;
            let pipes = child
                .stdout
                .take()
                .zip(child.stdin.take())
                .ok_or(ErrorKind::BrokenPipe)?;
            let program = Program {
                child: Some(child),
                patience,
            };
            io::Result::Ok(Self {
                program,
                ..Self::new(pipes.0.into(), pipes.1.into(), patience)?
            })
        };
        start().map_err(|error| {
            Error::Setup(format!(
                "cannot run {}: {error}",
                Quoted(command.get_program().as_encoded_bytes())
            ))
        })
    }

    pub(crate) fn of_socket(socket: TcpStream, patience: Option<Duration>) -> io::Result<Self> {
        socket.set_nodelay(true)?;
        let mut duplex = Self::new(
            socket.try_clone()?.into(),
            socket.try_clone()?.into(),
            patience,
        )?;
        duplex.output.socket = Some(socket);
        Ok(duplex)
    }

    /// The helper at the other end has its own time limits.
    pub(crate) fn of_standard_streams() -> io::Result<Self> {
        Self::new(
            io::stdin().as_fd().try_clone_to_owned()?,
            io::stdout().as_fd().try_clone_to_owned()?,
            None,
        )
    }

    /// Whether the program, if there is one, ended well.
    pub(crate) fn finish(self) -> bool {
        let Self {
            output,
            input,
            mut program,
        } = self;
        drop((output, input));
        program.wait(program.patience)
    }
}

impl Output {
    pub(crate) fn stream(&mut self) -> Result<&mut StandardOutput> {
        self.stream.as_mut().ok_or_else(Error::hung_up)
    }

    /// While it is on, the server's silence is no stall: it is waiting for us.
    pub(crate) fn set_sending(&self, on: bool) {
        self.is_sending.store(on, Ordering::SeqCst);
    }

    /// Lets the server see the end of its input.
    pub(crate) fn close(&mut self) {
        self.stream = None;
        let _ = self
            .socket
            .as_ref()
            .map(|socket| socket.shutdown(Shutdown::Write));
    }
}

impl Read for Input {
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

impl Program {
    /// A program that outlasts `limit` is asked to end.
    fn wait(&mut self, limit: Option<Duration>) -> bool {
        let Some(mut child) = self.child.take() else {
            return true;
        };
        let start = Instant::now();
        while limit.is_none_or(|limit| start.elapsed() < limit) {
            match child.try_wait() {
                Ok(None) => std::thread::sleep(
                    (start.elapsed() / 8)
                        .clamp(Duration::from_micros(100), Duration::from_millis(50)),
                ),
                ended => return ended.ok().flatten().is_some_and(|status| status.success()),
            }
        }
        // Unlike SIGKILL, this lets a local server remove its locks.
        let _ = kill(Pid::from_raw(child.id() as i32), Signal::SIGTERM);
        false
    }
}

impl Drop for Program {
    fn drop(&mut self) {
        // Time enough to say what went wrong.
        self.wait(Some(Duration::from_secs(2)));
    }
}
