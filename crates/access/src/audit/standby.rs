//! A process that writes a push's line if the push dies before it can.
//!
//! The log promises one line for each request, so a push cannot write one ahead of its changes and
//! another at its end. Before it changes a ref, it gives the line so far to a child instead. The
//! child reads lines from a pipe, and writes the last of them if the pipe closes before an empty one.
#![allow(unsafe_code)]

use std::fs;
use std::io::{self, BufRead, BufReader, PipeReader, PipeWriter, Write};
use std::os::fd::{AsRawFd, RawFd};

use nix::errno::Errno;
use nix::sys::signal::{SigSet, SigmaskHow};
use nix::sys::wait::waitpid;
use nix::unistd::{ForkResult, Pid, fork, setpgid};

use super::destination::Destination;

/// Dropping it dismisses the child.
#[derive(Debug)]
pub(crate) struct Standby {
    child: Pid,
    lines: PipeWriter,
}

impl Standby {
    pub(super) fn start(destination: &Destination) -> io::Result<Self> {
        let (reader, writer) = io::pipe()?;
        // The child keeps every signal blocked: one that ends the push must not end it too.
        let usual_mask = SigSet::all().thread_swap_mask(SigmaskHow::SIG_SETMASK)?;
        // SAFETY: other threads may hold locks, but the child takes none except the allocator's,
        // which the C library resets in a fork. It never returns, so it runs no destructor.
        let forked = unsafe { fork() };
        if let Ok(ForkResult::Child) = forked {
            drop(writer);
            stand_by(reader, destination);
            // SAFETY: what the parent would clean up is not the child's.
            unsafe { nix::libc::_exit(0) }
        }
        usual_mask.thread_set_mask()?;
        let ForkResult::Parent { child } = forked? else {
            unreachable!("the child has exited")
        };
        let standby = Self {
            child,
            lines: writer,
        };
        // In a group of its own, it outlives a SIGKILL to the push's group.
        setpgid(child, child)?;
        Ok(standby)
    }

    /// `line` replaces the one before.
    pub(super) fn set_line(&mut self, line: &str) -> io::Result<()> {
        self.lines.write_all(format!("{line}\n").as_bytes())
    }
}

impl Drop for Standby {
    fn drop(&mut self) {
        let _ = self.set_line("");
        while waitpid(self.child, None) == Err(Errno::EINTR) {}
    }
}

fn stand_by(lines: PipeReader, destination: &Destination) {
    // With the standard streams open, a client on a pipe sees the end only once the line is written.
    let kept: Vec<RawFd> = [0, 1, 2, lines.as_raw_fd()]
        .into_iter()
        .chain(destination.descriptors())
        .collect();
    close_all_but(&kept);
    let mut lines = BufReader::new(lines);
    let mut last = String::new();
    loop {
        let mut line = String::new();
        if lines.read_line(&mut line).is_err() || !line.ends_with('\n') {
            break;
        }
        if line == "\n" {
            return;
        }
        last = line;
    }
    if let Ok(fields) = serde_json::from_str(&last) {
        let _ = destination.write(fields);
    }
}

/// The child must not keep a lock of its parent's, or a hook's pipe, from closing.
fn close_all_but(kept: &[RawFd]) {
    let entries = fs::read_dir("/proc/self/fd")
        .into_iter()
        .flatten()
        .flatten();
    let open: Vec<RawFd> = entries
        .filter_map(|entry| entry.file_name().to_str()?.parse().ok())
        .collect();
    for descriptor in open {
        if !kept.contains(&descriptor) {
            // SAFETY: nothing in the child uses or drops the values that own these.
            unsafe { nix::libc::close(descriptor) };
        }
    }
}
