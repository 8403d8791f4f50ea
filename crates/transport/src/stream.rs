//! Opens a plain byte stream to a server. No local repository is needed.
//!
//! Every way in checks the URL against `protocol.allow` and [`Address::check`] first.

use std::ffi::OsStr;
use std::fmt::Debug;
use std::io::{self, BufRead, Write};
use std::os::unix::ffi::OsStrExt;
use std::panic::RefUnwindSafe;

use packwire_core::protocol::Version;
use packwire_core::{Error, Result};

use crate::address::{Address, Scheme};
use crate::duplex::{Duplex, DuplexWriter, TransportProcess};
use crate::policy::{self, Context, UrlSource};
use crate::{RemoteService, daemon, ssh};

/// A URL scheme that connects as git:// does, but replaces its first request.
pub trait Handshake: Debug + Sync + RefUnwindSafe {
    /// The scheme, without `://`. It is also the name that `protocol.<name>.allow` uses.
    fn scheme(&self) -> &'static str;
    /// Asks the server for `service` on the repository at `path`. On success, the next bytes of
    /// `input` must be the service's own.
    fn begin(
        &self,
        service: RemoteService,
        path: &[u8],
        input: &mut dyn BufRead,
        output: &mut dyn Write,
    ) -> Result<()>;
}

/// Both directions of a connection to a server.
///
/// Dropping it closes the output, then the input, and then waits briefly for the child process, if
/// there is one.
// That order is the order of the fields.
pub struct Stream {
    /// The bytes that go to the server. Writes are not buffered.
    pub output: Box<dyn Write + Send>,
    /// The bytes that come from the server.
    pub input: Box<dyn BufRead + Send>,
    _process: TransportProcess,
}

/// A writer that lets the server see the end of its input when it is dropped.
struct CloseOnDrop(DuplexWriter);

impl Write for CloseOnDrop {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.stream().map_err(io::Error::other)?.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Drop for CloseOnDrop {
    fn drop(&mut self) {
        self.0.close();
    }
}

impl Stream {
    fn new(duplex: Duplex) -> Self {
        Self {
            output: Box::new(CloseOnDrop(duplex.output)),
            input: Box::new(duplex.input),
            _process: duplex.process,
        }
    }

    /// Starts `program` for the repository at `url`, which is a local path or an ssh address.
    pub fn to_program(context: Context<'_>, url: &[u8], program: &[u8]) -> Result<Self> {
        let address = checked_address(context, url)?;
        if address.scheme == Scheme::Git {
            return Err(Error::Setup("use a path or an ssh URL".into()));
        }
        start_program(context, &address, program, Version::V0).map(Self::new)
    }

    /// Connects through `handshake`, for a caller that only relays bytes. Such a caller cannot tell
    /// whether the server has stalled or is waiting for the client, so reads never time out.
    pub fn to_relay(
        context: Context<'_>,
        url: &[u8],
        service: RemoteService,
        handshake: &dyn Handshake,
    ) -> Result<Self> {
        let unsupported =
            || Error::Setup(format!("the URL must start with {}://", handshake.scheme()));
        let duplex =
            connect_with_handshake(context, url, service, handshake)?.ok_or_else(unsupported)?;
        duplex.output.set_sending(true);
        Ok(Self::new(duplex))
    }
}

/// Parses a URL from the command line, and fails unless it is allowed and safe to use.
pub(crate) fn checked_address(context: Context<'_>, url: &[u8]) -> Result<Address> {
    let address = Address::parse(url)?;
    policy::check_allowed(context, address.scheme.name(), UrlSource::CommandLine)?;
    address.check()?;
    Ok(address)
}

/// Connects and runs `handshake`. Returns `None` if `url` has a different scheme.
pub(crate) fn connect_with_handshake(
    context: Context<'_>,
    url: &[u8],
    service: RemoteService,
    handshake: &dyn Handshake,
) -> Result<Option<Duplex>> {
    let Some(rest) = url
        .strip_prefix(handshake.scheme().as_bytes())
        .filter(|rest| rest.starts_with(b"://"))
    else {
        return Ok(None);
    };

    policy::check_allowed(context, handshake.scheme(), UrlSource::CommandLine)?;
    let address = Address::parse(&[b"git", rest].concat())?;
    address.check()?;

    let mut duplex = daemon::connect(context, &address)?;
    handshake.begin(
        service,
        &address.path,
        &mut duplex.input,
        duplex.output.stream()?,
    )?;
    Ok(Some(duplex))
}

/// Starts the server `program`: through ssh for an ssh address, and otherwise in a local shell.
pub(crate) fn start_program(
    context: Context<'_>,
    address: &Address,
    program: &[u8],
    version: Version,
) -> Result<Duplex> {
    let mut environment = context.environment.clone();
    environment.leave_repository();
    // `git -c` settings are meant for the local repository, not for the server's.
    environment.remove("GIT_CONFIG_PARAMETERS");
    environment.remove("GIT_CONFIG_COUNT");
    // A client that runs in a hook has inherited the version of the hook's own server.
    environment.remove("GIT_PROTOCOL");
    if let Some(request) = policy::version_request(version) {
        environment.set("GIT_PROTOCOL", request);
    }

    let mut command = if address.scheme == Scheme::Ssh {
        ssh::command(context.config, &environment, address, program)?
    } else {
        let mut shell = environment.command("/bin/sh");
        shell.args([b"-c", &address.command_line(program)[..]].map(OsStr::from_bytes));
        shell
    };
    Duplex::spawn(&mut command, policy::stall_timeout(context.config)?)
}
