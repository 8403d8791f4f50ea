//! Standard input and output, or other descriptors, as a connection to a peer.

use std::fs::File;
use std::io::{self, BufReader, ErrorKind, IoSlice, Read, Write};
use std::os::fd::AsFd;
use std::sync::Arc;
use std::time::{Duration, Instant};

use nix::fcntl::{FcntlArg, OFlag, fcntl};
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};

use super::watchdog::timed;
use super::{Pace, Sink, Watchdog};
use crate::mapped::Frozen;

/// With a watchdog, one write is kept this short, so that a slow reader is not taken for a
/// dead one.
const TIMED_WRITE: usize = 16 << 10;

pub struct StandardInput(End);

/// Unbuffered, unlike [`io::Stdout`], which would search the pack for line ends.
pub struct StandardOutput {
    end: End,
    /// Unknown until there is something big to send.
    is_pipe: Option<bool>,
    /// A write that gave way may have ended inside a packet, so nothing may follow it.
    has_given_way: bool,
}

/// One direction of the connection.
struct End {
    file: Arc<File>,
    patience: Option<Duration>,
    watchdog: Option<Watchdog>,
    pace: Pace,
    unblocked: Option<Unblocked>,
}

/// Keeps a file from blocking, and then leaves it as it was for whoever shares it.
struct Unblocked {
    /// `None` if it did not block anyway.
    to_restore: Option<(File, OFlag)>,
}

impl Unblocked {
    fn new(file: &File) -> io::Result<Self> {
        let flags = flags_of(file)?;
        if flags.contains(OFlag::O_NONBLOCK) {
            return Ok(Self { to_restore: None });
        }
        let unblocked = Self {
            to_restore: Some((file.try_clone()?, flags)),
        };
        fcntl(file, FcntlArg::F_SETFL(flags | OFlag::O_NONBLOCK))?;
        Ok(unblocked)
    }
}

impl Drop for Unblocked {
    fn drop(&mut self) {
        if let Some((file, flags)) = &self.to_restore {
            let _ = fcntl(file, FcntlArg::F_SETFL(*flags));
        }
    }
}

fn streams(
    input: File,
    output: File,
    patience: Option<Duration>,
    watchdog: Option<Watchdog>,
) -> (StandardInput, StandardOutput) {
    let pace = Pace::default();
    let output = Arc::new(output);
    pace.connect(&output);
    let end = |file| End {
        file,
        patience,
        watchdog: watchdog.clone(),
        pace: pace.clone(),
        unblocked: None,
    };
    (
        StandardInput(end(Arc::new(input))),
        StandardOutput {
            end: end(output),
            is_pipe: None,
            has_given_way: false,
        },
    )
}

fn standard_files() -> io::Result<(File, File)> {
    Ok((
        io::stdin().as_fd().try_clone_to_owned()?.into(),
        io::stdout().as_fd().try_clone_to_owned()?.into(),
    ))
}

pub fn standard_streams(
    watchdog: Option<Watchdog>,
) -> io::Result<(BufReader<StandardInput>, StandardOutput)> {
    let (input, output) = standard_files()?;
    let (input, output) = streams(input, output, None, watchdog);
    Ok((BufReader::with_capacity(64 << 10, input), output))
}

/// Pipes or a socket that no other process uses. A read or write that has to wait for longer
/// than `patience` fails.
pub fn private_streams(
    input: File,
    output: File,
    patience: Option<Duration>,
) -> io::Result<(StandardInput, StandardOutput)> {
    pipe::widen(&input);
    for file in [&input, &output].into_iter().filter(|_| patience.is_some()) {
        fcntl(file, FcntlArg::F_SETFL(flags_of(file)? | OFlag::O_NONBLOCK))?;
    }
    Ok(streams(input, output, patience, None))
}

fn flags_of(file: &File) -> io::Result<OFlag> {
    Ok(OFlag::from_bits_retain(fcntl(file, FcntlArg::F_GETFL)?))
}

/// Lends `serve` standard input and output as [`private_streams`], and then leaves them as
/// they were for whoever shares them.
pub fn with_patient_streams<T>(
    patience: Duration,
    serve: impl FnOnce(&mut BufReader<StandardInput>, &mut StandardOutput) -> T,
) -> io::Result<T> {
    let (input, output) = standard_files()?;
    let _unblocked = [Unblocked::new(&input)?, Unblocked::new(&output)?];
    pipe::widen(&input);
    let (input, mut output) = streams(input, output, Some(patience), None);
    Ok(serve(
        &mut BufReader::with_capacity(64 << 10, input),
        &mut output,
    ))
}

impl End {
    /// Whether a read or write can be left to wait in the kernel for as long as it takes.
    fn may_block(&self) -> bool {
        self.patience.is_none() && !self.pace.is_watched()
    }

    /// Repeats `attempt` until the file is ready for it.
    fn transfer(
        &mut self,
        event: PollFlags,
        mut attempt: impl FnMut(&File) -> io::Result<usize>,
    ) -> io::Result<usize> {
        if self.pace.is_watched() && self.unblocked.is_none() {
            self.unblocked = Some(Unblocked::new(&self.file)?);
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

    /// Waits until another attempt is worth making, and returns how long that took.
    fn wait(&self, event: PollFlags, waited: Duration) -> io::Result<Duration> {
        self.pace.check()?;
        let mut limit = if self.pace.is_watched() {
            Pace::TICK
        } else {
            Duration::MAX
        };
        if let Some(patience) = self.patience {
            if waited >= patience {
                let message = format!("timed out after {} s without activity", patience.as_secs());
                return Err(io::Error::new(ErrorKind::TimedOut, message));
            }
            // `poll` rounds down to milliseconds.
            limit = limit.min((patience - waited).max(Duration::from_millis(1)));
        }
        let start = Instant::now();
        match poll(
            &mut [PollFd::new(self.file.as_fd(), event)],
            limit.try_into().unwrap_or(PollTimeout::MAX),
        ) {
            Ok(_) | Err(nix::Error::EINTR) => {}
            Err(error) => return Err(error.into()),
        }
        let time = start.elapsed();
        self.pace.waited(time)?;
        Ok(time)
    }
}

impl StandardInput {
    /// For one of [`private_streams`] that was made with some patience.
    pub fn set_patience(&mut self, patience: Option<Duration>) {
        self.0.patience = patience;
    }
}

impl StandardOutput {
    /// For one of [`private_streams`] that was made with some patience.
    pub fn set_patience(&mut self, patience: Option<Duration>) {
        self.end.patience = patience;
    }

    fn attempt(&mut self, write: impl Fn(&File) -> io::Result<usize>) -> io::Result<usize> {
        if self.has_given_way {
            self.end.pace.check()?;
        }
        let outcome = self.end.transfer(PollFlags::POLLOUT, write);
        self.has_given_way = outcome.is_err() && self.end.pace.check().is_err();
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
        if bytes.len() >= TIMED_WRITE {
            self.is_pipe
                .get_or_insert_with(|| pipe::widen(&self.end.file));
        }
        if self.end.watchdog.is_some() {
            bytes = &bytes[..bytes.len().min(TIMED_WRITE)];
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
        IoSlice::advance_slices(&mut unsent, 0);
        while !unsent.is_empty() {
            let written = if *self
                .is_pipe
                .get_or_insert_with(|| pipe::widen(&self.end.file))
            {
                let may_block = self.end.may_block();
                // This returns as soon as any of it fits, so a slow reader keeps the time fresh.
                self.attempt(|file| pipe::lend_pages(file, unsent, may_block))
            } else if self.end.watchdog.is_some() {
                self.write(&unsent[0])
            } else {
                self.attempt(|mut file| file.write_vectored(unsent))
            };
            match written {
                Ok(0) => return Err(ErrorKind::WriteZero.into()),
                Ok(count) => IoSlice::advance_slices(&mut unsent, count),
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) if error.kind() == ErrorKind::TimedOut => return Err(error),
                // Some sandboxes forbid vmsplice. A plain write reports any real fault again.
                Err(_) if self.is_pipe == Some(true) => self.is_pipe = Some(false),
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }

    fn pace(&self) -> Option<Pace> {
        Some(self.end.pace.clone())
    }
}

#[cfg(target_os = "linux")]
mod pipe {
    use std::fs::File;
    use std::io::{self, IoSlice};

    use nix::fcntl::{FcntlArg, SpliceFFlags, fcntl, vmsplice};

    /// Fewer wake-ups than the default 64 KiB. It stays modest because all the pipes of a
    /// user share one allowance, 64 MiB by default.
    const SIZE: i32 = 256 << 10;

    /// Whether `file` is a pipe. If so, it is made larger where the system allows.
    pub(super) fn widen(file: &File) -> bool {
        let Ok(size) = fcntl(file, FcntlArg::F_GETPIPE_SZ) else {
            return false;
        };
        if size < SIZE {
            let _ = fcntl(file, FcntlArg::F_SETPIPE_SZ(SIZE));
        }
        true
    }

    /// `slices` must be of [`Frozen`](crate::mapped::Frozen) bytes.
    #[allow(unsafe_code)]
    pub(super) fn lend_pages(
        file: &File,
        slices: &[IoSlice<'_>],
        may_block: bool,
    ) -> io::Result<usize> {
        let flags = if may_block {
            SpliceFFlags::empty()
        } else {
            SpliceFFlags::SPLICE_F_NONBLOCK
        };
        // SAFETY: the pipe goes on referring to these pages, and they are never written.
        // Were `file` a pipe's read end, the kernel would fail on read-only memory.
        Ok(unsafe { vmsplice(file, slices, flags) }?)
    }
}

#[cfg(not(target_os = "linux"))]
mod pipe {
    use std::fs::File;
    use std::io::{self, IoSlice};

    pub(super) fn widen(_: &File) -> bool {
        false
    }

    pub(super) fn lend_pages(_: &File, _: &[IoSlice<'_>], _: bool) -> io::Result<usize> {
        Err(io::ErrorKind::Unsupported.into())
    }
}
