//! A byte stream to a server, for which no repository is needed.

use std::ffi::OsStr;
use std::fmt::Debug;
use std::io::{self, BufRead, Write};
use std::os::unix::ffi::OsStrExt;
use std::panic::RefUnwindSafe;

use packwire_core::protocol::Version;
use packwire_core::{Error, Result};

use crate::address::{Address, Scheme};
use crate::duplex::{Duplex, Output, Program};
use crate::policy::{self, Context};
use crate::{Service, daemon, ssh};

/// Another way to open a git:// connection, for URLs of its own.
pub trait Handshake: Debug + Sync + RefUnwindSafe {
    fn scheme(&self) -> &'static str;
    /// Talks until the service starts.
    fn begin(
        &self,
        service: Service,
        path: &[u8],
        input: &mut dyn BufRead,
        output: &mut dyn Write,
    ) -> Result<()>;
}

/// The fields are dropped in this order, so that the server's program sees the end before we wait.
pub struct Stream {
    pub output: Box<dyn Write + Send>,
    pub input: Box<dyn BufRead + Send>,
    _program: Program,
}

struct Closing(Output);

impl Write for Closing {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.stream().map_err(io::Error::other)?.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Drop for Closing {
    fn drop(&mut self) {
        self.0.close();
    }
}

impl Stream {
    fn of(
        Duplex {
            output,
            input,
            program,
        }: Duplex,
    ) -> Self {
        Self {
            output: Box::new(Closing(output)),
            input: Box::new(input),
            _program: program,
        }
    }

    /// Starts `program` for the repository at a path or an ssh URL.
    pub fn to_program(context: Context<'_>, url: &[u8], program: &[u8]) -> Result<Self> {
        match checked_address(context, url)? {
            address if address.scheme == Scheme::Git => {
                Err(Error::Setup("use a path or an ssh URL".into()))
            }
            address => start_program(context, &address, program, Version::V0).map(Self::of),
        }
    }

    /// For a caller that only passes bytes on, and so cannot tell a stall from a pause: reads never time out.
    pub fn to_relay(
        context: Context<'_>,
        url: &[u8],
        service: Service,
        handshake: &dyn Handshake,
    ) -> Result<Self> {
        let unsupported =
            || Error::Setup(format!("the URL must start with {}://", handshake.scheme()));
        let duplex = shake_hands(context, url, service, handshake)?.ok_or_else(unsupported)?;
        duplex.output.set_sending(true);
        Ok(Self::of(duplex))
    }
}

pub(crate) fn checked_address(context: Context<'_>, url: &[u8]) -> Result<Address> {
    let address = Address::parse(url)?;
    policy::check_allowed(context, address.scheme.name(), true)?;
    address.check().map(|()| address)
}

/// `None` if the URL is not one of the handshake's.
pub(crate) fn shake_hands(
    context: Context<'_>,
    url: &[u8],
    service: Service,
    handshake: &dyn Handshake,
) -> Result<Option<Duplex>> {
    let Some(rest) = url
        .strip_prefix(handshake.scheme().as_bytes())
        .filter(|rest| rest.starts_with(b"://"))
    else {
        return Ok(None);
    };
    policy::check_allowed(context, handshake.scheme(), true)?;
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

pub(crate) fn start_program(
    context: Context<'_>,
    address: &Address,
    program: &[u8],
    version: Version,
) -> Result<Duplex> {
    let mut environment = context.environment.clone();
    environment.leave_repository();
    // `git -c` settings are meant for this repository, and a hook inherits its server's version.
    ["GIT_CONFIG_PARAMETERS", "GIT_CONFIG_COUNT", "GIT_PROTOCOL"]
        .iter()
        .for_each(|name| environment.remove(name));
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
    Duplex::spawn(&mut command, policy::patience(context.config)?)
}
