//! Standard input and output, or other descriptors, as a connection to a peer.
//!
//! A stream blocks in the kernel unless it has a timeout or its [`Pace`] is watched. In those cases
//! the descriptor is non-blocking and the stream waits in poll(2), so that it can measure each wait
//! and give up.

use std::fs::File;
use std::io::{self, BufReader, ErrorKind, IoSlice, Read, Write};
use std::os::fd::AsFd;
use std::sync::Arc;
use std::time::{Duration, Instant};

use nix::fcntl::{FcntlArg, OFlag, fcntl};
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};

use super::watchdog::timed;
use super::{Pace, Sink, Watchdog, pipe};
use crate::mapped::Frozen;

/// With a watchdog, no write is longer than this, so that a slow reader is not mistaken for a dead
/// one.
const MAX_TIMED_WRITE: usize = 16 << 10;
/// The first write of this length or more enlarges the pipe. Short responses skip the system calls.
const LARGE_WRITE: usize = 16 << 10;
const INPUT_BUFFER_LEN: usize = 64 << 10;

/// The reading half of a connection to a peer.
pub struct StandardInput(HalfConnection);

/// The writing half of a connection to a peer. It is unbuffered, unlike [`io::Stdout`], which would
/// search a pack for line ends.
pub struct StandardOutput {
    half: HalfConnection,
    /// `None` until there is something large to send.
    is_pipe: Option<bool>,
    /// Whether a write failed because the client was evicted. That write may have stopped inside a
    /// packet, so nothing may be written after it.
    was_evicted: bool,
}

/// One direction of the connection.
struct HalfConnection {
    file: Arc<File>,
    timeout: Option<Duration>,
    watchdog: Option<Watchdog>,
    pace: Pace,
    non_blocking: Option<NonBlockingGuard>,
}

/// Makes a file non-blocking, and restores its flags when dropped, because other processes may
/// share the open file.
struct NonBlockingGuard {
    /// `None` if the file was already non-blocking.
    to_restore: Option<(File, OFlag)>,
}

impl NonBlockingGuard {
    fn new(file: &File) -> io::Result<Self> {
        let flags = flags_of(file)?;
        if flags.contains(OFlag::O_NONBLOCK) {
            return Ok(Self { to_restore: None });
        }

        let guard = Self {
            to_restore: Some((file.try_clone()?, flags)),
        };
        fcntl(file, FcntlArg::F_SETFL(flags | OFlag::O_NONBLOCK))?;
        Ok(guard)
    }
}

impl Drop for NonBlockingGuard {
    fn drop(&mut self) {
        if let Some((file, flags)) = &self.to_restore {
            let _ = fcntl(file, FcntlArg::F_SETFL(*flags));
        }
    }
}

fn streams(
    input: File,
    output: File,
    timeout: Option<Duration>,
    watchdog: Option<Watchdog>,
) -> (StandardInput, StandardOutput) {
    let pace = Pace::default();
    let output = Arc::new(output);
    pace.connect(&output);

    let half = |file| HalfConnection {
        file,
        timeout,
        watchdog: watchdog.clone(),
        pace: pace.clone(),
        non_blocking: None,
    };
    let input = StandardInput(half(Arc::new(input)));
    let output = StandardOutput {
        half: half(output),
        is_pipe: None,
        was_evicted: false,
    };
    (input, output)
}

/// Duplicates the descriptors of standard input and output.
fn standard_files() -> io::Result<(File, File)> {
    let input = io::stdin().as_fd().try_clone_to_owned()?;
    let output = io::stdout().as_fd().try_clone_to_owned()?;
    Ok((input.into(), output.into()))
}

/// Returns standard input and output as a connection without a timeout. If there is a `watchdog`,
/// it times each read and write.
pub fn standard_streams(
    watchdog: Option<Watchdog>,
) -> io::Result<(BufReader<StandardInput>, StandardOutput)> {
    let (input, output) = standard_files()?;
    let (input, output) = streams(input, output, None, watchdog);
    Ok((BufReader::with_capacity(INPUT_BUFFER_LEN, input), output))
}

/// Makes a connection from pipes or a socket that no other process uses. A read or write fails if
/// it has to wait for longer than `timeout`. With a timeout, both files are left non-blocking.
pub fn private_streams(
    input: File,
    output: File,
    timeout: Option<Duration>,
) -> io::Result<(StandardInput, StandardOutput)> {
    pipe::enlarge(&input);
    if timeout.is_some() {
        for file in [&input, &output] {
            fcntl(file, FcntlArg::F_SETFL(flags_of(file)? | OFlag::O_NONBLOCK))?;
        }
    }
    Ok(streams(input, output, timeout, None))
}

fn flags_of(file: &File) -> io::Result<OFlag> {
    Ok(OFlag::from_bits_retain(fcntl(file, FcntlArg::F_GETFL)?))
}

/// Calls `serve` with standard input and output, on which a read or write fails if it has to wait
/// for longer than `timeout`. The flags of both descriptors are restored afterwards, because other
/// processes may share them.
pub fn with_timeout_streams<T>(
    timeout: Duration,
    serve: impl FnOnce(&mut BufReader<StandardInput>, &mut StandardOutput) -> T,
) -> io::Result<T> {
    let (input, output) = standard_files()?;
    let _non_blocking = [
        NonBlockingGuard::new(&input)?,
        NonBlockingGuard::new(&output)?,
    ];
    pipe::enlarge(&input);

    let (input, mut output) = streams(input, output, Some(timeout), None);
    let mut input = BufReader::with_capacity(INPUT_BUFFER_LEN, input);
    Ok(serve(&mut input, &mut output))
}

/// The former name of [`with_timeout_streams`].
#[deprecated(note = "renamed to `with_timeout_streams`")]
pub fn with_patient_streams<T>(
    timeout: Duration,
    serve: impl FnOnce(&mut BufReader<StandardInput>, &mut StandardOutput) -> T,
) -> io::Result<T> {
    with_timeout_streams(timeout, serve)
}

impl HalfConnection {
    /// Whether a read or write may block in the kernel for as long as it takes.
    fn may_block(&self) -> bool {
        self.timeout.is_none() && !self.pace.is_watched()
    }

    /// Calls `attempt` until it does not fail with `WouldBlock`, and waits for `event` in between.
    /// Tells the pace how many bytes were moved.
    fn transfer(
        &mut self,
        event: PollFlags,
        mut attempt: impl FnMut(&File) -> io::Result<usize>,
    ) -> io::Result<usize> {
        if self.pace.is_watched() && self.non_blocking.is_none() {
            self.non_blocking = Some(NonBlockingGuard::new(&self.file)?);
        }

        timed(self.watchdog.as_ref(), || {
            let mut waited = Duration::ZERO;
            loop {
                match attempt(&self.file) {
                    Err(error) if error.kind() == ErrorKind::WouldBlock => {
                        waited += self.wait(event, waited)?
                    }
                    Err(error) => return Err(error),
                    Ok(count) => {
                        if event == PollFlags::POLLOUT {
                            self.pace.wrote(count);
                        } else {
                            self.pace.moved(count);
                        }
                        return Ok(count);
                    }
                }
            }
        })
    }

    /// Waits for `event`, but no longer than until the next check of the timeout or the pace.
    /// `waited` is the time that this transfer has already waited. Returns the time of this wait.
    fn wait(&self, event: PollFlags, waited: Duration) -> io::Result<Duration> {
        self.pace.check()?;

        let mut limit = if self.pace.is_watched() {
            Pace::TICK
        } else {
            Duration::MAX
        };
        if let Some(timeout) = self.timeout {
            if waited >= timeout {
                let message = format!("timed out after {} s without activity", timeout.as_secs());
                return Err(io::Error::new(ErrorKind::TimedOut, message));
            }
            // `poll` rounds down to milliseconds.
            limit = limit.min((timeout - waited).max(Duration::from_millis(1)));
        }
        let limit = limit.try_into().unwrap_or(PollTimeout::MAX);

        let start = Instant::now();
        match poll(&mut [PollFd::new(self.file.as_fd(), event)], limit) {
            Ok(_) | Err(nix::Error::EINTR) => {}
            Err(error) => return Err(error.into()),
        }

        let time = start.elapsed();
        self.pace.waited(time)?;
        Ok(time)
    }
}

impl StandardInput {
    /// Changes the timeout. This works only on a stream that [`private_streams`] made with a
    /// timeout, because any other stream may block.
    pub fn set_timeout(&mut self, timeout: Option<Duration>) {
        self.0.timeout = timeout;
    }

    /// The former name of [`set_timeout`](Self::set_timeout).
    #[deprecated(note = "renamed to `set_timeout`")]
    pub fn set_patience(&mut self, timeout: Option<Duration>) {
        self.set_timeout(timeout)
    }
}

impl StandardOutput {
    /// Changes the timeout. This works only on a stream that [`private_streams`] made with a
    /// timeout, because any other stream may block.
    pub fn set_timeout(&mut self, timeout: Option<Duration>) {
        self.half.timeout = timeout;
    }

    /// The former name of [`set_timeout`](Self::set_timeout).
    #[deprecated(note = "renamed to `set_timeout`")]
    pub fn set_patience(&mut self, timeout: Option<Duration>) {
        self.set_timeout(timeout)
    }

    /// Returns whether the output is a pipe. The first call also enlarges the pipe.
    fn detect_pipe(&mut self) -> bool {
        *self
            .is_pipe
            .get_or_insert_with(|| pipe::enlarge(&self.half.file))
    }

    fn attempt(&mut self, write: impl Fn(&File) -> io::Result<usize>) -> io::Result<usize> {
        if self.was_evicted {
            self.half.pace.check()?;
        }
        let outcome = self.half.transfer(PollFlags::POLLOUT, write);
        self.was_evicted = outcome.is_err() && self.half.pace.check().is_err();
        outcome
    }
}

impl Read for StandardInput {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0
            .transfer(PollFlags::POLLIN, |mut file| file.read(buffer))
    }
}

impl Write for StandardOutput {
    fn write(&mut self, mut bytes: &[u8]) -> io::Result<usize> {
        if bytes.len() >= LARGE_WRITE {
            self.detect_pipe();
        }
        if self.half.watchdog.is_some() {
            bytes = &bytes[..bytes.len().min(MAX_TIMED_WRITE)];
        }
        self.attempt(|mut file| file.write(bytes))
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Sink for StandardOutput {
    fn write_frozen(&mut self, parts: &[Frozen<'_>]) -> io::Result<()> {
        let mut slices: Vec<_> = parts
            .iter()
            .map(|part| IoSlice::new(part.bytes()))
            .collect();
        let mut unsent = &mut slices[..];
        // Advancing by zero drops the empty slices at the start.
        IoSlice::advance_slices(&mut unsent, 0);

        while !unsent.is_empty() {
            let written = if self.detect_pipe() {
                let may_block = self.half.may_block();
                // This returns as soon as any bytes fit, so it needs no limit on its length to keep
                // the watchdog from expiring on a slow reader.
                self.attempt(|file| pipe::splice_pages(file, unsent, may_block))
            } else if self.half.watchdog.is_some() {
                self.write(&unsent[0])
            } else {
                self.attempt(|mut file| file.write_vectored(unsent))
            };

            match written {
                Ok(0) => return Err(ErrorKind::WriteZero.into()),
                Ok(count) => IoSlice::advance_slices(&mut unsent, count),
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) if error.kind() == ErrorKind::TimedOut => return Err(error),
                // Some sandboxes forbid vmsplice, so retry with plain writes. If the error has
                // another cause, they report it again.
                Err(_) if self.is_pipe == Some(true) => self.is_pipe = Some(false),
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }

    fn pace(&self) -> Option<Pace> {
        Some(self.half.pace.clone())
    }
}
