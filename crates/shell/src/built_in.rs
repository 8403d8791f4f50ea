//! The commands that git's shell lacks: `info`, and the two of Git LFS.

use std::io::{self, Write};

use packwire_access::{Request, Service};
use packwire_core::text::{Escaped, Quoted};
use packwire_core::{Error, Result};

use crate::custom::exit_code;
use crate::{Only, Shell};

impl Shell {
    /// `None` if the command is not one of them, or is not turned on.
    pub(crate) fn built_in(&self, words: &[Vec<u8>]) -> Result<Option<u8>> {
        match words.iter().map(Vec::as_slice).collect::<Vec<_>>()[..] {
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

    fn info(&self) -> Result<Option<u8>> {
        let Some(policy) = self.policy()? else {
            return Ok(None);
        };
        let user = self.user.name();
        let may_fetch = !self.holds.contains(&Only::Push);
        let may_push = !self.holds.contains(&Only::Fetch);
        let mut text = format!(
            "hello {}, this is packwire {}\n",
            Escaped(user.as_deref().unwrap_or_default()),
            env!("CARGO_PKG_VERSION")
        );
        for (name, may_write) in policy.readable(user.as_deref(), &self.roots) {
            text += &format!(
                "{}{}\t{}\n",
                if may_fetch { 'R' } else { '-' },
                if may_write && may_push { 'W' } else { '-' },
                Escaped(&name)
            );
        }
        for pattern in policy
            .creatable(user.as_deref())
            .iter()
            .filter(|_| may_push)
        {
            text += &format!("C\t{}\n", Escaped(pattern));
        }
        let mut request = Request::unparsed(b"", self.environment.clone());
        request.user = self.user.clone();
        request.label = "info";
        request.succeed();
        let mut output = io::stdout().lock();
        output
            .write_all(text.as_bytes())
            .and_then(|()| output.flush())
            .map(|()| Some(0))
            .map_err(Error::Connection)
    }

    /// The program gets the git directory and the operation, and nothing that the client wrote.
    fn lfs(&self, label: &'static str, key: &str, arguments: &[&[u8]]) -> Result<Option<u8>> {
        let Some(command) = self
            .config
            .protected(key)
            .map(|entry| entry.string())
            .transpose()?
        else {
            // A command of the same name in `~/git-shell-commands` would get round a policy.
            if self.policy()?.is_some() {
                return Err(self.refuse(Error::Request(format!(
                    "git-{label} is not set up on this server"
                ))));
            }
            return Ok(None);
        };
        let (path, operation, service) = match *arguments {
            [path, b"download", ..] => (path, "download", Service::UploadPack),
            [path, b"upload", ..] => (path, "upload", Service::ReceivePack),
            _ => {
                return Err(self.refuse(Error::Request(format!(
                    "usage: git-{label} REPOSITORY download|upload"
                ))));
            }
        };
        let mut request = self.request(service, path)?;
        request.label = label;
        request.may_create = false;
        request
            .admit()?
            .run(&mut io::empty(), &mut Vec::new(), |repository, _, _| {
                let failed =
                    |error| Error::Setup(format!("cannot run {}: {error}", Quoted(command)));
                let git_dir = repository.git_dir().canonicalize().map_err(failed)?;
                let code = exit_code(
                    repository
                        .environment()
                        .shell_command(command)
                        .arg(git_dir)
                        .arg(operation)
                        .status()
                        .map_err(failed)?,
                );
                repository.facts().record("operation", || operation.into());
                if code != 0 {
                    repository.facts().record("outcome", || "error".into());
                    repository.facts().record("reason", || {
                        format!("its program exited with {code}").into()
                    });
                }
                Ok(Some(code))
            })
    }
}
