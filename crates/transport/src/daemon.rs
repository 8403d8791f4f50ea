//! `git://`: a TCP connection or a proxy command, and the line that names the repository.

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

use crate::address::Address;
use crate::duplex::Duplex;
use crate::{Context, Service, policy};

pub(crate) fn connect(context: Context<'_>, address: &Address) -> Result<Duplex> {
    let (host, port) = address.host_and_port();
    let patience = policy::patience(context.config)?;
    let port = port.unwrap_or(b"9418");
    if let Some(proxy) = proxy_for(context, &host)? {
        let mut command = context.environment.command(text::as_path(proxy));
        return Duplex::spawn(command.args([&host, port].map(OsStr::from_bytes)), patience);
    }
    dial(
        &host.to_str_lossy(),
        port.to_str_lossy().parse().unwrap_or_default(),
        patience,
    )
    .and_then(|socket| Duplex::of_socket(socket, patience))
    .map_err(|error| Error::Setup(format!("unable to connect to {}: {error}", Escaped(&host))))
}

pub(crate) fn write_request(
    repository: &Repository,
    address: &Address,
    service: Service,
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

fn dial(host: &str, port: u16, patience: Option<Duration>) -> io::Result<TcpStream> {
    let mut outcome = Err(io::Error::other("the host has no address"));
    for address in (host, port).to_socket_addrs()? {
        outcome = patience.map_or_else(
            || TcpStream::connect(address),
            |time| TcpStream::connect_timeout(&address, time),
        );
        if outcome.is_ok() {
            break;
        }
    }
    outcome
}

/// The first `core.gitProxy` that fits wins. Each is `COMMAND` or `COMMAND for DOMAIN`.
fn proxy_for<'r>(context: Context<'r>, host: &[u8]) -> Result<Option<&'r [u8]>> {
    if let Some(command) = context.environment.get("GIT_PROXY_COMMAND") {
        return Ok(Some(command).filter(|command| !command.is_empty()));
    }
    for entry in context
        .config
        .entries()
        .filter(|entry| entry.key() == b"core.gitproxy")
    {
        let value = entry.string()?;
        let (command, domain) = value.split_once_str(" for ").unwrap_or((value, host));
        if matches!(host.strip_suffix(domain), Some([] | [.., b'.'])) {
            return Ok(Some(command).filter(|command| !matches!(*command, b"none" | b"")));
        }
    }
    Ok(None)
}
