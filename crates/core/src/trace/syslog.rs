//! Lines for the system's logger.

use std::io::{self, Write};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::os::unix::net::{UnixDatagram, UnixStream};
use std::path::{Path, PathBuf};
use std::time::Duration;

use nix::sys::socket::{self, AddressFamily, SockFlag, SockType, UnixAddr};

/// A logger that has stopped reading must not stop the server.
const TIMEOUT: Duration = Duration::from_secs(1);

pub struct Syslog {
    path: PathBuf,
    socket: Socket,
    tag: &'static str,
}

enum Socket {
    Datagram(UnixDatagram),
    /// syslog-ng's `unix-stream` source, for one.
    Stream(UnixStream),
}

impl Syslog {
    /// Connects now, so that it still works in the sandbox. `socket` defaults to the system's.
    pub fn connect(socket: Option<&Path>, tag: &'static str) -> io::Result<Self> {
        let path = socket.unwrap_or(Path::new("/dev/log")).to_owned();
        Ok(Self {
            socket: Socket::connect(&path)?,
            path,
            tag,
        })
    }

    /// Logs under the facility `daemon`, as `err` or as `info`.
    pub fn send(&self, is_error: bool, line: &str) -> io::Result<()> {
        let priority = nix::libc::LOG_DAEMON
            | if is_error {
                nix::libc::LOG_ERR
            } else {
                nix::libc::LOG_INFO
            };
        let message = format!("<{priority}>{}[{}]: {line}", self.tag, std::process::id());
        match self.socket.send(&message) {
            // The logger may have been restarted during a long request.
            Err(error) if error.kind() != io::ErrorKind::WouldBlock => {
                Socket::connect(&self.path)?.send(&message)
            }
            outcome => outcome,
        }
    }
}

impl AsFd for Syslog {
    fn as_fd(&self) -> BorrowedFd<'_> {
        match &self.socket {
            Socket::Datagram(socket) => socket.as_fd(),
            Socket::Stream(socket) => socket.as_fd(),
        }
    }
}

impl Socket {
    fn connect(path: &Path) -> io::Result<Self> {
        let datagram = UnixDatagram::unbound()?;
        match datagram.connect(path) {
            Ok(()) => {
                datagram.set_write_timeout(Some(TIMEOUT))?;
                Ok(Self::Datagram(datagram))
            }
            Err(error) if error.raw_os_error() == Some(nix::libc::EPROTOTYPE) => {
                let socket = socket::socket(
                    AddressFamily::Unix,
                    SockType::Stream,
                    SockFlag::SOCK_CLOEXEC,
                    None,
                )?;
                let stream = UnixStream::from(socket);
                // This comes first, as it also limits the wait for a logger that accepts nobody.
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
