//! A login shell and forced command that runs nothing but git's services and the operator's commands.

mod custom;
mod extras;

use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::PathBuf;

use bstr::ByteSlice;
use packwire_access::{Admission, Policy, Request, Service, User};
use packwire_core::config::Config;
use packwire_core::control::USER_VARIABLE;
use packwire_core::text::{self, Quoted};
use packwire_core::trace::warn;
use packwire_core::{Environment, Error, Result};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Only {
    Fetch,
    Push,
}

/// What a key's forced command says. The account's settings hold as well.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Options {
    pub user: User,
    pub root: Option<PathBuf>,
    pub only: Option<Only>,
}

/// What a command line comes to.
pub enum Outcome {
    /// A service, for the caller to run on the connection.
    Serve(Box<Admission>),
    /// It has been carried out, with this exit code.
    Done(u8),
}

pub struct Shell {
    user: User,
    /// Paths count from the first, and must stay in all.
    roots: Vec<PathBuf>,
    holds: Vec<Only>,
    environment: Environment,
    config: Config,
}

impl Shell {
    pub fn new(options: Options, environment: Environment) -> Result<Self> {
        let config = Config::of_operator(&environment)?;
        let mut shell = Self {
            user: options.user,
            roots: Vec::from_iter(options.root),
            holds: Vec::from_iter(options.only),
            environment,
            config,
        };
        // The operator's commands pass no other check, and a setting that turns them off may be unread.
        if let Err(refusal) = packwire_access::require_readable_settings(&shell.config) {
            shell.log_refusal(&refusal.reason);
            return Err(refusal.into());
        }
        match shell.apply_settings() {
            Ok(()) => Ok(shell),
            Err(error) => Err(shell.refuse(error)),
        }
    }

    fn apply_settings(&mut self) -> Result<()> {
        if let Some(entry) = self.config.protected("packwire.shellonly") {
            match &entry.string()?.to_ascii_lowercase()[..] {
                b"fetch" => self.holds.push(Only::Fetch),
                b"push" => self.holds.push(Only::Push),
                b"" => {}
                _ => return Err(entry.bad("'fetch' or 'push'")),
            }
        }
        self.roots.extend(
            self.config
                .protected_path("packwire.shellroot", &self.environment)?,
        );
        Ok(())
    }

    /// Logs a refusal that comes before any service is known, and returns `error`.
    pub fn refuse(&self, error: Error) -> Error {
        self.log_refusal(&error.to_string());
        error
    }

    fn log_refusal(&self, reason: &str) {
        let mut request = Request::unparsed(b"", self.environment.clone());
        request.user = self.user.clone();
        request.refuse(reason);
    }

    pub fn run(&self, line: &[u8]) -> Result<Outcome> {
        for &service in Service::ALL {
            if let Some(path) =
                path_for(service.name(), line).map_err(|error| self.refuse(error))?
            {
                return Ok(Outcome::Serve(Box::new(
                    self.request(service, &path)?.admit()?,
                )));
            }
        }
        packwire_access::setting_warnings(&self.config)
            .into_iter()
            .for_each(warn);
        let unrecognized = || {
            // Its arguments could hold a password.
            let name = line
                .split(u8::is_ascii_whitespace)
                .next()
                .unwrap_or_default();
            self.log_refusal(&format!("unrecognized command {}", Quoted(name)));
            Error::Request(format!("unrecognized command {}", Quoted(line)))
        };
        let words = shlex::bytes::split(line).ok_or_else(unrecognized)?;
        let done = match self.built_in(&words)? {
            Some(code) => Some(code),
            None => self.run_custom(&words)?,
        };
        done.map(Outcome::Done).ok_or_else(unrecognized)
    }

    /// The operator's settings.
    pub fn config(&self) -> &Config {
        &self.config
    }

    /// A request that is held to this user's root and direction.
    pub fn request(&self, service: Service, path: &[u8]) -> Result<Request> {
        let needed = if service == Service::ReceivePack {
            Only::Push
        } else {
            Only::Fetch
        };
        let mut request = Request::new(service, path, self.environment.clone());
        request.user = self.user.clone();
        request.roots = self.roots.clone();
        match self.below_root(path) {
            Ok(path) => request.path = path,
            Err(error) => {
                request.fail(&error);
                return Err(error);
            }
        }
        match self.holds.iter().find(|&&hold| hold != needed) {
            Some(Only::Fetch) => Err(request.refuse("this key or account may only fetch").into()),
            Some(Only::Push) => Err(request.refuse("this key or account may only push").into()),
            None => Ok(request),
        }
    }

    /// `/a`, `~/a` and `a` are all the root's `a`. A path that spells out the root still works.
    fn below_root(&self, path: &[u8]) -> Result<Vec<u8>> {
        if path.is_empty() || path.starts_with(b"-") {
            return Err(Error::Request("bad argument".into()));
        }
        let Some(root) = self.roots.first() else {
            return Ok(path.to_vec());
        };
        if packwire_access::has_odd_steps(path) {
            return Err(Error::Request(format!("bad path {}", Quoted(path))));
        }
        let path = text::as_path(path);
        let starts = [root.as_path(), "~".as_ref(), "/".as_ref()];
        let inner = starts
            .iter()
            .find_map(|start| path.strip_prefix(start).ok())
            .unwrap_or(path);
        Ok(root.join(inner).into_os_string().into_vec())
    }

    fn policy(&self) -> Result<Option<Policy>> {
        Policy::configured(&self.config, &self.environment).map_err(|refusal| {
            self.log_refusal(&refusal.reason);
            refusal.into()
        })
    }

    /// For the operator's programs.
    fn environment_with_user(&self) -> Environment {
        let mut environment = self.environment.clone();
        environment.remove(USER_VARIABLE);
        self.user
            .name()
            .inspect(|name| environment.set(USER_VARIABLE, std::ffi::OsStr::from_bytes(name)));
        environment
    }
}

/// The path in `line`, if that is `git-NAME 'PATH'`.
pub fn path_for(name: &str, line: &[u8]) -> Result<Option<Vec<u8>>> {
    let rest = line
        .strip_prefix(b"git-")
        .or_else(|| line.strip_prefix(b"git "))
        .unwrap_or_default();
    let (found, argument) = rest.split_once_str(" ").unwrap_or((rest, b""));
    (found == name.as_bytes())
        .then(|| unquote(argument).ok_or_else(|| Error::Request("bad argument".into())))
        .transpose()
}

/// One word in single quotes, in which `'` and `!` stand outside them after a backslash.
fn unquote(argument: &[u8]) -> Option<Vec<u8>> {
    let mut path = Vec::new();
    let mut rest = argument;
    loop {
        let (quoted, after) = rest.strip_prefix(b"'")?.split_once_str("'")?;
        path.extend(quoted);
        match after {
            [] => return Some(path),
            [b'\\', escaped @ (b'\'' | b'!'), more @ ..] => {
                path.push(*escaped);
                rest = more;
            }
            _ => return None,
        }
    }
}
