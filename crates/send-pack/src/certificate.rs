//! The push certificate of a signed push, and the programs that sign it: gpg, gpgsm or ssh-keygen.
//!
//! The nonce is the only text of the certificate that the server is free to choose, so it is
//! checked before anything is signed.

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

use crate::update::RefPush;
use crate::{PushContext, Signing};

/// The certificate for the `accepted` updates, followed by its signature.
pub(crate) fn make(push: &PushContext<'_>, nonce: &[u8], accepted: &[&RefPush]) -> Result<Vec<u8>> {
    let signer = CertificateSigner::choose(push.repository)?;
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
    for option in &push.options.push_options {
        text.extend([b"push-option ", &option[..], b"\n"].concat());
    }
    text.push(b'\n');
    for update in accepted {
        text.extend(update.command());
        text.push(b'\n');
    }

    let signature = signer.sign(&text)?;
    Ok([text, signature].concat())
}

/// The value of `push.gpgSign`.
fn configured_signing(repository: &Repository) -> Result<Signing> {
    let Some(entry) = repository.config().last("push.gpgsign") else {
        return Ok(Signing::Never);
    };
    // A key without a value means true.
    Signing::parse(entry.string().unwrap_or(b"true"))
        .ok_or_else(|| entry.bad("boolean or if-asked"))
}

/// Whether `nonce` is short and plain enough that the server cannot use it to make us sign a text
/// of its choice.
fn is_valid_nonce(nonce: &[u8]) -> bool {
    const MAX_LEN: usize = 255;
    nonce.len() <= MAX_LEN
        && nonce
            .iter()
            .all(|byte| byte.is_ascii_alphanumeric() || b"-./+=_".contains(byte))
}

/// The server's nonce if the push is to be signed, and otherwise `None`.
pub(crate) fn nonce<'p>(push: &'p PushContext<'_>) -> Result<Option<&'p [u8]>> {
    let configured = configured_signing(push.repository)?;
    let signing = push.options.signing.unwrap_or(configured);
    match (signing, push.advertisement.capabilities.value("push-cert")) {
        (Signing::Never, _) => Ok(None),
        (_, Some(nonce)) if is_valid_nonce(nonce) => Ok(Some(nonce)),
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

/// A signing program that is ready to run.
struct CertificateSigner {
    /// The signer's key id, key fingerprint or committer identity, for the `pusher` line.
    name: Vec<u8>,
    command: Command,
    /// Holds a public SSH key that the configuration gives literally. The file must exist until the
    /// command has run.
    _key_file: Option<tempfile::NamedTempFile>,
}

impl CertificateSigner {
    /// Sets up the program and the key that `gpg.format` and `user.signingKey` name.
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

        let name = match key {
            Some(key) => key.to_vec(),
            None => repository.committer(),
        };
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
        let default_key_command = repository.config().string("gpg.ssh.defaultkeycommand")?;
        let key = match (key, default_key_command) {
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

        let key_file = match literal_ssh_key(&key) {
            Some(literal) => Some(write_key_file(literal).map_err(|error| failure(&error))?),
            None => None,
        };
        let path = match &key_file {
            Some(file) => file.path().to_owned(),
            None => environment
                .expand_home(&key)
                .unwrap_or_else(|| text::as_path(&key).to_owned()),
        };
        let listing = run(environment.command("ssh-keygen").arg("-lf").arg(&path), b"")?;
        let fingerprint = listing.split_str(" ").nth(1).unwrap_or_default();

        let mut command = environment.command(program);
        command.args(["-Y", "sign", "-n", "git", "-f"]).arg(path);
        if key_file.is_some() {
            // The file has only the public key, so the private key must come from ssh-agent.
            command.arg("-U");
        }
        Ok(Self {
            name: fingerprint.to_vec(),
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

/// The public key itself, if the setting `key` is a key and not the path of one.
fn literal_ssh_key(key: &[u8]) -> Option<&[u8]> {
    if key.starts_with(b"ssh-") {
        return Some(key);
    }
    key.strip_prefix(b"key::")
}

fn write_key_file(key: &[u8]) -> std::io::Result<tempfile::NamedTempFile> {
    let mut file = tempfile::NamedTempFile::new()?;
    file.write_all(key)?;
    Ok(file)
}

fn failure(reason: &dyn std::fmt::Display) -> Error {
    Error::Setup(format!("failed to sign the push certificate: {reason}"))
}

/// Runs `command` on `input` and returns its output. If it fails, its standard error is the reason.
fn run(command: &mut Command, input: &[u8]) -> Result<Vec<u8>> {
    let name = Escaped(command.get_program().as_bytes()).to_string();
    let output = signing::run(command.stderr(Stdio::piped()), input);
    match output.map_err(|error| failure(&format_args!("cannot run {name}: {error}")))? {
        output if output.status.success() => Ok(output.stdout),
        output => Err(failure(&output.stderr.trim_ascii_end().as_bstr())),
    }
}
