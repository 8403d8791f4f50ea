//! The programs that stand in front of the services.

mod addresses;
mod archive;
mod cgi;
mod crowd;
mod daemon;
mod listener;
mod shell;
mod subst;

use crate::support::{DAEMON, Daemon, Repo, SHELL, free_port};

/// Our daemon, serving the folder that holds `repo`.
pub(crate) fn start_daemon(repo: &Repo, flags: &str) -> Daemon {
    let port = free_port();
    let flags = format!("--listen=127.0.0.1 --port={port} --base-path={} {flags}", repo.home().display());
    Daemon::start(&mut repo.at("").client(DAEMON, &flags), port)
}

/// Makes git take `host:PATH` to our shell, as sshd does for a key whose forced command has `flags`.
pub(crate) fn through_shell(repo: &Repo, flags: &str, words: &str) -> std::process::Command {
    let stand_in = format!("f() {{ cd; SSH_ORIGINAL_COMMAND=$2 exec '{SHELL}' {flags}; }}; unset GIT_DIR; f");
    let mut command = repo.command(words);
    command.env("GIT_SSH_COMMAND", stand_in).env("GIT_SSH_VARIANT", "simple");
    command
}
