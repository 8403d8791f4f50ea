//! Verifying a signature with gpg, gpgsm or ssh-keygen.

use std::ffi::{OsStr, OsString};
use std::io::Write;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::process::{Output, Stdio};

use bstr::ByteSlice;
use packwire_core::signing::{self, Format};
use packwire_core::{Error, Repository, Result};

/// The first line of a signature in each format.
const MARKERS: [(&str, Format); 4] = [
    ("-----BEGIN PGP SIGNATURE-----", Format::OpenPgp),
    ("-----BEGIN PGP MESSAGE-----", Format::OpenPgp),
    ("-----BEGIN SIGNED MESSAGE-----", Format::X509),
    ("-----BEGIN SSH SIGNATURE-----", Format::Ssh),
];

/// The result of verifying a signature.
pub(super) struct SignatureCheck {
    /// One of the letters of `git log --format=%G?`: `G` for a good signature, `B` for a bad one,
    /// `U` for a good one by an unknown SSH key, `E` if it cannot be checked, `N` for none, and so
    /// on. How far gpg trusts the key does not count: any key in its keyring can give `G`.
    pub(super) status: u8,
    pub(super) signer: Vec<u8>,
    pub(super) key: Vec<u8>,
}

impl Default for SignatureCheck {
    fn default() -> Self {
        Self::bare(b'N')
    }
}

impl SignatureCheck {
    /// A result without a signer or a key.
    fn bare(status: u8) -> Self {
        Self {
            status,
            signer: Vec::new(),
            key: Vec::new(),
        }
    }
}

fn format_of(text: &[u8]) -> Option<Format> {
    MARKERS
        .iter()
        .find(|(marker, _)| text.starts_with_str(marker))
        .map(|&(_, format)| format)
}

/// Where the last signature in `text` starts.
pub(super) fn start(text: &[u8]) -> Option<usize> {
    std::iter::once(0)
        .chain(text.find_iter("\n").map(|end| end + 1))
        .filter(|&start| format_of(&text[start..]).is_some())
        .last()
}

/// Checks `signature` over `payload`. An error means that the check could not be run.
pub(super) fn verify(
    repository: &Repository,
    payload: &[u8],
    signature: &[u8],
) -> Result<SignatureCheck> {
    let Some(format) = format_of(signature) else {
        return Ok(SignatureCheck::default());
    };
    let program = format.program(repository)?;
    let usual_program = format.usual_program();
    let failed = |error| {
        Error::Setup(format!(
            "cannot verify the signature with {usual_program}: {error}"
        ))
    };

    let mut file = tempfile::NamedTempFile::new().map_err(failed)?;
    file.write_all(signature).map_err(failed)?;
    let verifier = Verifier {
        repository,
        program,
        payload,
        signature: file.path(),
    };

    match format {
        Format::OpenPgp => verifier.gpg(&["--keyid-format=long"]).map_err(failed),
        Format::X509 => verifier.gpg(&[]).map_err(failed),
        Format::Ssh => {
            let Some(allowed_signers) = configured_path(repository, "gpg.ssh.allowedsignersfile")?
            else {
                return Err(Error::Setup(
                    "gpg.ssh.allowedSignersFile needs to be configured and exist for ssh signature verification".into(),
                ));
            };
            let revoked = configured_path(repository, "gpg.ssh.revocationfile")?;
            verifier.ssh(&allowed_signers, revoked).map_err(failed)
        }
    }
}

fn configured_path(repository: &Repository, key: &str) -> Result<Option<PathBuf>> {
    let path = repository.config().string(key)?;
    Ok(path.and_then(|path| repository.environment().expand_home(path)))
}

/// Parses one line of gpg's `--status-fd` output, if it gives the result for a signature.
fn parse_gpg_status(line: &[u8]) -> Option<SignatureCheck> {
    const STATUSES: [(&str, u8); 6] = [
        ("GOODSIG", b'G'),
        ("BADSIG", b'B'),
        ("ERRSIG", b'E'),
        ("EXPSIG", b'X'),
        ("EXPKEYSIG", b'Y'),
        ("REVKEYSIG", b'R'),
    ];

    let mut fields = line.strip_prefix(b"[GNUPG:] ")?.splitn_str(3, " ");
    let word = fields.next()?;
    let &(_, status) = STATUSES.iter().find(|(name, _)| name.as_bytes() == word)?;
    let key = fields.next()?.to_vec();
    // After its key, ERRSIG has algorithms and a date, and no user id.
    let signer = match fields.next() {
        Some(user_id) if status != b'E' => user_id.to_vec(),
        _ => Vec::new(),
    };
    Some(SignatureCheck {
        status,
        signer,
        key,
    })
}

/// The result with `status` and `signer`, if `output` is that of an ssh-keygen that has found the
/// signature good.
fn good_ssh_signature(output: &Output, status: u8, signer: &[u8]) -> Option<SignatureCheck> {
    if !output.status.success() {
        return None;
    }
    let first_line = output.stdout.lines().next()?;
    let details = first_line.strip_prefix(b"Good \"git\" signature ")?;
    let (_, key) = details.rsplit_once_str(" key ")?;
    Some(SignatureCheck {
        status,
        signer: signer.to_vec(),
        key: key.to_vec(),
    })
}

struct Verifier<'a> {
    repository: &'a Repository,
    program: PathBuf,
    payload: &'a [u8],
    signature: &'a Path,
}

impl Verifier<'_> {
    fn run(&self, words: &[&str], more: &[&OsStr]) -> std::io::Result<Output> {
        let mut command = self.repository.environment().command(&self.program);
        command
            .args(words)
            .args(more)
            .current_dir(self.repository.git_dir());
        signing::run(command.stderr(Stdio::null()), self.payload)
    }

    fn gpg(&self, options: &[&str]) -> std::io::Result<SignatureCheck> {
        let output = self.run(
            &[options, &["--status-fd=1", "--verify"]].concat(),
            &[self.signature.as_os_str(), OsStr::new("-")],
        )?;
        let mut checks = output.stdout.lines().filter_map(parse_gpg_status);
        // More than one signature is an error, since a good one could hide a bad one.
        Ok(match (checks.next(), checks.next()) {
            (only, None) => only.unwrap_or_default(),
            _ => SignatureCheck::bare(b'E'),
        })
    }

    fn ssh(&self, allowed: &Path, revoked: Option<PathBuf>) -> std::io::Result<SignatureCheck> {
        let flag = |name: &str, value: &OsStr| [OsString::from(name), value.to_owned()];
        let run = |action: &str, flags: &[[OsString; 2]]| {
            let signature = flag("-s", self.signature.as_os_str());
            self.run(
                &["-Y", action],
                &flags
                    .iter()
                    .chain([&signature])
                    .flatten()
                    .map(OsString::as_os_str)
                    .collect::<Vec<_>>(),
            )
        };
        let allowed = flag("-f", allowed.as_os_str());
        let namespace = flag("-n", OsStr::new("git"));
        let revoked = revoked
            .filter(|path| self.repository.git_dir().join(path).exists())
            .map(|path| flag("-r", path.as_os_str()));

        let principals = run("find-principals", std::slice::from_ref(&allowed))?;
        if !principals.status.success() {
            // The key is not an allowed signer's, but the signature itself may still be good.
            let output = run("check-novalidate", &[namespace])?;
            return Ok(good_ssh_signature(&output, b'U', b"").unwrap_or(SignatureCheck::bare(b'B')));
        }

        for principal in principals.stdout.lines().filter(|line| !line.is_empty()) {
            let flags: Vec<_> = [
                allowed.clone(),
                namespace.clone(),
                flag("-I", OsStr::from_bytes(principal)),
            ]
            .into_iter()
            .chain(revoked.clone())
            .collect();
            if let Some(check) = good_ssh_signature(&run("verify", &flags)?, b'G', principal) {
                return Ok(check);
            }
        }
        Ok(SignatureCheck::bare(b'B'))
    }
}
