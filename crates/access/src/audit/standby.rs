//! A process that writes a push's audit line if the push dies before it can do so itself.
//!
//! The log promises one line for each request, so a push cannot write one line before its changes
//! and another at its end. Instead, before it changes a ref, it sends the line so far down a pipe
//! to a child process. An empty line tells the child that the push has ended properly. If the pipe
//! closes without one, the child writes the last line that it received.
#![allow(unsafe_code)]

use std::fs;
use std::io::{self, BufRead, BufReader, PipeReader, PipeWriter, Write};
use std::os::fd::{AsRawFd, RawFd};

use nix::errno::Errno;
use nix::sys::signal::{SigSet, SigmaskHow};
use nix::sys::wait::waitpid;
use nix::unistd::{ForkResult, Pid, fork, setpgid};

use super::destination::AuditLog;

/// The parent's handle on the child. Dropping it makes the child exit without writing anything.
#[derive(Debug)]
pub(crate) struct Standby {
    child: Pid,
    lines: PipeWriter,
}

impl Standby {
    pub(super) fn start(log: &AuditLog) -> io::Result<Self> {
        let (reader, writer) = io::pipe()?;
        // The child keeps every signal blocked, so that a signal that ends the push does not end it
        // too.
        let usual_mask = SigSet::all().thread_swap_mask(SigmaskHow::SIG_SETMASK)?;
        // SAFETY: other threads may hold locks, but the child takes none except the allocator's,
        // which the C library resets in a fork. It never returns, so it runs no destructor.
        let forked = unsafe { fork() };
        if let Ok(ForkResult::Child) = forked {
            drop(writer);
            run_child(reader, log);
            // SAFETY: `_exit` skips only the clean-up, which is the parent's to do.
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
        // In a process group of its own, the child survives a SIGKILL to the push's group.
        setpgid(child, child)?;
        Ok(standby)
    }

    /// Sets the line that the child writes if this process dies, replacing any earlier one.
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

fn run_child(lines: PipeReader, log: &AuditLog) {
    // The standard streams stay open, so that a client on a pipe sees the end of the connection
    // only after the line has been written.
    let kept: Vec<RawFd> = [0, 1, 2, lines.as_raw_fd()]
        .into_iter()
        .chain(log.descriptors())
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
        let _ = log.write(fields);
    }
}

/// Closes the inherited descriptors, which would otherwise keep the parent's locks held and its
/// hooks' pipes open.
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
