//! Lines for the system's logger.

use std::io;
use std::os::unix::net::UnixDatagram;
use std::path::Path;
use std::time::Duration;

pub struct Syslog {
    socket: UnixDatagram,
    tag: &'static str,
}

impl Syslog {
    /// Connects now, so that it still works in the sandbox. `socket` defaults to the system's.
    pub fn connect(socket: Option<&Path>, tag: &'static str) -> io::Result<Self> {
        let own = UnixDatagram::unbound()?;
        own.connect(socket.unwrap_or(Path::new("/dev/log")))?;
        // A logger that has stopped reading must not stop the server.
        own.set_write_timeout(Some(Duration::from_secs(1)))?;
        Ok(Self { socket: own, tag })
    }

    /// Logs under the facility `daemon`, as `err` or as `info`.
    pub fn send(&self, is_error: bool, line: &str) -> io::Result<()> {
        let priority = nix::libc::LOG_DAEMON | if is_error { nix::libc::LOG_ERR } else { nix::libc::LOG_INFO };
        self.socket.send(format!("<{priority}>{}[{}]: {line}", self.tag, std::process::id()).as_bytes()).map(drop)
    }
}
