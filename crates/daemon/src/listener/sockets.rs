//! Opens the listening sockets or takes over those that systemd passes, and sets up and closes
//! accepted ones.
#![allow(unsafe_code)]

use std::io::{self, Read};
use std::net::{Ipv4Addr, Ipv6Addr, Shutdown, SocketAddr, TcpListener, TcpStream, ToSocketAddrs};
use std::os::fd::{AsRawFd, FromRawFd, RawFd};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use nix::fcntl::{FcntlArg, FdFlag, fcntl};
use nix::libc;
use nix::sys::socket::{
    self, AddressFamily, Backlog, SockFlag, SockType, SockaddrStorage, getsockopt, setsockopt,
    sockopt,
};
use packwire_core::{Environment, Error, Result, text};

use super::Listener;

/// Under socket activation, the sockets are the descriptors from this one up
/// (`SD_LISTEN_FDS_START`).
const FIRST_INHERITED: RawFd = 3;
const MAX_INHERITED: u64 = 1024;

impl Listener {
    /// Listens on every address of each of `hosts`, or on every address of the machine if there are
    /// none.
    pub fn bind(hosts: &[String], port: u16) -> Result<Self> {
        let failed = |host: &str, error| {
            Error::Setup(format!("unable to listen on {host} port {port}: {error}"))
        };
        if hosts.is_empty() {
            let addresses = [
                (Ipv4Addr::UNSPECIFIED, port).into(),
                (Ipv6Addr::UNSPECIFIED, port).into(),
            ];
            let sockets =
                listen_on_all(&addresses).map_err(|error| failed("any address,", error))?;
            return Ok(Self(sockets));
        }

        let mut sockets = Vec::new();
        for host in hosts {
            let resolved = (&host[..], port).to_socket_addrs();
            let mut addresses = Vec::from_iter(resolved.map_err(|error| failed(host, error))?);
            addresses.sort_unstable();
            addresses.dedup();
            sockets.extend(listen_on_all(&addresses).map_err(|error| failed(host, error))?);
        }
        Ok(Self(sockets))
    }

    /// Takes over the sockets of systemd's socket activation. Returns `None` if this process was
    /// given none, or if an earlier call has taken them.
    pub fn inherited(environment: &Environment) -> Result<Option<Self>> {
        static ARE_TAKEN: AtomicBool = AtomicBool::new(false);
        let number = |name| environment.get(name).and_then(text::parse_decimal);
        let Some(count) = number("LISTEN_FDS") else {
            return Ok(None);
        };
        if number("LISTEN_PID") != Some(std::process::id().into()) {
            return Ok(None);
        }
        let were_taken = ARE_TAKEN.swap(true, Ordering::Relaxed);
        if were_taken || !(1..=MAX_INHERITED).contains(&count) {
            return Ok(None);
        }

        let mut sockets = Vec::new();
        for descriptor in FIRST_INHERITED..FIRST_INHERITED + count as RawFd {
            // SAFETY: the service manager opened these for this very process, and they are taken
            // once.
            let socket = unsafe { TcpListener::from_raw_fd(descriptor) };
            let close_on_exec = fcntl(&socket, FcntlArg::F_SETFD(FdFlag::FD_CLOEXEC));
            if close_on_exec.is_err() || !is_listening_tcp_socket(&socket) {
                return Err(Error::Setup(
                    "LISTEN_FDS must be listening TCP sockets".into(),
                ));
            }
            sockets.push(socket);
        }
        Ok(Some(Self(sockets)))
    }

    /// The addresses that are being listened on, with the real port where port 0 was asked for.
    pub fn addresses(&self) -> Vec<SocketAddr> {
        self.0.iter().flat_map(TcpListener::local_addr).collect()
    }
}

fn is_listening_tcp_socket(socket: &TcpListener) -> bool {
    socket.local_addr().is_ok() && getsockopt(socket, sockopt::AcceptConn) == Ok(true)
}

/// Listens on each of `addresses` that this machine has, and fails if it has none of them. A host
/// name can resolve to an IPv6 address on a machine without IPv6.
fn listen_on_all(addresses: &[SocketAddr]) -> io::Result<Vec<TcpListener>> {
    let mut sockets = Vec::new();
    let mut first_unavailable = None;
    for &address in addresses {
        match listen(address) {
            Ok(socket) => sockets.push(socket),
            Err(error) if is_unavailable(&error) => {
                first_unavailable.get_or_insert(error);
            }
            Err(error) => return Err(error),
        }
    }

    match first_unavailable {
        Some(error) if sockets.is_empty() => Err(error),
        _ => Ok(sockets),
    }
}

fn is_unavailable(error: &io::Error) -> bool {
    matches!(
        error.raw_os_error(),
        Some(libc::EAFNOSUPPORT | libc::EADDRNOTAVAIL)
    )
}

/// Turns an IPv4-mapped address (`::ffff:A.B.C.D`), as a dual-stack socket reports it, into IPv4.
///
/// Hooks, logs and limits then know a client by one address, whichever socket it reached.
pub fn plain_address(mut address: SocketAddr) -> SocketAddr {
    address.set_ip(address.ip().to_canonical());
    address
}

fn listen(address: SocketAddr) -> io::Result<TcpListener> {
    let family = if address.is_ipv6() {
        AddressFamily::Inet6
    } else {
        AddressFamily::Inet
    };
    let socket = socket::socket(family, SockType::Stream, SockFlag::SOCK_CLOEXEC, None)?;
    setsockopt(&socket, sockopt::ReuseAddr, &true)?;
    if address.is_ipv6() {
        setsockopt(&socket, sockopt::Ipv6V6Only, &true)?;
    }
    socket::bind(socket.as_raw_fd(), &SockaddrStorage::from(address))?;
    socket::listen(&socket, Backlog::MAXCONN)?;
    Ok(socket.into())
}

/// Makes `poll` report the connection as readable only once it holds this many bytes.
pub(super) fn set_low_water_mark(connection: &TcpStream, bytes: usize) -> io::Result<()> {
    let value = bytes as libc::c_int;
    let len = size_of::<libc::c_int>() as libc::socklen_t;
    // SAFETY: the option is an int, which lives through the call.
    let status = unsafe {
        libc::setsockopt(
            connection.as_raw_fd(),
            libc::SOL_SOCKET,
            libc::SO_RCVLOWAT,
            (&raw const value).cast(),
            len,
        )
    };
    if status == 0 {
        Ok(())
    } else {
        Err(io::Error::last_os_error())
    }
}

/// Ends our side of the connection, and discards what the client still sends, for a few seconds
/// at most.
///
/// Closing a socket with unread data resets the connection, and the client could then lose the last
/// message that it was sent.
pub fn linger(mut connection: &TcpStream) {
    const TIMEOUT: Duration = Duration::from_secs(2);
    let _ = connection.shutdown(Shutdown::Write);
    let _ = connection.set_nonblocking(false);
    let _ = connection.set_read_timeout(Some(TIMEOUT));

    let start = Instant::now();
    let mut buffer = [0; 16 << 10];
    while start.elapsed() < TIMEOUT {
        if let Ok(0) | Err(_) = connection.read(&mut buffer) {
            break;
        }
    }
}
