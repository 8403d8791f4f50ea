//! A push certificate, signed by gpg, gpgsm or ssh-keygen.

use std::ffi::OsStr;
use std::io::Write;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::time::UNIX_EPOCH;

use bstr::ByteSlice;
use packwire_core::signing::{self, Format};
use packwire_core::text::{self, Escaped, Quoted};
use packwire_core::{Error, Repository, Result};
use packwire_transport::{tell, without_credentials};

use crate::update::Update;
use crate::{Push, Signing};

/// The certificate with its signature.
pub(crate) fn make(push: &Push<'_>, nonce: &[u8], going: &[&Update]) -> Result<Vec<u8>> {
    let signer = Signer::choose(push.repository)?;
    let time = UNIX_EPOCH.elapsed().unwrap_or_default().as_secs();
    let pushee = Escaped(&without_credentials(&push.route.url)).to_string();
    let mut text = [
        b"certificate version 0.1\npusher ",
        &signer.name[..],
        format!(" {time} +0000\npushee {pushee}\n").as_bytes(),
    ]
    .concat();
    if !nonce.is_empty() {
        text.extend([b"nonce ", nonce, b"\n"].concat());
    }
    text.extend(
        push.options
            .push_options
            .iter()
            .flat_map(|option| [b"push-option ", &option[..], b"\n"].concat()),
    );
    text.push(b'\n');
    text.extend(
        going
            .iter()
            .flat_map(|update| [update.command(), b"\n".to_vec()].concat()),
    );
    let signature = signer.sign(&text)?;
    Ok([text, signature].concat())
}

/// The server's nonce, if it takes certificates and the user wants to give one.
pub(crate) fn nonce<'p>(push: &'p Push<'_>) -> Result<Option<&'p [u8]>> {
    let setting = |entry: &packwire_core::config::Entry| {
        Signing::parse(entry.string().unwrap_or(b"true"))
            .ok_or_else(|| entry.bad("boolean or if-asked"))
    };
    let configured = push
        .repository
        .config()
        .last("push.gpgsign")
        .map(setting)
        .transpose()?;
    let is_plain = |nonce: &[u8]| {
        nonce.len() < 256
            && nonce
                .iter()
                .all(|byte| byte.is_ascii_alphanumeric() || b"-./+=_".contains(byte))
    };
    match (
        push.options
            .signing
            .or(configured)
            .unwrap_or(Signing::Never),
        push.greeting.capabilities.value("push-cert"),
    ) {
        (Signing::Never, _) => Ok(None),
        (_, Some(nonce)) if is_plain(nonce) => Ok(Some(nonce)),
        // The server must not get to choose what we sign.
        (_, Some(nonce)) => Err(Error::Request(format!(
            "the receiving end asked to sign an invalid nonce {}",
            Quoted(nonce)
        ))),
        (Signing::Always, None) => Err(Error::Request(
            "the receiving end does not support --signed push".into(),
        )),
        (Signing::IfAsked, None) => {
            tell(
                "warning: not sending a push certificate since the receiving end does not support --signed push",
            );
            Ok(None)
        }
    }
}

struct Signer {
    /// For the `pusher` line.
    name: Vec<u8>,
    command: Command,
    /// A public key that the settings spell out.
    _key_file: Option<tempfile::NamedTempFile>,
}

impl Signer {
    fn choose(repository: &Repository) -> Result<Self> {
        let config = repository.config();
        let environment = repository.environment();
        let format = match config.string("gpg.format")?.unwrap_or(b"openpgp") {
            b"openpgp" => Format::OpenPgp,
            b"x509" => Format::X509,
            b"ssh" => Format::Ssh,
            other => {
                return Err(Error::Setup(format!(
                    "invalid value for 'gpg.format': {}",
                    Quoted(other)
                )));
            }
        };
        let program = format.program(repository)?;
        let key = config.string("user.signingkey")?;
        if format == Format::Ssh {
            return Self::for_ssh(repository, program, key);
        }
        let name = key.map_or_else(|| repository.committer(), <[u8]>::to_vec);
        let mut command = environment.command(program);
        command
            .args(["--status-fd=2", "-bsau"])
            .arg(OsStr::from_bytes(&name));
        Ok(Self {
            name,
            command,
            _key_file: None,
        })
    }

    fn for_ssh(repository: &Repository, program: PathBuf, key: Option<&[u8]>) -> Result<Self> {
        let environment = repository.environment();
        let key = match (
            key,
            repository.config().string("gpg.ssh.defaultkeycommand")?,
        ) {
            (Some(key), _) => key.to_vec(),
            (None, Some(line)) => run(&mut environment.shell_command(line), b"")?
                .lines()
                .next()
                .unwrap_or_default()
                .to_vec(),
            (None, None) => {
                return Err(Error::Setup(
                    "either user.signingkey or gpg.ssh.defaultKeyCommand needs to be configured"
                        .into(),
                ));
            }
        };
        let write = |literal: &[u8]| {
            let mut file = tempfile::NamedTempFile::new()?;
            file.write_all(literal).map(|()| file)
        };
        let literal = key
            .strip_prefix(b"key::")
            .or(key.starts_with(b"ssh-").then_some(&key));
        let key_file = literal
            .map(write)
            .transpose()
            .map_err(|error| failure(&error))?;
        let named = || {
            environment
                .expand_home(&key)
                .unwrap_or_else(|| text::as_path(&key).to_owned())
        };
        let path = key_file
            .as_ref()
            .map_or_else(named, |file| file.path().to_owned());
        let listing = run(environment.command("ssh-keygen").arg("-lf").arg(&path), b"")?;
        let mut command = environment.command(program);
        // With only the public half here, the agent must hold the other.
        command
            .args(["-Y", "sign", "-n", "git", "-f"])
            .arg(path)
            .args(key_file.as_ref().map(|_| "-U"));
        Ok(Self {
            name: listing.split_str(" ").nth(1).unwrap_or_default().to_vec(),
            command,
            _key_file: key_file,
        })
    }

    fn sign(mut self, text: &[u8]) -> Result<Vec<u8>> {
        let signature = run(&mut self.command, text)?.replace("\r\n", "\n");
        if !signature.starts_with(b"-----BEGIN ") || !signature.ends_with(b"\n") {
            return Err(failure(&"the program gave no signature"));
        }
        Ok(signature)
    }
}

fn failure(reason: &dyn std::fmt::Display) -> Error {
    Error::Setup(format!("failed to sign the push certificate: {reason}"))
}

fn run(command: &mut Command, input: &[u8]) -> Result<Vec<u8>> {
    let name = Escaped(command.get_program().as_bytes()).to_string();
    let output = signing::run(command.stderr(Stdio::piped()), input);
    match output.map_err(|error| failure(&format_args!("cannot run {name}: {error}")))? {
        output if output.status.success() => Ok(output.stdout),
        output => Err(failure(&output.stderr.trim_ascii_end().as_bstr())),
    }
}
