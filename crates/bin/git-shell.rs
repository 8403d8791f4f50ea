//! `git-shell`: a login shell or forced command that allows only git.

#![no_main]

mod common;
#[path = "common/policy.rs"]
mod policy;
#[path = "common/streams.rs"]
mod streams;

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::PathBuf;

use packwire_access::User;
use packwire_core::Result;
use packwire_core::protocol::Mode;
use packwire_proposals::objects;
use packwire_shell::{Only, Options, Shell, ShellOutcome};

/// Run one git service or one of the operator's commands, for a client of sshd.
#[derive(clap::Parser)]
#[command(name = "git-shell", version = concat!("(packwire) ", env!("CARGO_PKG_VERSION")))]
struct Flags {
    /// The client's command [default: SSH_ORIGINAL_COMMAND, or else a prompt]
    #[arg(short = 'c', allow_hyphen_values = true)]
    command: Option<OsString>,
    /// The user name that the ssh key belongs to [default: the login name]
    #[arg(long, value_name = "NAME")]
    user: Option<OsString>,
    /// Serve only repositories inside this directory, and treat paths as relative to it
    #[arg(long, value_name = "DIRECTORY")]
    root: Option<PathBuf>,
    /// Allow only fetches and archives
    #[arg(long, conflicts_with = "push_only")]
    fetch_only: bool,
    /// Allow only pushes
    #[arg(long)]
    push_only: bool,
    #[command(flatten)]
    policy: policy::PolicyFlag,

    // CVS clients pass their command without `-c`.
    #[arg(hide = true, value_parser = ["cvs server"], conflicts_with = "command")]
    cvs: Option<String>,
}

impl common::Flags for Flags {}

common::main!(run);

fn run(flags: Flags) -> Result<u8> {
    let environment = flags.policy.environment()?;
    let original_command = environment.get("SSH_ORIGINAL_COMMAND").map(<[u8]>::to_vec);
    let command = flags
        .command
        .map(OsString::into_vec)
        .or(flags.cvs.map(String::into_bytes))
        .or(original_command);

    let mut options = Options::default();
    options.user = match flags.user {
        Some(name) => User::Named(name.into_vec()),
        None => User::Login,
    };
    options.root = flags.root;
    options.only = if flags.fetch_only {
        Some(Only::Fetch)
    } else if flags.push_only {
        Some(Only::Push)
    } else {
        None
    };
    let shell = Shell::new(options, environment)?;
    if let Some(path) =
        object_server_path(&shell, command.as_deref()).map_err(|error| shell.refuse(error))?
    {
        let timeout = packwire_access::idle_timeout(shell.config())?;
        return streams::serve(timeout, |input, output| {
            objects::serve(&|service| shell.request(service, &path), input, output)
        });
    }

    let Some(command) = command else {
        return shell.run_interactive(&mut std::io::stdin().lock());
    };
    match shell.run(&command)? {
        ShellOutcome::Serve(admission) => {
            streams::serve(admission.timeout(None), |input, output| {
                admission.serve(Mode::Stateful, input, output)
            })
        }
        ShellOutcome::Done(code) => Ok(code),
    }
}

/// The repository's path, if `command` asks for the object protocol and the operator has enabled
/// that.
fn object_server_path(shell: &Shell, command: Option<&[u8]>) -> Result<Option<Vec<u8>>> {
    if shell.config().boolean(objects::SHELL_SETTING)? != Some(true) {
        return Ok(None);
    }
    packwire_shell::path_for("object-server", command.unwrap_or_default())
}
