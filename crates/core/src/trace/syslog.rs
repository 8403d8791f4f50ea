//! Sending lines to the system's logger through its Unix socket.

use std::io::{self, Write};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::os::unix::net::{UnixDatagram, UnixStream};
use std::path::{Path, PathBuf};
use std::time::Duration;

use nix::sys::socket::{self, AddressFamily, SockFlag, SockType, UnixAddr};

/// A logger that has stopped reading must not stop the server.
const TIMEOUT: Duration = Duration::from_secs(1);

/// A connection to the system's logger.
pub struct Syslog {
    path: PathBuf,
    socket: SyslogSocket,
    tag: &'static str,
}

enum SyslogSocket {
    Datagram(UnixDatagram),
    /// Some loggers listen on a stream, such as syslog-ng with a `unix-stream` source.
    Stream(UnixStream),
}

impl Syslog {
    /// Connects to `socket`, or else to `/dev/log`. It connects at once, so that logging still
    /// works after the process enters the sandbox. `tag` names the program in each line.
    pub fn connect(socket: Option<&Path>, tag: &'static str) -> io::Result<Self> {
        let path = socket.unwrap_or(Path::new("/dev/log")).to_owned();
        Ok(Self {
            socket: SyslogSocket::connect(&path)?,
            path,
            tag,
        })
    }

    /// Logs a line under the facility `daemon`, at the level `err` or `info`.
    pub fn send(&self, is_error: bool, line: &str) -> io::Result<()> {
        let level = if is_error {
            nix::libc::LOG_ERR
        } else {
            nix::libc::LOG_INFO
        };
        let priority = nix::libc::LOG_DAEMON | level;
        let message = format!("<{priority}>{}[{}]: {line}", self.tag, std::process::id());

        match self.socket.send(&message) {
            // The logger may have been restarted during a long request.
            Err(error) if error.kind() != io::ErrorKind::WouldBlock => {
                SyslogSocket::connect(&self.path)?.send(&message)
            }
            outcome => outcome,
        }
    }
}

impl AsFd for Syslog {
    fn as_fd(&self) -> BorrowedFd<'_> {
        match &self.socket {
            SyslogSocket::Datagram(socket) => socket.as_fd(),
            SyslogSocket::Stream(socket) => socket.as_fd(),
        }
    }
}

impl SyslogSocket {
    fn connect(path: &Path) -> io::Result<Self> {
        let datagram = UnixDatagram::unbound()?;
        match datagram.connect(path) {
            Ok(()) => {
                datagram.set_write_timeout(Some(TIMEOUT))?;
                Ok(Self::Datagram(datagram))
            }
            // The logger listens on a stream socket.
            Err(error) if error.raw_os_error() == Some(nix::libc::EPROTOTYPE) => {
                let socket = socket::socket(
                    AddressFamily::Unix,
                    SockType::Stream,
                    SockFlag::SOCK_CLOEXEC,
                    None,
                )?;
                let stream = UnixStream::from(socket);
                // Set the timeout before connecting, because it also limits the wait for a logger
                // that does not accept connections.
                stream.set_write_timeout(Some(TIMEOUT))?;
                socket::connect(stream.as_raw_fd(), &UnixAddr::new(path)?)?;
                Ok(Self::Stream(stream))
            }
            Err(error) => Err(error),
        }
    }

    fn send(&self, message: &str) -> io::Result<()> {
        match self {
            Self::Datagram(socket) => socket.send(message.as_bytes()).map(drop),
            // On a stream, syslog(3) ends each message with a NUL.
            Self::Stream(socket) => (&*socket).write_all(format!("{message}\0").as_bytes()),
        }
    }
}
