//! Listening sockets: our own, or those that systemd passes.

use std::io;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, TcpListener, TcpStream, ToSocketAddrs};
use std::os::fd::{AsRawFd, FromRawFd, RawFd};
use std::sync::atomic::{AtomicBool, Ordering};

use nix::fcntl::{FcntlArg, FdFlag, fcntl};
use nix::libc;
use nix::sys::socket::{
    self, AddressFamily, Backlog, SockFlag, SockType, SockaddrStorage, getsockopt, setsockopt,
    sockopt,
};
use packwire_core::{Environment, Error, Result, text};

use super::Listener;

impl Listener {
    /// Listens on every address of each host, or of the machine if none is named.
    pub fn bind(hosts: &[String], port: u16) -> Result<Self> {
        let failed = |place: &str, error| {
            Error::Setup(format!("unable to listen on {place} port {port}: {error}"))
        };
        let on_each = |place: &str, addresses: Vec<SocketAddr>| {
            // A machine may have a name for IPv6 without having IPv6.
            let is_absent = |error: &io::Error| {
                matches!(
                    error.raw_os_error(),
                    Some(libc::EAFNOSUPPORT | libc::EADDRNOTAVAIL)
                )
            };
            let (absent, present): (Vec<_>, Vec<_>) = addresses
                .into_iter()
                .map(listen)
                .partition(|socket| socket.as_ref().is_err_and(is_absent));
            if present.is_empty() { absent } else { present }
                .into_iter()
                .collect::<io::Result<Vec<_>>>()
                .map_err(|error| failed(place, error))
        };
        if hosts.is_empty() {
            return on_each(
                "any address,",
                vec![
                    (Ipv4Addr::UNSPECIFIED, port).into(),
                    (Ipv6Addr::UNSPECIFIED, port).into(),
                ],
            )
            .map(Self);
        }
        let mut sockets = Vec::new();
        for host in hosts {
            let mut addresses = Vec::from_iter(
                (&host[..], port)
                    .to_socket_addrs()
                    .map_err(|error| failed(host, error))?,
            );
            addresses.sort_unstable();
            addresses.dedup();
            sockets.extend(on_each(host, addresses)?);
        }
        Ok(Self(sockets))
    }

    /// The sockets of systemd's socket activation, if this process was given some.
    pub fn inherited(environment: &Environment) -> Result<Option<Self>> {
        const FIRST: RawFd = 3;
        static ARE_TAKEN: AtomicBool = AtomicBool::new(false);
        let number = |name| environment.get(name).and_then(text::parse_decimal);
        let count = number("LISTEN_FDS")
            .filter(|_| number("LISTEN_PID") == Some(std::process::id().into()));
        let Some(count @ 1..=1024) = count.filter(|_| !ARE_TAKEN.swap(true, Ordering::Relaxed))
        else {
            return Ok(None);
        };
        let adopt = |descriptor| {
            // SAFETY: the service manager opened these for this very process, and they are taken once.
            let socket = unsafe { TcpListener::from_raw_fd(descriptor) };
            fcntl(&socket, FcntlArg::F_SETFD(FdFlag::FD_CLOEXEC)).ok()?;
            (socket.local_addr().is_ok() && getsockopt(&socket, sockopt::AcceptConn) == Ok(true))
                .then_some(socket)
        };
        let sockets = (FIRST..FIRST + count as RawFd)
            .map(adopt)
            .collect::<Option<_>>();
        sockets
            .map(|sockets| Some(Self(sockets)))
            .ok_or_else(|| Error::Setup("LISTEN_FDS must be listening TCP sockets".into()))
    }

    pub fn addresses(&self) -> Vec<SocketAddr> {
        self.0.iter().flat_map(TcpListener::local_addr).collect()
    }
}

/// A socket that takes both families shows an IPv4 address as `::ffff:A.B.C.D`. This undoes that,
/// so that hooks, logs and caps know a client by one address whichever socket it reached.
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

/// Makes the connection count as readable only once it holds so many bytes.
pub(super) fn wake_at(connection: &TcpStream, bytes: usize) -> io::Result<()> {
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
