//! `cargo xtask growth` and `cargo xtask limits`: what the programs cost on inputs that are made to be hard.

pub(crate) mod growth;
pub(crate) mod limits;

use std::ffi::OsString;
use std::fs;
use std::path::{Path, PathBuf};

use anyhow::Result;

use super::measure::{Figures, TimedProgram};
use super::pushes;
use crate::git::Git;

const RUNS: usize = 3;

enum Request {
    /// In protocol version 2.
    Fetch(Vec<u8>),
    FetchV0(Vec<u8>),
    Push(Vec<u8>),
    Archive(Vec<u8>),
    /// A line that a server repeats to fetch-pack without end.
    Listing(Vec<u8>),
}

/// The built programs, and a scratch directory to run them in.
struct Rig {
    programs: PathBuf,
    scratch: tempfile::TempDir,
    /// Shell commands that set the limits of each run.
    ulimits: &'static str,
}

impl Rig {
    fn new(ulimits: &'static str) -> Result<Self> {
        Ok(Self {
            programs: crate::build(crate::Profile::Release)?,
            scratch: tempfile::tempdir()?,
            ulimits,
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
        git.run(["config", "receive.autogc", "false"])?;
        Ok(git)
    }

    /// Returns the median figures and the last bytes of the answer. Each run has a fresh copy of `repository`.
    fn measure(&self, repository: &Path, request: &Request) -> Result<(Figures, String)> {
        const SERVE: &str = r#""$0" "$@""#;
        const LISTEN: &str = r#"GIT_DIR=$1 "$0" --all --upload-pack="yes '$(cat)' #" . 2>&1"#;
        let (program, version, bytes) = match request {
            Request::Fetch(bytes) => ("git-upload-pack", 2, bytes),
            Request::FetchV0(bytes) => ("git-upload-pack", 0, bytes),
            Request::Push(bytes) => ("git-receive-pack", 0, bytes),
            Request::Archive(bytes) => ("git-upload-archive", 0, bytes),
            Request::Listing(line) => ("git-fetch-pack", 0, line),
        };
        let call = if matches!(request, Request::Listing(_)) {
            LISTEN
        } else {
            SERVE
        };
        // Exit code 128 is a refusal, which is expected. A higher one means death by a signal.
        let script = format!(
            "{} && GIT_PROTOCOL=version={version} {call}; [ $? -le 128 ]",
            self.ulimits
        );
        let words = [
            "/bin/sh".into(),
            "-c".into(),
            OsString::from(script),
            self.programs.join(program).into(),
        ];
        let server = TimedProgram::new("packwire".into(), words.into());
        let copy = self.scratch.path().join("copy");
        let file = self.scratch.path().join("request");
        fs::write(&file, bytes)?;
        pushes::reset(repository, &copy)?;
        let answer = server.answer(&copy, &file)?;
        let mut samples = Vec::new();
        for _ in 0..RUNS {
            pushes::reset(repository, &copy)?;
            samples.push(server.measure(&copy, &file)?);
        }
        Ok((
            Figures::median(&samples),
            String::from_utf8_lossy(&answer[answer.len().saturating_sub(400)..]).into_owned(),
        ))
    }
}
