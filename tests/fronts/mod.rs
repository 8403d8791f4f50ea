//! The front ends, which admit a request and then call a service: `git-shell`, `git-daemon` and
//! `git-http-backend`. The tests of `git-upload-archive` are here too.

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

use crate::support::{DAEMON, Repo, SHELL, ServerProcess, free_port, wait_until};

/// A hook script that blocks until this value is dropped. It keeps a server busy for as long as a
/// test needs, without the client being the slow side.
pub(crate) struct Pause {
    /// The script. After the pause it runs its arguments if they are a git command, so it can serve
    /// as `uploadpack.packObjectsHook`.
    pub(crate) script: PathBuf,
    /// The script blocks for as long as this file exists.
    hold: PathBuf,
    /// Each run of the script appends one byte to this file.
    arrivals: PathBuf,
}

impl Pause {
    pub(crate) fn new(repo: &Repo) -> Self {
        let body = "printf . >>~/arrivals; while test -e ~/hold; do sleep 0.05; done; test \"$1\" != git || exec \"$@\"";
        let home = repo.at_home();
        Self {
            script: home.write_script("pause", body),
            hold: home.write("hold", ""),
            arrivals: home.write("arrivals", ""),
        }
    }

    /// Waits until the script has been started `count` times.
    pub(crate) fn await_arrivals(&self, count: u64) {
        wait_until(|| self.arrivals.metadata().unwrap().len() >= count);
    }
}

impl Drop for Pause {
    fn drop(&mut self) {
        let _ = std::fs::remove_file(&self.hold);
    }
}

/// Starts our `git-daemon` with the home directory of `repo` as its base path.
pub(crate) fn start_daemon(repo: &Repo, flags: &str) -> ServerProcess {
    let port = free_port();
    let flags = format!(
        "--listen=127.0.0.1 --port={port} --base-path={} {flags}",
        repo.home().display()
    );
    ServerProcess::start(&mut repo.at_home().program(DAEMON, &flags), port)
}

/// Builds the command `git WORDS`, in which the address `host:PATH` leads to our `git-shell`. A
/// shell function stands in for ssh and sshd, with `git-shell FLAGS` as the forced command.
pub(crate) fn through_shell(repo: &Repo, flags: &str, words: &str) -> std::process::Command {
    let stand_in =
        format!("f() {{ cd; SSH_ORIGINAL_COMMAND=$2 exec '{SHELL}' {flags}; }}; unset GIT_DIR; f");
    let mut command = repo.git_command(words);
    command
        .env("GIT_SSH_COMMAND", stand_in)
        .env("GIT_SSH_VARIANT", "simple");
    command
}
