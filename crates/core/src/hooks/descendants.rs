//! Killing what a child of ours has started, when it has no process group of its own.
//!
//! No other process may be signalled. So each one is stopped before its children are listed: it can
//! then start no more, and cannot reap one, which would free that id for a stranger.

use std::path::{Path, PathBuf};
use std::process::Child;
use std::time::Duration;
use std::{fs, thread};

use bstr::ByteSlice;
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

/// A thread in a long system call stops only when that returns. It runs none of its own code before then.
const MOST_PAUSES: usize = 200;
const PAUSE: Duration = Duration::from_millis(1);

/// `child` must not have been reaped. It is left stopped, for the caller to kill.
pub(super) fn kill_below(child: &Child) {
    // The /proc of another PID namespace would give us the ids of strangers.
    if !fs::read_link("/proc/self")
        .is_ok_and(|own| own == Path::new(&std::process::id().to_string()))
    {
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
    // Children go first, while their parents still keep their ids from being used again.
    for &process in stopped.iter().rev() {
        let _ = kill(process, Signal::SIGKILL);
    }
}

/// False if it has gone, or is not ours to signal.
fn stop(process: Pid) -> bool {
    if kill(process, Signal::SIGSTOP).is_err() {
        return false;
    }
    for _ in 0..MOST_PAUSES {
        if !threads(process).iter().any(|thread| can_run(thread)) {
            break;
        }
        thread::sleep(PAUSE);
    }
    kill(process, None).is_ok()
}

/// The directory in /proc of each thread.
fn threads(process: Pid) -> Vec<PathBuf> {
    let Ok(entries) = fs::read_dir(format!("/proc/{process}/task")) else {
        return Vec::new();
    };
    entries.flatten().map(|entry| entry.path()).collect()
}

fn can_run(thread: &Path) -> bool {
    let stat = fs::read(thread.join("stat")).unwrap_or_default();
    // The state follows the program's name, which is in brackets and can hold any byte.
    let state = stat
        .rsplit_once_str(") ")
        .and_then(|(_, rest)| rest.first());
    !matches!(state, None | Some(b'T' | b't' | b'Z' | b'X'))
}

fn children(process: Pid) -> Vec<Pid> {
    let mut children = Vec::new();
    for thread in threads(process) {
        let list = fs::read_to_string(thread.join("children")).unwrap_or_default();
        // To `kill`, an id below 1 means many processes.
        let ids = list
            .split_whitespace()
            .filter_map(|id| id.parse().ok())
            .filter(|&id| id > 0);
        children.extend(ids.map(Pid::from_raw));
    }
    children
}
