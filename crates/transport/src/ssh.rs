//! The command line of the user's ssh program.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::process::{Command, Stdio};

use bstr::ByteSlice;
use packwire_core::config::Config;
use packwire_core::{Environment, Error, Result, text};

use crate::address::Address;

/// Which options the program understands.
#[derive(Clone, Copy, PartialEq)]
enum Variant {
    Simple,
    OpenSsh,
    Plink,
    TortoisePlink,
}

enum Program<'a> {
    ShellLine(&'a [u8]),
    Path(&'a [u8]),
}

impl Program<'_> {
    fn command(&self, environment: &Environment) -> Command {
        match *self {
            Self::ShellLine(line) => environment.shell_command(line),
            Self::Path(path) => environment.command(text::as_path(path)),
        }
    }

    fn variant_by_name(&self) -> Option<Variant> {
        let path = match *self {
            Self::ShellLine(line) => match line.trim_ascii_start() {
                [quote @ (b'"' | b'\''), rest @ ..] => rest.split(|byte| byte == quote).next()?,
                line => line.split(u8::is_ascii_whitespace).next()?,
            },
            Self::Path(path) => path,
        };
        let name = path.rsplit_str("/").next()?.to_ascii_lowercase();
        match name.strip_suffix(b".exe").unwrap_or(&name) {
            b"ssh" => Some(Variant::OpenSsh),
            b"plink" => Some(Variant::Plink),
            b"tortoiseplink" => Some(Variant::TortoisePlink),
            _ => None,
        }
    }
}

/// `environment` is the one for the program, with `GIT_PROTOCOL` if a version is asked for.
pub(crate) fn command(
    config: &Config,
    environment: &Environment,
    address: &Address,
    service: &[u8],
) -> Result<Command> {
    let program = match environment
        .get("GIT_SSH_COMMAND")
        .or(config.string("core.sshcommand")?)
    {
        Some(line) => Program::ShellLine(line),
        None => Program::Path(environment.get("GIT_SSH").unwrap_or(b"ssh")),
    };
    let (host, port) = address.host_and_port();
    let arguments = |variant| {
        let mut words: Vec<&[u8]> = Vec::new();
        if variant == Variant::OpenSsh && environment.get("GIT_PROTOCOL").is_some() {
            words.extend([&b"-o"[..], b"SendEnv=GIT_PROTOCOL"]);
        }
        words.extend((variant == Variant::TortoisePlink).then_some(&b"-batch"[..]));
        words.extend(port.into_iter().flat_map(|port| {
            [
                if variant == Variant::OpenSsh {
                    b"-p"
                } else {
                    b"-P"
                },
                port,
            ]
        }));
        words
            .into_iter()
            .chain([&host[..]])
            .map(OsStr::from_bytes)
            .collect::<Vec<_>>()
    };
    // OpenSSH prints its settings for -G, and connects to nothing.
    let probe = || {
        let mut command = program.command(environment);
        command
            .arg("-G")
            .args(arguments(Variant::OpenSsh))
            .stdin(Stdio::null())
            .stdout(Stdio::null());
        let is_openssh = command
            .stderr(Stdio::null())
            .status()
            .is_ok_and(|status| status.success());
        if is_openssh {
            Variant::OpenSsh
        } else {
            Variant::Simple
        }
    };
    let variant = match environment
        .get("GIT_SSH_VARIANT")
        .or(config.string("ssh.variant")?)
    {
        None | Some(b"auto") => program.variant_by_name().unwrap_or_else(probe),
        Some(b"simple") => Variant::Simple,
        Some(b"plink" | b"putty") => Variant::Plink,
        Some(b"tortoiseplink") => Variant::TortoisePlink,
        Some(_) => Variant::OpenSsh,
    };
    if variant == Variant::Simple && port.is_some() {
        return Err(Error::Setup(
            "ssh variant 'simple' does not support setting port".into(),
        ));
    }
    let mut command = program.command(environment);
    command
        .args(arguments(variant))
        .arg(OsStr::from_bytes(&address.command_line(service)));
    Ok(command)
}
