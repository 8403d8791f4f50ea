//! The programs that stand in front of the services.

mod addresses;
mod archive;
mod cgi;
mod crowd;
mod daemon;
mod listener;
mod sharing;
mod shell;
mod subst;
mod units;

use std::path::PathBuf;

use crate::support::{DAEMON, Daemon, Repo, SHELL, eventually, free_port};

/// Keeps a server at work of its own, as a long computation would, until it is dropped.
pub(crate) struct Pause {
    /// For a hook. It waits, and then runs its arguments if they are a git command.
    pub(crate) script: PathBuf,
    hold: PathBuf,
    arrivals: PathBuf,
}

impl Pause {
    pub(crate) fn new(repo: &Repo) -> Self {
        let body = "printf . >>~/arrivals; while test -e ~/hold; do sleep 0.05; done; test \"$1\" != git || exec \"$@\"";
        let home = repo.at("");
        Self {
            script: home.write_script("pause", body),
            hold: home.write("hold", ""),
            arrivals: home.write("arrivals", ""),
        }
    }

    pub(crate) fn await_arrivals(&self, count: u64) {
        eventually(|| (self.arrivals.metadata().unwrap().len() >= count).then_some(()));
    }
}

impl Drop for Pause {
    fn drop(&mut self) {
        let _ = std::fs::remove_file(&self.hold);
    }
}

/// Our daemon, serving the directory that holds `repo`.
pub(crate) fn start_daemon(repo: &Repo, flags: &str) -> Daemon {
    let port = free_port();
    let flags = format!(
        "--listen=127.0.0.1 --port={port} --base-path={} {flags}",
        repo.home().display()
    );
    Daemon::start(&mut repo.at("").client(DAEMON, &flags), port)
}

/// Makes git take `host:PATH` to our shell, as sshd does for a key whose forced command has `flags`.
pub(crate) fn through_shell(repo: &Repo, flags: &str, words: &str) -> std::process::Command {
    let stand_in =
        format!("f() {{ cd; SSH_ORIGINAL_COMMAND=$2 exec '{SHELL}' {flags}; }}; unset GIT_DIR; f");
    let mut command = repo.command(words);
    command
        .env("GIT_SSH_COMMAND", stand_in)
        .env("GIT_SSH_VARIANT", "simple");
    command
}
