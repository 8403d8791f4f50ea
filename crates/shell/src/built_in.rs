//! The commands that this shell has and git's does not: `info`, and the two commands of Git LFS.
//!
//! Unlike the operator's commands, these are subject to the roots and to the access policy.

use std::io::{self, Write};

use packwire_access::Service;
use packwire_core::text::{Escaped, Quoted};
use packwire_core::{Error, Repository, Result};

use crate::Shell;
use crate::custom::exit_code;

impl Shell {
    /// Returns the exit code, or `None` if `words` is not a built-in command that is turned on.
    pub(crate) fn run_built_in(&self, words: &[Vec<u8>]) -> Result<Option<u8>> {
        let words: Vec<&[u8]> = words.iter().map(Vec::as_slice).collect();
        match words[..] {
            [b"info"] => self.info(),
            [b"git-lfs-authenticate", ref arguments @ ..] => {
                self.lfs("lfs-authenticate", "packwire.lfsauthenticate", arguments)
            }
            [b"git-lfs-transfer", ref arguments @ ..] => {
                self.lfs("lfs-transfer", "packwire.lfstransfer", arguments)
            }
            _ => Ok(None),
        }
    }

    /// Lists what the user may read, write and create. The command exists only under a policy.
    fn info(&self) -> Result<Option<u8>> {
        let Some(policy) = self.policy()? else {
            return Ok(None);
        };

        let user = self.user.name();
        let mut text = format!(
            "hello {}, this is packwire {}\n",
            Escaped(user.as_deref().unwrap_or_default()),
            env!("CARGO_PKG_VERSION")
        );
        for (name, may_write) in policy.readable(user.as_deref(), &self.roots) {
            let read = if self.may_fetch() { 'R' } else { '-' };
            let write = if may_write && self.may_push() {
                'W'
            } else {
                '-'
            };
            text += &format!("{read}{write}\t{}\n", Escaped(&name));
        }
        if self.may_push() {
            for pattern in policy.creatable(user.as_deref()) {
                text += &format!("C\t{}\n", Escaped(&pattern));
            }
        }

        let mut request = self.request_for_log();
        request.label = "info";
        request.succeed();

        let mut output = io::stdout().lock();
        output
            .write_all(text.as_bytes())
            .map_err(Error::Connection)?;
        output.flush().map_err(Error::Connection)?;
        Ok(Some(0))
    }

    /// Runs the program in the setting `key`. A download is admitted as a fetch, and an upload as a
    /// push.
    fn lfs(&self, label: &'static str, key: &str, arguments: &[&[u8]]) -> Result<Option<u8>> {
        let Some(entry) = self.config.protected(key) else {
            // Falling back to a command of this name in `~/git-shell-commands` would bypass the
            // policy.
            if self.policy()?.is_some() {
                let message = format!("git-{label} is not set up on this server");
                return Err(self.refuse(Error::Request(message)));
            }
            return Ok(None);
        };
        let command = entry.string()?;

        let (path, operation, service) = match *arguments {
            [path, b"download", ..] => (path, "download", Service::UploadPack),
            [path, b"upload", ..] => (path, "upload", Service::ReceivePack),
            _ => {
                let usage = format!("usage: git-{label} REPOSITORY download|upload");
                return Err(self.refuse(Error::Request(usage)));
            }
        };
        let mut request = self.request(service, path)?;
        request.label = label;
        request.may_create = false;
        let admission = request.admit()?;

        // The program talks to the client directly, over the standard streams that it inherits.
        let code = admission.run(&mut io::empty(), &mut Vec::new(), |repository, _, _| {
            run_lfs_program(repository, command, operation)
        })?;
        Ok(Some(code))
    }
}

/// The program's arguments are the git directory and the operation, and nothing that the client
/// wrote.
fn run_lfs_program(repository: &Repository, command: &[u8], operation: &str) -> Result<u8> {
    let failed = |error| Error::Setup(format!("cannot run {}: {error}", Quoted(command)));
    let git_dir = repository.git_dir().canonicalize().map_err(failed)?;
    let status = repository
        .environment()
        .shell_command(command)
        .arg(git_dir)
        .arg(operation)
        .status()
        .map_err(failed)?;
    let code = exit_code(status);

    let facts = repository.facts();
    facts.record("operation", || operation.into());
    if code != 0 {
        facts.record("outcome", || "error".into());
        facts.record("reason", || {
            format!("its program exited with {code}").into()
        });
    }
    Ok(code)
}
