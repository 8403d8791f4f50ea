//! Killing the descendants of a child process that has no process group of its own.
//!
//! No other process may ever be signalled. So each process is stopped before its children are
//! listed. It can then start no more children, and cannot reap one, which would free that process
//! id for an unrelated process.

use std::path::{Path, PathBuf};
use std::process::Child;
use std::time::Duration;
use std::{fs, thread};

use bstr::ByteSlice;
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

/// How many times to wait for a process to stop. A thread in a long system call stops only when the
/// call returns, but it runs none of its own code before then, so it is safe to go on.
const MAX_PAUSES: usize = 200;
const PAUSE: Duration = Duration::from_millis(1);

/// Kills the descendants of `child`, which must not have been reaped. `child` itself is left
/// stopped, for the caller to kill.
pub(super) fn kill_descendants(child: &Child) {
    if !is_proc_of_our_namespace() {
        return;
    }
    let root = Pid::from_raw(child.id() as i32);
    if !stop(root) {
        return;
    }

    let mut stopped = Vec::new();
    let mut pending = children(root);
    while let Some(process) = pending.pop() {
        if stop(process) {
            stopped.push(process);
            pending.extend(children(process));
        }
    }

    // Children are killed first, while their stopped parents keep their ids from being reused.
    for &process in stopped.iter().rev() {
        let _ = kill(process, Signal::SIGKILL);
    }
}

/// The `/proc` of another PID namespace would give us the ids of unrelated processes.
fn is_proc_of_our_namespace() -> bool {
    let own_id = std::process::id().to_string();
    fs::read_link("/proc/self").is_ok_and(|target| target == Path::new(&own_id))
}

/// Stops `process` and waits for that to take effect. Returns false if the process no longer
/// exists, or if we are not allowed to signal it.
fn stop(process: Pid) -> bool {
    if kill(process, Signal::SIGSTOP).is_err() {
        return false;
    }
    for _ in 0..MAX_PAUSES {
        if !threads(process).iter().any(|thread| can_run(thread)) {
            break;
        }
        thread::sleep(PAUSE);
    }
    kill(process, None).is_ok()
}

/// The directory in `/proc` of each thread of `process`.
fn threads(process: Pid) -> Vec<PathBuf> {
    let Ok(entries) = fs::read_dir(format!("/proc/{process}/task")) else {
        return Vec::new();
    };
    entries.flatten().map(|entry| entry.path()).collect()
}

/// Whether a thread exists and is not stopped (`T`, `t`), a zombie (`Z`) or dead (`X`).
fn can_run(thread: &Path) -> bool {
    let stat = fs::read(thread.join("stat")).unwrap_or_default();
    // The state follows the program's name, which is in parentheses and can hold any byte.
    let state = stat
        .rsplit_once_str(") ")
        .and_then(|(_, rest)| rest.first());
    !matches!(state, None | Some(b'T' | b't' | b'Z' | b'X'))
}

fn children(process: Pid) -> Vec<Pid> {
    let mut children = Vec::new();
    for thread in threads(process) {
        let list = fs::read_to_string(thread.join("children")).unwrap_or_default();
        // `kill` takes an id below 1 for a process group or for all processes.
        let ids = list
            .split_whitespace()
            .filter_map(|id| id.parse().ok())
            .filter(|&id| id > 0);
        children.extend(ids.map(Pid::from_raw));
    }
    children
}
