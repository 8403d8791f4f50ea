//! The git:// transport: a TCP connection or a proxy command, and the request that names the
//! repository.
//!
//! Callers pass only an address that has passed [`Address::check`].

use std::ffi::OsStr;
use std::io;
use std::net::{TcpStream, ToSocketAddrs};
use std::os::unix::ffi::OsStrExt;
use std::time::Duration;

use bstr::ByteSlice;
use packwire_core::protocol::Version;
use packwire_core::text::{self, Escaped};
use packwire_core::wire::PacketWriter;
use packwire_core::{Error, Repository, Result};

use crate::address::{Address, is_in_domain};
use crate::duplex::Duplex;
use crate::{Context, RemoteService, policy};

const DEFAULT_PORT: &[u8] = b"9418";

/// Connects to the host of `address`, through the user's proxy command if one applies.
pub(crate) fn connect(context: Context<'_>, address: &Address) -> Result<Duplex> {
    let (host, port) = address.host_and_port();
    let port = port.unwrap_or(DEFAULT_PORT);
    let timeout = policy::stall_timeout(context.config)?;

    if let Some(proxy) = proxy_for(context, &host)? {
        let mut command = context.environment.command(text::as_path(proxy));
        command.args([&host, port].map(OsStr::from_bytes));
        return Duplex::spawn(&mut command, timeout);
    }

    let port = port.to_str_lossy().parse().unwrap_or_default();
    connect_tcp(&host.to_str_lossy(), port, timeout)
        .and_then(|socket| Duplex::of_socket(socket, timeout))
        .map_err(|error| Error::Setup(format!("unable to connect to {}: {error}", Escaped(&host))))
}

/// Writes the first pkt-line: the service, the path, the virtual host, and the protocol version as
/// an extra parameter.
pub(crate) fn write_request(
    repository: &Repository,
    address: &Address,
    service: RemoteService,
    version: Version,
    writer: &mut PacketWriter<'_>,
) -> Result<()> {
    let host = repository
        .environment()
        .get("GIT_OVERRIDE_VIRTUAL_HOST")
        .unwrap_or(&address.authority);
    let extra = policy::version_request(version)
        .map(|request| format!("\0{request}\0"))
        .unwrap_or_default();
    writer.line_without_lf(&[
        service.name().as_bytes(),
        b" ",
        &address.path,
        b"\0host=",
        host,
        b"\0",
        extra.as_bytes(),
    ])
}

/// Tries the host's addresses in order. If none accepts, returns the error of the last.
fn connect_tcp(host: &str, port: u16, timeout: Option<Duration>) -> io::Result<TcpStream> {
    let mut last_error = io::Error::other("the host has no address");
    for address in (host, port).to_socket_addrs()? {
        let attempt = match timeout {
            Some(timeout) => TcpStream::connect_timeout(&address, timeout),
            None => TcpStream::connect(address),
        };
        match attempt {
            Ok(socket) => return Ok(socket),
            Err(error) => last_error = error,
        }
    }
    Err(last_error)
}

/// The proxy command for `host`: `GIT_PROXY_COMMAND`, or else the first `core.gitProxy` that
/// matches. Each of those settings is `COMMAND` or `COMMAND for DOMAIN`.
fn proxy_for<'r>(context: Context<'r>, host: &[u8]) -> Result<Option<&'r [u8]>> {
    match context.environment.get("GIT_PROXY_COMMAND") {
        Some(b"") => return Ok(None),
        Some(command) => return Ok(Some(command)),
        None => {}
    }

    for entry in context.config.entries() {
        if entry.key() != b"core.gitproxy" {
            continue;
        }
        let value = entry.string()?;
        let (command, domain) = value.split_once_str(" for ").unwrap_or((value, host));
        if is_in_domain(host, domain) {
            return Ok(match command {
                b"none" | b"" => None,
                command => Some(command),
            });
        }
    }
    Ok(None)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::settings;

    #[test]
    fn the_first_matching_proxy_wins() {
        let by_domain = [
            "core.gitProxy=none for inner.example.com",
            "core.gitProxy=special for example.com",
            "core.gitProxy=general",
        ];
        let cases: [(&[&str], &str, Option<&str>); 7] = [
            (&[], "example.com", None),
            (&by_domain, "example.com", Some("special")),
            (&by_domain, "git.example.com", Some("special")),
            (&by_domain, "inner.example.com", None),
            (&by_domain, "notexample.com", Some("general")),
            (
                &["core.gitProxy=a", "GIT_PROXY_COMMAND=b"],
                "host",
                Some("b"),
            ),
            (&["core.gitProxy=a", "GIT_PROXY_COMMAND="], "host", None),
        ];
        for (items, host, expected) in cases {
            let (config, environment) = settings(items);
            let proxy = proxy_for(Context::new(&config, &environment), host.as_bytes()).unwrap();
            assert_eq!(proxy, expected.map(str::as_bytes), "{host} {items:?}");
        }
    }
}
