//! `cargo xtask growth` and `cargo xtask limits`: what the programs cost on inputs that are made to be hard.

pub(crate) mod growth;
pub(crate) mod limits;

use std::ffi::OsString;
use std::fs;
use std::path::{Path, PathBuf};

use anyhow::Result;

use super::measure::{Figures, Server};
use super::pushes;
use crate::git::Git;

const RUNS: usize = 3;

enum Request {
    /// In protocol version 2.
    Fetch(Vec<u8>),
    OldFetch(Vec<u8>),
    Push(Vec<u8>),
    Archive(Vec<u8>),
    /// A line that a server repeats to fetch-pack without end.
    Listing(Vec<u8>),
}

struct Rig {
    programs: PathBuf,
    scratch: tempfile::TempDir,
    /// Shell commands that set the limits of each run.
    caps: &'static str,
}

impl Rig {
    fn new(caps: &'static str) -> Result<Self> {
        Ok(Self {
            programs: crate::build()?,
            scratch: tempfile::tempdir()?,
            caps,
        })
    }

    /// An empty repository, in place of any earlier one of that name.
    fn repository(&self, name: &str, ref_format: &str) -> Result<Git> {
        let git = Git {
            program: "git".into(),
            directory: self.scratch.path().join(name),
        };
        let _ = fs::remove_dir_all(&git.directory);
        fs::create_dir(&git.directory)?;
        git.run([
            "init",
            "--bare",
            "--template=",
            "-b",
            "main",
            "--ref-format",
            ref_format,
        ])?;
        git.run(["config", "receive.autogc", "false"]).map(|_| git)
    }

    /// Returns the end of the answer too. Each run has a fresh copy of `repository`.
    fn measure(&self, repository: &Path, request: &Request) -> Result<(Figures, String)> {
        const SERVE: &str = r#""$0" "$@""#;
        const LISTEN: &str = r#"GIT_DIR=$1 "$0" --all --upload-pack="yes '$(cat)' #" . 2>&1"#;
        let (program, version, bytes) = match request {
            Request::Fetch(bytes) => ("git-upload-pack", 2, bytes),
            Request::OldFetch(bytes) => ("git-upload-pack", 0, bytes),
            Request::Push(bytes) => ("git-receive-pack", 0, bytes),
            Request::Archive(bytes) => ("git-upload-archive", 0, bytes),
            Request::Listing(line) => ("git-fetch-pack", 0, line),
        };
        let call = if matches!(request, Request::Listing(_)) {
            LISTEN
        } else {
            SERVE
        };
        // A refusal is an answer like any other. Death by a signal is not.
        let script = format!(
            "{} && GIT_PROTOCOL=version={version} {call}; [ $? -le 128 ]",
            self.caps
        );
        let words = [
            "/bin/sh".into(),
            "-c".into(),
            OsString::from(script),
            self.programs.join(program).into(),
        ];
        let server = Server::new("packwire".into(), words.into());
        let copy = self.scratch.path().join("copy");
        let file = self.scratch.path().join("request");
        fs::write(&file, bytes)?;
        pushes::reset(repository, &copy)?;
        let answer = server.answer(&copy, &file)?;
        let run = |_| pushes::reset(repository, &copy).and_then(|()| server.measure(&copy, &file));
        let samples = (0..RUNS).map(run).collect::<Result<Vec<_>>>()?;
        Ok((
            Figures::median(&samples),
            String::from_utf8_lossy(&answer[answer.len().saturating_sub(400)..]).into_owned(),
        ))
    }
}
