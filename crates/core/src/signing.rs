//! Finding and running the programs that make and verify the signatures of push certificates.

use std::io::{self, Write};
use std::path::PathBuf;
use std::process::{Command, Output, Stdio};
use std::thread;

use crate::error::Result;
use crate::repository::Repository;

/// A signature format, as in `gpg.format`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Format {
    /// OpenPGP, by default through `gpg`.
    OpenPgp,
    /// X.509, by default through `gpgsm`.
    X509,
    /// SSH signatures, by default through `ssh-keygen`.
    Ssh,
}

impl Format {
    /// The program for this format if no setting names another.
    pub fn usual_program(self) -> &'static str {
        match self {
            Self::OpenPgp => "gpg",
            Self::X509 => "gpgsm",
            Self::Ssh => "ssh-keygen",
        }
    }

    /// The program that `gpg.FORMAT.program` names, or else the usual one. For OpenPGP,
    /// `gpg.program` counts too, and the later of the two settings wins.
    pub fn program(self, repository: &Repository) -> Result<PathBuf> {
        let keys: &[&str] = match self {
            Self::OpenPgp => &["gpg.program", "gpg.openpgp.program"],
            Self::X509 => &["gpg.x509.program"],
            Self::Ssh => &["gpg.ssh.program"],
        };
        let last_setting = repository
            .config()
            .entries()
            .rfind(|entry| keys.iter().any(|key| key.as_bytes() == entry.key()));
        if let Some(entry) = last_setting
            && let Some(path) = repository.environment().expand_home(entry.string()?)
        {
            return Ok(path);
        }
        Ok(self.usual_program().into())
    }
}

/// Runs `command` with `input` as its standard input, and collects its output.
///
/// Another thread writes the input, since the program may fill its output pipe before it has read
/// all.
pub fn run(command: &mut Command, input: &[u8]) -> io::Result<Output> {
    let mut child = command
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .spawn()?;
    let pipe = child.stdin.take();
    let write_input = move || {
        if let Some(mut pipe) = pipe {
            // If the program stops reading, its exit status and output say why.
            let _ = pipe.write_all(input);
        }
    };
    thread::scope(|scope| {
        thread::Builder::new().spawn_scoped(scope, write_input)?;
        child.wait_with_output()
    })
}
