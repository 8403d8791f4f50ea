//! Running stock git, untouched by the user's settings.

use std::ffi::OsStr;
use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};

/// A git program and the directory to run it in.
#[derive(Clone)]
pub(crate) struct Git {
    pub(crate) program: PathBuf,
    pub(crate) directory: PathBuf,
}

/// Keeps the user's config files and `GIT_*` variables from `command`.
pub(crate) fn isolate(command: &mut Command) -> &mut Command {
    for (name, _) in
        std::env::vars_os().filter(|(name, _)| name.as_encoded_bytes().starts_with(b"GIT_"))
    {
        command.env_remove(name);
    }
    command
        .env("GIT_CONFIG_NOSYSTEM", "1")
        .env("GIT_CONFIG_GLOBAL", "/dev/null")
}

impl Git {
    pub(crate) fn at(&self, directory: impl AsRef<Path>) -> Self {
        Self {
            program: self.program.clone(),
            directory: self.directory.join(directory),
        }
    }

    pub(crate) fn run<S: AsRef<OsStr>>(
        &self,
        arguments: impl IntoIterator<Item = S>,
    ) -> Result<String> {
        self.feed(arguments, b"")
    }

    /// Returns what it prints, without the last line end.
    pub(crate) fn feed<S: AsRef<OsStr>>(
        &self,
        arguments: impl IntoIterator<Item = S>,
        input: &[u8],
    ) -> Result<String> {
        Ok(String::from_utf8_lossy(&self.bytes(arguments, input)?)
            .trim_end()
            .to_owned())
    }

    pub(crate) fn version(&self) -> Result<String> {
        Ok(self.run(["--version"])?.replace("git version ", ""))
    }

    pub(crate) fn object_format(&self) -> Result<String> {
        self.run(["rev-parse", "--show-object-format"])
    }

    /// An empty bare repository in `directory`, with this one's hash.
    pub(crate) fn empty_like(&self, directory: &Path) -> Result<Self> {
        std::fs::create_dir_all(directory)?;
        let empty = self.at(directory);
        let format = format!("--object-format={}", self.object_format()?);
        empty.run(["init", "--bare", &format])?;
        Ok(empty)
    }

    /// As [`empty_like`](Self::empty_like), but with this bare repository as its alternate.
    pub(crate) fn borrower(&self, directory: &Path) -> Result<Self> {
        let borrower = self.empty_like(directory)?;
        std::fs::write(
            directory.join("objects/info/alternates"),
            self.directory
                .join("objects")
                .as_os_str()
                .as_encoded_bytes(),
        )?;
        Ok(borrower)
    }

    pub(crate) fn bytes<S: AsRef<OsStr>>(
        &self,
        arguments: impl IntoIterator<Item = S>,
        input: &[u8],
    ) -> Result<Vec<u8>> {
        let mut command = Command::new(&self.program);
        isolate(&mut command)
            .args(arguments)
            .current_dir(&self.directory)
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(Stdio::piped());
        let mut child = command
            .spawn()
            .with_context(|| format!("cannot run {}: install git", self.program.display()))?;
        let mut stdin = child.stdin.take().context("no pipe to git")?;
        let output = std::thread::scope(|scope| {
            scope.spawn(move || stdin.write_all(input));
            child.wait_with_output()
        })?;
        let words: Vec<_> = command.get_args().map(OsStr::to_string_lossy).collect();
        ensure!(
            output.status.success(),
            "`git {}` failed:\n{}",
            words.join(" "),
            String::from_utf8_lossy(&output.stderr)
        );
        Ok(output.stdout)
    }
}
