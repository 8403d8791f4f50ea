//! The operator's commands in `~/git-shell-commands`, one at a time or at a prompt.

use std::ffi::OsStr;
use std::io::{self, BufRead, Read, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::process::ExitStatusExt;
use std::path::Path;
use std::process::{Command, ExitStatus};

use packwire_core::text::{self, Quoted};
use packwire_core::{Error, Result};

use crate::Shell;

const DIRECTORY: &str = "git-shell-commands";
const MAX_LINE: u64 = 4 << 20;

pub(crate) fn exit_code(status: ExitStatus) -> u8 {
    status
        .code()
        .or(status.signal().map(|signal| 128 + signal))
        .unwrap_or(1) as u8
}

fn say(text: impl std::fmt::Display) {
    let _ = write!(io::stderr(), "{text}");
}

impl Shell {
    fn home(&self) -> Result<&Path> {
        self.environment.path("HOME").ok_or_else(|| {
            Error::Setup("could not determine user's home directory; HOME is unset".into())
        })
    }

    /// `None` if there is no such command. We cannot know whether one reads or writes, so a
    /// user who is held to one of those gets none.
    pub(crate) fn run_custom(&self, words: &[Vec<u8>]) -> Result<Option<u8>> {
        match words.split_first() {
            Some((name, arguments)) if self.holds.is_empty() => self.start(name, arguments),
            _ => Ok(None),
        }
    }

    fn start(&self, name: &[u8], arguments: &[Vec<u8>]) -> Result<Option<u8>> {
        let home = self.home()?;
        let environment = self.environment_with_user();
        let program = home.join(DIRECTORY).join(text::as_path(name));
        if name.iter().any(|byte| b"./".contains(byte)) || !program.is_file() {
            return Ok(None);
        }
        let run = |command: &mut Command| {
            command
                .args(arguments.iter().map(|word| OsStr::from_bytes(word)))
                .current_dir(home)
                .status()
        };
        // A script without `#!` is the shell's, as it is for git.
        let status = run(&mut environment.command(&program)).or_else(|error| {
            if error.raw_os_error() == Some(nix::libc::ENOEXEC) {
                run(environment.command("/bin/sh").arg(&program))
            } else {
                Err(error)
            }
        });
        status
            .map(|status| Some(exit_code(status)))
            .map_err(|error| Error::Setup(format!("cannot run {}: {error}", Quoted(name))))
    }

    /// Runs the commands that `input` names until it ends, and returns the exit code.
    pub fn converse(&self, input: &mut dyn BufRead) -> Result<u8> {
        if let Some(code) = self.start(b"no-interactive-login", &[])? {
            return Ok(code);
        }
        if !self.holds.is_empty() || self.home()?.join(DIRECTORY).read_dir().is_err() {
            let hint =
                format!("hint: ~/{DIRECTORY} should exist and have read and execute access.");
            self.log_refusal("the interactive shell is not enabled");
            return Err(Error::Setup(format!(
                "Interactive git shell is not enabled.\n{hint}"
            )));
        }
        self.start(b"help", &[])?;
        loop {
            say("git> ");
            let mut line = Vec::new();
            input
                .take(MAX_LINE)
                .read_until(b'\n', &mut line)
                .map_err(Error::Connection)?;
            match line.len() as u64 {
                0 => break say("\n"),
                MAX_LINE => {
                    return Err(Error::Request(
                        "invalid command format: input too long".into(),
                    ));
                }
                _ => {}
            }
            match shlex::bytes::split(line.trim_ascii_end()).as_deref() {
                None => say(format_args!(
                    "invalid command format {}\n",
                    Quoted(line.trim_ascii_end())
                )),
                Some([]) => {}
                Some([word, ..]) if matches!(&word[..], b"quit" | b"logout" | b"exit" | b"bye") => {
                    break;
                }
                Some(words @ [name, ..]) => match self.run_custom(words) {
                    Ok(Some(_)) => {}
                    Ok(None) => say(format_args!("unrecognized command {}\n", Quoted(name))),
                    Err(error) => say(format_args!("error: {error}\n")),
                },
            }
        }
        Ok(0)
    }
}
