//! Finding and running hooks, both from the hooks directory and from `hook.*` settings.
//!
//! A hook runs in the git directory. What it prints never goes straight to our own standard output,
//! which carries the protocol: it is passed to a [`Relay`]. A hook that cannot be run counts as one
//! that has failed.

mod configured;
mod descendants;
mod worker;

use std::cell::OnceCell;
use std::ffi::OsStr;
use std::io::{self, PipeReader, Read, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::thread;

use nix::errno::Errno;
use nix::unistd::{AccessFlags, access};

pub use worker::{Worker, WorkerPipe};

use crate::environment::Environment;
use crate::error::{Error, Result};
use crate::repository::Repository;
use crate::text::{self, Quoted};

/// The search path for a hook whose environment has no `PATH`.
const DEFAULT_PATH: &[u8] = b"/usr/local/bin:/usr/bin:/bin";

/// Receives what hooks print, piece by piece as it comes.
pub type Relay<'a> = &'a (dyn Fn(&[u8]) + Sync);

/// Finds and runs the hooks of one repository.
pub struct Hooks<'r> {
    repository: &'r Repository,
    relay: Relay<'r>,
    /// git's exec path, once it has been looked for.
    exec_path: OnceCell<Option<Vec<u8>>>,
}

/// One hook that [`Hooks`] has found: an executable file or a configured command.
pub struct Hook(HookCommand);

enum HookCommand {
    /// The path of an executable, either absolute or relative to the git directory.
    File(PathBuf),
    /// A `hook.NAME.command`, which the shell runs.
    Shell(Vec<u8>),
}

/// What each hook of an event is given.
pub struct Call<'a> {
    /// The command-line arguments.
    pub arguments: &'a [&'a [u8]],
    /// The standard input. [`Hooks::converse`] does not use this.
    pub input: &'a [u8],
    /// The environment variables.
    pub environment: &'a Environment,
}

impl<'r> Hooks<'r> {
    /// `relay` receives what the hooks print, and our own messages about them.
    pub fn new(repository: &'r Repository, relay: Relay<'r>) -> Self {
        Self {
            repository,
            relay,
            exec_path: OnceCell::new(),
        }
    }

    /// The hooks of `event` in the order to run them: the configured ones, then the file in the
    /// hooks directory.
    pub fn find(&self, event: &str) -> Result<Vec<Hook>> {
        let config = self.repository.config();
        if config.boolean(&format!("hook.{event}.enabled"))? == Some(false) {
            return Ok(Vec::new());
        }
        let mut hooks = Vec::new();
        for command in configured::commands(config, event)? {
            hooks.push(Hook(HookCommand::Shell(command)));
        }
        if let Some(hook) = self.find_in_directory(event)? {
            hooks.push(hook);
        }
        Ok(hooks)
    }

    /// The executable file for `event` in the hooks directory, if there is one.
    pub fn find_in_directory(&self, event: &str) -> Result<Option<Hook>> {
        let path = self.hooks_directory()?.join(event);
        match access(&self.repository.git_dir().join(&path), AccessFlags::X_OK) {
            Ok(()) => Ok(Some(Hook(HookCommand::File(path)))),
            Err(Errno::EACCES) => {
                if self.repository.config().boolean("advice.ignoredhook")? != Some(false) {
                    let hint = format!(
                        "hint: The '{}' hook was ignored because it's not set as executable.\n",
                        path.display()
                    );
                    (self.relay)(hint.as_bytes());
                }
                Ok(None)
            }
            Err(_) => Ok(None),
        }
    }

    /// The former name of [`find_in_directory`](Self::find_in_directory).
    #[deprecated(note = "renamed to `find_in_directory`")]
    pub fn find_in_folder(&self, event: &str) -> Result<Option<Hook>> {
        self.find_in_directory(event)
    }

    /// The hooks directory, either absolute or relative to the git directory.
    fn hooks_directory(&self) -> Result<PathBuf> {
        let Some(written) = self.repository.config().string("core.hookspath")? else {
            return self.repository.default_hooks_directory();
        };
        let Some(directory) = self.repository.environment().expand_home(written) else {
            return Err(Error::Setup(format!(
                "failed to expand user dir in: {}",
                Quoted(written)
            )));
        };
        // With an empty directory, a hook's path would be a bare name that `PATH` is searched for.
        if directory.as_os_str().is_empty() {
            return Ok(PathBuf::from("/"));
        }
        Ok(directory)
    }

    /// Runs all of `hooks` in turn, even after one has failed, and returns whether all succeeded.
    pub fn run(&self, hooks: &[Hook], call: &Call<'_>) -> bool {
        let mut all_succeeded = true;
        for hook in hooks {
            if !self.run_one(hook, call) {
                all_succeeded = false;
            }
        }
        all_succeeded
    }

    fn run_one(&self, hook: &Hook, call: &Call<'_>) -> bool {
        let write_input = |child: &mut Child| {
            if let Some(mut input) = child.stdin.take() {
                // A hook need not read its input, so a broken pipe is no error.
                let _ = input.write_all(call.input);
            }
        };
        match self.converse(hook, call, false, write_input) {
            Some(((), succeeded)) => succeeded,
            None => false,
        }
    }

    /// Starts `hook`, and calls `talk` on its process while another thread relays its messages.
    /// Returns the result of `talk`, and whether the hook then exited with success.
    ///
    /// With `reads_stdout`, the hook's standard output is a pipe for `talk`, and only its standard
    /// error is relayed. If the hook cannot be run, the reason is relayed and `None` is returned.
    pub fn converse<T>(
        &self,
        hook: &Hook,
        call: &Call<'_>,
        reads_stdout: bool,
        talk: impl FnOnce(&mut Child) -> T,
    ) -> Option<(T, bool)> {
        match self.try_converse(hook, call, reads_stdout, talk) {
            Ok(outcome) => Some(outcome),
            Err(error) => {
                let name = match &hook.0 {
                    HookCommand::File(path) => path.as_os_str().as_bytes(),
                    HookCommand::Shell(line) => line,
                };
                (self.relay)(format!("error: cannot run {}: {error}\n", Quoted(name)).as_bytes());
                None
            }
        }
    }

    fn try_converse<T>(
        &self,
        hook: &Hook,
        call: &Call<'_>,
        reads_stdout: bool,
        talk: impl FnOnce(&mut Child) -> T,
    ) -> io::Result<(T, bool)> {
        let start = |through_shell| spawn(self.command(hook, call, through_shell), reads_stdout);
        let (mut child, messages) = match start(false) {
            // As in git, a script without `#!` is run by the shell.
            Err(error) if error.raw_os_error() == Some(nix::libc::ENOEXEC) => start(true)?,
            started => started?,
        };

        let relay = self.relay;
        let talked = thread::scope(|scope| {
            let relaying =
                thread::Builder::new().spawn_scoped(scope, move || relay_all(messages, relay));
            let talked = match relaying {
                Ok(_) => Ok(talk(&mut child)),
                Err(error) => Err(error),
            };
            // The scope waits for the relay, and the hook may not exit until its pipes are closed.
            drop(child.stdin.take());
            drop(child.stdout.take());
            talked
        });
        let status = child.wait()?;
        Ok((talked?, status.success()))
    }

    fn command(&self, hook: &Hook, call: &Call<'_>, through_shell: bool) -> Command {
        let mut command = match &hook.0 {
            HookCommand::Shell(line) => call.environment.shell_command(line),
            HookCommand::File(path) if through_shell => {
                let mut shell = call.environment.command("/bin/sh");
                shell.arg(path);
                shell
            }
            HookCommand::File(path) => call.environment.command(path),
        };
        for argument in call.arguments {
            command.arg(OsStr::from_bytes(argument));
        }
        command.current_dir(self.repository.git_dir());

        // Old hooks source `git-sh-setup` from git's exec path. That goes last on `PATH`, so that
        // a hook that calls `git-send-pack` still gets the one that the operator installed.
        if let Some(exec_path) = self.exec_path() {
            let path = call.environment.get("PATH").unwrap_or(DEFAULT_PATH);
            command.env("GIT_EXEC_PATH", text::as_path(exec_path));
            command.env("PATH", text::as_path(&[path, b":", exec_path].concat()));
        }
        command
    }

    fn exec_path(&self) -> Option<&[u8]> {
        self.exec_path
            .get_or_init(|| find_exec_path(self.repository.environment()))
            .as_deref()
    }
}

/// Starts a hook, and returns it with the pipe that its messages come through.
///
/// `command` is consumed because it holds the writing end of that pipe, which must be closed here
/// for the reader ever to see the end.
fn spawn(mut command: Command, reads_stdout: bool) -> io::Result<(Child, PipeReader)> {
    let (messages, writer) = io::pipe()?;
    command.stdin(Stdio::piped());
    if reads_stdout {
        command.stdout(Stdio::piped());
    } else {
        command.stdout(writer.try_clone()?);
    }
    command.stderr(writer);
    Ok((command.spawn()?, messages))
}

/// `GIT_EXEC_PATH`, or else what `git --exec-path` prints. `None` if git is not installed.
fn find_exec_path(environment: &Environment) -> Option<Vec<u8>> {
    if let Some(path) = environment.get("GIT_EXEC_PATH") {
        return Some(path.to_vec());
    }
    let output = environment
        .command("git")
        .arg("--exec-path")
        .stdin(Stdio::null())
        .output()
        .ok()?;
    if !output.status.success() {
        return None;
    }
    Some(output.stdout.trim_ascii_end().to_vec())
}

/// Passes all that is read from `messages` to `relay`.
///
/// This returns only when the hook, and any child that it leaves behind, has closed the pipe.
/// Stopping sooner would kill such a child with SIGPIPE at its next write.
pub fn relay_all(mut messages: impl Read, relay: Relay<'_>) {
    let mut buffer = [0; 8192];
    loop {
        match messages.read(&mut buffer) {
            Ok(0) => return,
            Ok(count) => relay(&buffer[..count]),
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            Err(_) => return,
        }
    }
}
