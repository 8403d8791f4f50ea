//! Verifying a signature with gpg, gpgsm or ssh-keygen.

use std::ffi::{OsStr, OsString};
use std::io::Write;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::process::{Output, Stdio};

use bstr::ByteSlice;
use packwire_core::signing::{self, Format};
use packwire_core::{Error, Repository, Result};

const MARKERS: [(&str, Format); 4] = [
    ("-----BEGIN PGP SIGNATURE-----", Format::OpenPgp),
    ("-----BEGIN PGP MESSAGE-----", Format::OpenPgp),
    ("-----BEGIN SIGNED MESSAGE-----", Format::X509),
    ("-----BEGIN SSH SIGNATURE-----", Format::Ssh),
];

pub(super) struct Verdict {
    /// The letter that `git log --format=%G?` would show.
    pub(super) status: u8,
    pub(super) signer: Vec<u8>,
    pub(super) key: Vec<u8>,
}

impl Default for Verdict {
    fn default() -> Self {
        Self::bare(b'N')
    }
}

impl Verdict {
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

pub(super) fn verify(repository: &Repository, payload: &[u8], signature: &[u8]) -> Result<Verdict> {
    let Some(format) = format_of(signature) else {
        return Ok(Verdict::default());
    };
    let program = format.program(repository)?;
    let default = format.usual_program();
    let failed = |error| {
        Error::Setup(format!(
            "cannot verify the signature with {default}: {error}"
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
            let path = |key: &str| {
                Ok::<_, Error>(
                    repository
                        .config()
                        .string(key)?
                        .and_then(|path| repository.environment().expand_home(path)),
                )
            };
            let needed = || {
                Error::Setup(
                    "gpg.ssh.allowedSignersFile needs to be configured and exist for ssh signature verification".into(),
                )
            };
            verifier
                .ssh(
                    &path("gpg.ssh.allowedsignersfile")?.ok_or_else(needed)?,
                    path("gpg.ssh.revocationfile")?,
                )
                .map_err(failed)
        }
    }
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

    fn gpg(&self, options: &[&str]) -> std::io::Result<Verdict> {
        const STATUSES: [(&str, u8); 6] = [
            ("GOODSIG", b'G'),
            ("BADSIG", b'B'),
            ("ERRSIG", b'E'),
            ("EXPSIG", b'X'),
            ("EXPKEYSIG", b'Y'),
            ("REVKEYSIG", b'R'),
        ];
        let output = self.run(
            &[options, &["--status-fd=1", "--verify"]].concat(),
            &[self.signature.as_os_str(), OsStr::new("-")],
        )?;
        let mut verdicts = output.stdout.lines().filter_map(|line| {
            let mut fields = line.strip_prefix(b"[GNUPG:] ")?.splitn_str(3, " ");
            let word = fields.next()?;
            let &(_, status) = STATUSES.iter().find(|(name, _)| name.as_bytes() == word)?;
            let key = fields.next()?.to_vec();
            Some(Verdict {
                status,
                key,
                signer: fields
                    .next()
                    .filter(|_| status != b'E')
                    .unwrap_or_default()
                    .to_vec(),
            })
        });
        // With several signatures, a good one could hide a bad one.
        Ok(match (verdicts.next(), verdicts.next()) {
            (only, None) => only.unwrap_or_default(),
            _ => Verdict::bare(b'E'),
        })
    }

    fn ssh(&self, allowed: &Path, revoked: Option<PathBuf>) -> std::io::Result<Verdict> {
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
        let good = |output: Output, status, signer: &[u8]| {
            let key = output
                .stdout
                .lines()
                .next()?
                .strip_prefix(b"Good \"git\" signature ")?
                .rsplit_once_str(" key ")?
                .1;
            output.status.success().then(|| Verdict {
                status,
                signer: signer.to_vec(),
                key: key.to_vec(),
            })
        };
        let principals = run("find-principals", std::slice::from_ref(&allowed))?;
        if !principals.status.success() {
            return Ok(good(run("check-novalidate", &[namespace])?, b'U', b"")
                .unwrap_or(Verdict::bare(b'B')));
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
            if let Some(verdict) = good(run("verify", &flags)?, b'G', principal) {
                return Ok(verdict);
            }
        }
        Ok(Verdict::bare(b'B'))
    }
}
