//! Running the operator's hooks, from the hooks directory and from settings.

mod configured;
mod descendants;
mod worker;

use std::cell::OnceCell;
use std::ffi::OsStr;
use std::io::{self, Read, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::thread;

use nix::unistd::{AccessFlags, access};

pub use worker::{Worker, WorkerPipe};

use crate::environment::Environment;
use crate::error::{Error, Result};
use crate::repository::Repository;
use crate::text::{self, Quoted};

/// Takes what hooks print, as it comes.
pub type Relay<'a> = &'a (dyn Fn(&[u8]) + Sync);

pub struct Hooks<'r> {
    repository: &'r Repository,
    relay: Relay<'r>,
    exec_path: OnceCell<Option<Vec<u8>>>,
}

pub struct Hook(Program);

enum Program {
    /// Relative to the git directory, or absolute.
    File(PathBuf),
    Shell(Vec<u8>),
}

/// What one run of an event's hooks gets.
pub struct Call<'a> {
    pub arguments: &'a [&'a [u8]],
    pub input: &'a [u8],
    pub environment: &'a Environment,
}

impl<'r> Hooks<'r> {
    pub fn new(repository: &'r Repository, relay: Relay<'r>) -> Self {
        Self {
            repository,
            relay,
            exec_path: OnceCell::new(),
        }
    }

    /// The hooks of `event` in the order that they run: those in settings, then the file.
    pub fn find(&self, event: &str) -> Result<Vec<Hook>> {
        let config = self.repository.config();
        if config.boolean(&format!("hook.{event}.enabled"))? == Some(false) {
            return Ok(Vec::new());
        }
        let commands = configured::commands(config, event)?;
        Ok(commands
            .into_iter()
            .map(Program::Shell)
            .chain(self.find_file(event)?.map(Program::File))
            .map(Hook)
            .collect())
    }

    /// The executable file for `event`, if there is one.
    pub fn find_in_directory(&self, event: &str) -> Result<Option<Hook>> {
        Ok(self.find_file(event)?.map(Program::File).map(Hook))
    }

    /// The former name of [`find_in_directory`](Self::find_in_directory).
    #[deprecated(note = "renamed to `find_in_directory`")]
    pub fn find_in_folder(&self, event: &str) -> Result<Option<Hook>> {
        self.find_in_directory(event)
    }

    fn find_file(&self, event: &str) -> Result<Option<PathBuf>> {
        let repository = self.repository;
        let directory = match repository.config().string("core.hookspath")? {
            Some(written) => repository
                .environment()
                .expand_home(written)
                .ok_or_else(|| {
                    Error::Setup(format!("failed to expand user dir in: {}", Quoted(written)))
                })?,
            None => repository.default_hooks_directory()?,
        };
        // An empty setting must not turn the name into one that PATH is searched for.
        let path = if directory.as_os_str().is_empty() {
            PathBuf::from("/").join(event)
        } else {
            directory.join(event)
        };
        let outcome = access(&repository.git_dir().join(&path), AccessFlags::X_OK);
        if outcome == Err(nix::errno::Errno::EACCES)
            && repository.config().boolean("advice.ignoredhook")? != Some(false)
        {
            (self.relay)(
                format!(
                    "hint: The '{}' hook was ignored because it's not set as executable.\n",
                    path.display()
                )
                .as_bytes(),
            );
        }
        Ok(outcome.ok().map(|()| path))
    }

    /// Runs all of `hooks`, one after another, and returns whether all succeeded.
    pub fn run(&self, hooks: &[Hook], call: &Call<'_>) -> bool {
        hooks
            .iter()
            .filter(|hook| !self.run_one(hook, call))
            .count()
            == 0
    }

    fn run_one(&self, hook: &Hook, call: &Call<'_>) -> bool {
        let feed = |child: &mut Child| {
            // A hook need not read its input.
            let _ = child
                .stdin
                .take()
                .map(|mut input| input.write_all(call.input));
        };
        self.converse(hook, call, false, feed)
            .is_some_and(|((), succeeded)| succeeded)
    }

    /// Runs `talk` on the started hook while its messages are relayed. With `reads_stdout`,
    /// only standard error is relayed. `None` if the hook cannot be run, which is relayed too.
    pub fn converse<T>(
        &self,
        hook: &Hook,
        call: &Call<'_>,
        reads_stdout: bool,
        talk: impl FnOnce(&mut Child) -> T,
    ) -> Option<(T, bool)> {
        let start = |through_shell| {
            let mut command = self.command(hook, call, through_shell);
            let (messages, writer) = io::pipe()?;
            command
                .stdin(Stdio::piped())
                .stdout(if reads_stdout {
                    Stdio::piped()
                } else {
                    writer.try_clone()?.into()
                })
                .stderr(writer);
            Ok((command.spawn()?, messages))
        };
        // A script without `#!` is the shell's, as it is for git.
        let started = start(false).or_else(|error: io::Error| {
            if error.raw_os_error() == Some(nix::libc::ENOEXEC) {
                start(true)
            } else {
                Err(error)
            }
        });
        let relay = self.relay;
        let outcome = started.and_then(|(mut child, messages)| {
            let said = thread::scope(|scope| {
                let relaying =
                    thread::Builder::new().spawn_scoped(scope, move || relay_all(messages, relay));
                let said = relaying.map(|_| talk(&mut child));
                drop((child.stdin.take(), child.stdout.take()));
                said
            });
            let status = child.wait()?;
            Ok((said?, status.success()))
        });
        let name = match &hook.0 {
            Program::File(path) => path.as_os_str().as_bytes(),
            Program::Shell(line) => line,
        };
        outcome
            .inspect_err(|error| {
                relay(format!("error: cannot run {}: {error}\n", Quoted(name)).as_bytes())
            })
            .ok()
    }

    fn command(&self, hook: &Hook, call: &Call<'_>, through_shell: bool) -> Command {
        let mut command = match &hook.0 {
            Program::Shell(line) => call.environment.shell_command(line),
            Program::File(_) if through_shell => call.environment.command("/bin/sh"),
            Program::File(path) => call.environment.command(path),
        };
        if let (Program::File(path), true) = (&hook.0, through_shell) {
            command.arg(path);
        }
        command
            .args(
                call.arguments
                    .iter()
                    .map(|argument| OsStr::from_bytes(argument)),
            )
            .current_dir(self.repository.git_dir());
        // Old hooks source `git-sh-setup` from git's exec path. It goes last on PATH, so that
        // a hook that calls `git-send-pack` still gets the one that the operator installed.
        if let Some(exec_path) = self.exec_path() {
            let path = call
                .environment
                .get("PATH")
                .unwrap_or(b"/usr/local/bin:/usr/bin:/bin");
            command
                .env("GIT_EXEC_PATH", text::as_path(exec_path))
                .env("PATH", text::as_path(&[path, b":", exec_path].concat()));
        }
        command
    }

    fn exec_path(&self) -> Option<&[u8]> {
        let environment = self.repository.environment();
        let ask_git = || {
            let output = environment
                .command("git")
                .arg("--exec-path")
                .stdin(Stdio::null())
                .output()
                .ok()?;
            output
                .status
                .success()
                .then(|| output.stdout.trim_ascii_end().to_vec())
        };
        self.exec_path
            .get_or_init(|| {
                environment
                    .get("GIT_EXEC_PATH")
                    .map(<[u8]>::to_vec)
                    .or_else(ask_git)
            })
            .as_deref()
    }
}

/// Ends when the hook, and any child that it leaves behind, has closed the pipe. Stopping
/// sooner would kill such a child at its next write.
pub fn relay_all(mut messages: impl Read, relay: Relay<'_>) {
    let mut buffer = [0; 8192];
    loop {
        match messages.read(&mut buffer) {
            Ok(count @ 1..) => relay(&buffer[..count]),
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            _ => return,
        }
    }
}
