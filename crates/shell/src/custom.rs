//! The operator's commands in `~/git-shell-commands`, run singly or from an interactive prompt.
//!
//! Neither the roots nor the access policy can bind these programs. A command's name must never
//! lead out of that directory.

use std::ffi::OsStr;
use std::io::{self, BufRead, Read, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::process::ExitStatusExt;
use std::path::Path;
use std::process::{Command, ExitStatus};

use packwire_core::control::USER_VARIABLE;
use packwire_core::text::{self, Quoted};
use packwire_core::{Environment, Error, Result};

use crate::Shell;

const COMMAND_DIRECTORY: &str = "git-shell-commands";
/// A line of this length at the prompt ends the session.
const MAX_LINE: u64 = 4 << 20;

/// The exit code that a shell would report: for a program that a signal ended, 128 plus the signal.
pub(crate) fn exit_code(status: ExitStatus) -> u8 {
    if let Some(code) = status.code() {
        code as u8
    } else if let Some(signal) = status.signal() {
        (128 + signal) as u8
    } else {
        1
    }
}

fn print_to_stderr(text: impl std::fmt::Display) {
    let _ = write!(io::stderr(), "{text}");
}

impl Shell {
    fn home(&self) -> Result<&Path> {
        self.environment.path("HOME").ok_or_else(|| {
            Error::Setup("could not determine user's home directory; HOME is unset".into())
        })
    }

    /// There is no telling whether one of the operator's commands reads or writes, so a user who
    /// may only fetch or only push gets none of them.
    fn may_run_custom(&self) -> bool {
        self.restrictions.is_empty()
    }

    /// Returns the exit code, or `None` if there is no such command or the user may not run it.
    pub(crate) fn run_custom(&self, words: &[Vec<u8>]) -> Result<Option<u8>> {
        if !self.may_run_custom() {
            return Ok(None);
        }
        let Some((name, arguments)) = words.split_first() else {
            return Ok(None);
        };
        self.run_program(name, arguments)
    }

    /// Runs `~/git-shell-commands/NAME` and returns its exit code, or `None` if there is no such
    /// file.
    fn run_program(&self, name: &[u8], arguments: &[Vec<u8>]) -> Result<Option<u8>> {
        let home = self.home()?;
        if name.contains(&b'.') || name.contains(&b'/') {
            return Ok(None);
        }
        let program = home.join(COMMAND_DIRECTORY).join(text::as_path(name));
        if !program.is_file() {
            return Ok(None);
        }

        let environment = self.environment_with_user();
        let run = |command: &mut Command| {
            command
                .args(arguments.iter().map(|word| OsStr::from_bytes(word)))
                .current_dir(home)
                .status()
        };
        let mut status = run(&mut environment.command(&program));
        // As in git, a script without a `#!` line is run by /bin/sh.
        if let Err(error) = &status
            && error.raw_os_error() == Some(nix::libc::ENOEXEC)
        {
            status = run(environment.command("/bin/sh").arg(&program));
        }

        match status {
            Ok(status) => Ok(Some(exit_code(status))),
            Err(error) => Err(Error::Setup(format!(
                "cannot run {}: {error}",
                Quoted(name)
            ))),
        }
    }

    /// The environment for the operator's commands, in which `PACKWIRE_USER` is this user or unset.
    fn environment_with_user(&self) -> Environment {
        let mut environment = self.environment.clone();
        environment.remove(USER_VARIABLE);
        if let Some(name) = self.user.name() {
            environment.set(USER_VARIABLE, OsStr::from_bytes(&name));
        }
        environment
    }

    /// Runs the interactive shell: prompts for the operator's commands and runs them, until `input`
    /// ends or says `exit`. Returns the exit code.
    ///
    /// If the command `no-interactive-login` exists, only that is run.
    pub fn run_interactive(&self, input: &mut dyn BufRead) -> Result<u8> {
        if let Some(code) = self.run_program(b"no-interactive-login", &[])? {
            return Ok(code);
        }
        if !self.may_run_custom() || self.home()?.join(COMMAND_DIRECTORY).read_dir().is_err() {
            let hint = format!(
                "hint: ~/{COMMAND_DIRECTORY} should exist and have read and execute access."
            );
            self.log_refusal("the interactive shell is not enabled");
            return Err(Error::Setup(format!(
                "Interactive git shell is not enabled.\n{hint}"
            )));
        }

        self.run_program(b"help", &[])?;
        while let Some(line) = prompt(input)? {
            let line = line.trim_ascii_end();
            let Some(words) = shlex::bytes::split(line) else {
                print_to_stderr(format_args!("invalid command format {}\n", Quoted(line)));
                continue;
            };
            let Some(name) = words.first() else {
                continue;
            };
            if matches!(&name[..], b"quit" | b"logout" | b"exit" | b"bye") {
                break;
            }

            match self.run_custom(&words) {
                Ok(Some(_)) => {}
                Ok(None) => {
                    print_to_stderr(format_args!("unrecognized command {}\n", Quoted(name)))
                }
                Err(error) => print_to_stderr(format_args!("error: {error}\n")),
            }
        }
        Ok(0)
    }

    /// The former name of [`run_interactive`](Self::run_interactive).
    #[deprecated(note = "renamed to `run_interactive`")]
    pub fn converse(&self, input: &mut dyn BufRead) -> Result<u8> {
        self.run_interactive(input)
    }
}

/// Shows the prompt and reads one line. Returns `None` at the end of the input.
fn prompt(input: &mut dyn BufRead) -> Result<Option<Vec<u8>>> {
    print_to_stderr("git> ");
    let mut line = Vec::new();
    input
        .take(MAX_LINE)
        .read_until(b'\n', &mut line)
        .map_err(Error::Connection)?;

    if line.is_empty() {
        print_to_stderr("\n");
        return Ok(None);
    }
    if line.len() as u64 == MAX_LINE {
        return Err(Error::Request(
            "invalid command format: input too long".into(),
        ));
    }
    Ok(Some(line))
}
