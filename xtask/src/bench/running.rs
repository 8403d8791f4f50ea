//! Servers on loopback, for the length of a row.

use std::net::{TcpListener, TcpStream};
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use anyhow::{Result, bail};

use super::locate;
use crate::git::isolate;

/// A server that ends when it is dropped.
pub(super) struct Running {
    pub(super) name: String,
    pub(super) port: u16,
    processes: Vec<Child>,
}

impl Drop for Running {
    fn drop(&mut self) {
        for child in &mut self.processes {
            // Each server leads a process group, so this ends its workers too.
            let _ = nix::sys::signal::killpg(
                nix::unistd::Pid::from_raw(child.id() as i32),
                nix::sys::signal::SIGKILL,
            );
            let _ = child.wait();
        }
    }
}

impl Running {
    pub(super) fn new(name: &str) -> Self {
        Self {
            name: name.into(),
            port: 0,
            processes: Vec::new(),
        }
    }

    /// Picks a free port, starts the command that `make` returns for it, and waits until it listens.
    pub(super) fn with(mut self, make: impl FnOnce(u16) -> Result<Command>) -> Result<Self> {
        self.port = TcpListener::bind("127.0.0.1:0")?.local_addr()?.port();
        let mut command = make(self.port)?;
        isolate(&mut command)
            .env_remove("LD_LIBRARY_PATH")
            .stdin(Stdio::null())
            .stderr(Stdio::null());
        self.processes
            .push(std::os::unix::process::CommandExt::process_group(&mut command, 0).spawn()?);
        for _ in 0..500 {
            if TcpStream::connect(("127.0.0.1", self.port)).is_ok() {
                return Ok(self);
            }
            std::thread::sleep(Duration::from_millis(10));
        }
        bail!("{command:?} did not start")
    }
}

pub(super) fn command(
    program: impl AsRef<Path>,
    words: &str,
    last: impl AsRef<Path>,
) -> Result<Command> {
    let mut command = Command::new(locate(program.as_ref())?);
    command.args(words.split(' ')).arg(last.as_ref());
    Ok(command)
}
