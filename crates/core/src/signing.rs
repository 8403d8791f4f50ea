//! The programs that make and verify signatures.

use std::io::{self, Write};
use std::path::PathBuf;
use std::process::{Command, Output, Stdio};
use std::thread;

use crate::error::Result;
use crate::repository::Repository;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Format {
    OpenPgp,
    X509,
    Ssh,
}

impl Format {
    pub fn usual_program(self) -> &'static str {
        match self {
            Self::OpenPgp => "gpg",
            Self::X509 => "gpgsm",
            Self::Ssh => "ssh-keygen",
        }
    }

    /// The one that the settings name, or else the usual one.
    pub fn program(self, repository: &Repository) -> Result<PathBuf> {
        let keys: &[&str] = match self {
            Self::OpenPgp => &["gpg.program", "gpg.openpgp.program"],
            Self::X509 => &["gpg.x509.program"],
            Self::Ssh => &["gpg.ssh.program"],
        };
        let chosen = repository
            .config()
            .entries()
            .rfind(|entry| keys.iter().any(|key| key.as_bytes() == entry.key()));
        let written = chosen.map(|entry| entry.string()).transpose()?;
        Ok(written
            .and_then(|path| repository.environment().expand_home(path))
            .unwrap_or_else(|| self.usual_program().into()))
    }
}

/// Runs `command` on `input`. Another thread feeds it, as it may print before it has read all.
pub fn run(command: &mut Command, input: &[u8]) -> io::Result<Output> {
    let mut child = command
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .spawn()?;
    let pipe = child.stdin.take();
    thread::scope(|scope| {
        thread::Builder::new()
            .spawn_scoped(scope, move || pipe.map(|mut pipe| pipe.write_all(input)))?;
        child.wait_with_output()
    })
}
