//! Standard input and output, or other descriptors, as a connection to a peer.

use std::fs::File;
use std::io::{self, BufReader, ErrorKind, IoSlice, Read, Write};
use std::os::fd::AsFd;
use std::time::Duration;

use nix::fcntl::{FcntlArg, OFlag, fcntl};
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};

use super::watchdog::timed;
use super::{Sink, Watchdog};
use crate::mapped::Frozen;

/// With a watchdog, one write is kept this short, so that a slow reader is not taken for a
/// dead one.
const TIMED_WRITE: usize = 16 << 10;

pub struct StandardInput {
    file: File,
    patience: Option<Duration>,
    watchdog: Option<Watchdog>,
}

/// Unbuffered, unlike [`io::Stdout`], which would search the pack for line ends.
pub struct StandardOutput {
    file: File,
    patience: Option<Duration>,
    watchdog: Option<Watchdog>,
    /// Unknown until there is something big to send.
    is_pipe: Option<bool>,
}

pub fn standard_streams(watchdog: Option<Watchdog>) -> io::Result<(BufReader<StandardInput>, StandardOutput)> {
    let input = StandardInput {
        file: io::stdin().as_fd().try_clone_to_owned()?.into(),
        patience: None,
        watchdog: watchdog.clone(),
    };
    let output = StandardOutput {
        file: io::stdout().as_fd().try_clone_to_owned()?.into(),
        patience: None,
        watchdog,
        is_pipe: None,
    };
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
    Ok((
        StandardInput { file: input, patience, watchdog: None },
        StandardOutput { file: output, patience, watchdog: None, is_pipe: None },
    ))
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
    let (input, output) = standard_streams(None)?;
    let flags = [flags_of(&input.get_ref().file)?, flags_of(&output.file)?];
    let (input, mut output) = private_streams(input.into_inner().file, output.file, Some(patience))?;
    let mut input = BufReader::with_capacity(64 << 10, input);
    let outcome = serve(&mut input, &mut output);
    for (file, flags) in [&input.get_ref().file, &output.file].into_iter().zip(flags) {
        fcntl(file, FcntlArg::F_SETFL(flags))?;
    }
    Ok(outcome)
}

impl StandardInput {
    /// For one of [`private_streams`] that was made with some patience.
    pub fn set_patience(&mut self, patience: Option<Duration>) {
        self.patience = patience;
    }
}

/// Repeats `attempt` until a non-blocking `file` is ready for it.
fn when_ready<T>(
    file: &File,
    event: PollFlags,
    patience: Option<Duration>,
    mut attempt: impl FnMut() -> io::Result<T>,
) -> io::Result<T> {
    loop {
        match attempt() {
            Err(error) if error.kind() == ErrorKind::WouldBlock => {}
            outcome => return outcome,
        }
        let limit = patience.map_or(PollTimeout::NONE, |time| time.try_into().unwrap_or(PollTimeout::MAX));
        if poll(&mut [PollFd::new(file.as_fd(), event)], limit)? == 0 {
            let seconds = patience.unwrap_or_default().as_secs();
            return Err(io::Error::new(ErrorKind::TimedOut, format!("timed out after {seconds} s without activity")));
        }
    }
}

impl StandardOutput {
    /// For one of [`private_streams`] that was made with some patience.
    pub fn set_patience(&mut self, patience: Option<Duration>) {
        self.patience = patience;
    }

    fn attempt(&self, write: impl Fn(&File) -> io::Result<usize>) -> io::Result<usize> {
        timed(self.watchdog.as_ref(), || {
            when_ready(&self.file, PollFlags::POLLOUT, self.patience, || write(&self.file))
        })
    }
}

impl Read for StandardInput {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        timed(self.watchdog.as_ref(), || {
            when_ready(&self.file, PollFlags::POLLIN, self.patience, || (&self.file).read(buffer))
        })
    }
}

impl Write for StandardOutput {
    fn write(&mut self, mut bytes: &[u8]) -> io::Result<usize> {
        if bytes.len() >= TIMED_WRITE {
            self.is_pipe.get_or_insert_with(|| pipe::widen(&self.file));
        }
        if self.watchdog.is_some() {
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
        let mut slices: Vec<_> = parts.iter().map(|part| IoSlice::new(part.bytes())).collect();
        let mut unsent = &mut slices[..];
        IoSlice::advance_slices(&mut unsent, 0);
        while !unsent.is_empty() {
            let written = if *self.is_pipe.get_or_insert_with(|| pipe::widen(&self.file)) {
                // This returns as soon as any of it fits, so a slow reader keeps the time fresh.
                self.attempt(|file| pipe::lend_pages(file, unsent, self.patience.is_none()))
            } else if self.watchdog.is_some() {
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
        let Ok(size) = fcntl(file, FcntlArg::F_GETPIPE_SZ) else { return false };
        if size < SIZE {
            let _ = fcntl(file, FcntlArg::F_SETPIPE_SZ(SIZE));
        }
        true
    }

    /// `slices` must be of [`Frozen`](crate::mapped::Frozen) bytes.
    #[allow(unsafe_code)]
    pub(super) fn lend_pages(file: &File, slices: &[IoSlice<'_>], may_block: bool) -> io::Result<usize> {
        let flags = if may_block { SpliceFFlags::empty() } else { SpliceFFlags::SPLICE_F_NONBLOCK };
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
