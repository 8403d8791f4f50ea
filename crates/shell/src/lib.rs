//! A login shell and forced command for sshd that runs only git's services and the operator's
//! commands.
//!
//! Restrictions come from a key's flags and from the account's settings. They add up: neither can
//! lift a restriction of the other.

mod built_in;
mod command_line;
mod custom;

use std::os::unix::ffi::OsStringExt;
use std::path::PathBuf;

pub use command_line::path_for;
pub use packwire_access::Only;
use packwire_access::{Admission, Policy, Refusal, Request, Service, User};
use packwire_core::config::Config;
use packwire_core::text::Quoted;
use packwire_core::trace::warn;
use packwire_core::{Environment, Error, Result};

/// The flags in a key's forced command. The account's settings apply as well.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Options {
    /// The user that the key belongs to.
    pub user: User,
    /// The directory that paths are relative to, and that every repository must lie in.
    pub root: Option<PathBuf>,
    /// Allows only fetches or only pushes. Either also turns off the operator's commands.
    pub only: Option<Only>,
}

/// The result of [`Shell::run`].
pub enum ShellOutcome {
    /// The command is a service, which has been admitted. The caller runs it on the connection.
    Serve(Box<Admission>),
    /// The command has been run, and ended with this exit code.
    Done(u8),
}

/// The former name of [`ShellOutcome`].
// A type alias would break `use Outcome::*`.
#[deprecated(note = "renamed to `ShellOutcome`")]
pub use self::ShellOutcome as Outcome;

/// The shell of one ssh session.
pub struct Shell {
    user: User,
    /// From `--root` and `packwire.shellRoot`. A path is relative to the first, and must lie in
    /// all.
    roots: Vec<PathBuf>,
    /// From the flags and `packwire.shellOnly`. If both directions are here, nothing is allowed.
    restrictions: Vec<Only>,
    environment: Environment,
    config: Config,
}

impl Shell {
    /// Reads the account's settings and adds their restrictions to those in `options`.
    pub fn new(options: Options, environment: Environment) -> Result<Self> {
        let config = match Config::of_operator(&environment) {
            Ok(config) => config,
            Err(error) => {
                let refusal = Refusal::unreadable_settings(&error);
                let mut request = Request::unparsed(b"", environment);
                request.user = options.user;
                request.refuse(&refusal.reason);
                return Err(refusal.into());
            }
        };
        let mut shell = Self {
            user: options.user,
            roots: Vec::from_iter(options.root),
            restrictions: Vec::from_iter(options.only),
            environment,
            config,
        };

        // The operator's commands are not admitted like services, so this is their only check. An
        // unreadable file might hold the setting that turns them off.
        if let Err(refusal) = packwire_access::require_readable_settings(&shell.config) {
            shell.log_refusal(&refusal.reason);
            return Err(refusal.into());
        }
        if let Err(error) = shell.apply_settings() {
            return Err(shell.refuse(error));
        }
        Ok(shell)
    }

    fn apply_settings(&mut self) -> Result<()> {
        if let Some(only) = Only::configured(&self.config)? {
            self.restrictions.push(only);
        }
        let root = self
            .config
            .protected_path("packwire.shellroot", &self.environment)?;
        if let Some(root) = root {
            self.roots.push(root);
        }
        Ok(())
    }

    /// The operator's settings.
    pub fn config(&self) -> &Config {
        &self.config
    }

    /// Handles the client's command `line`. It is tried as a service, then as a built-in command,
    /// and then as one of the operator's commands.
    pub fn run(&self, line: &[u8]) -> Result<ShellOutcome> {
        for &service in Service::ALL {
            match path_for(service.name(), line) {
                Ok(Some(path)) => {
                    let admission = self.request(service, &path)?.admit()?;
                    return Ok(ShellOutcome::Serve(Box::new(admission)));
                }
                Ok(None) => {}
                Err(error) => return Err(self.refuse(error)),
            }
        }

        for warning in packwire_access::setting_warnings(&self.config) {
            warn(warning);
        }
        let Some(words) = shlex::bytes::split(line) else {
            return Err(self.refuse_unrecognized(line));
        };
        if let Some(code) = self.run_built_in(&words)? {
            return Ok(ShellOutcome::Done(code));
        }
        if let Some(code) = self.run_custom(&words)? {
            return Ok(ShellOutcome::Done(code));
        }
        Err(self.refuse_unrecognized(line))
    }

    /// Builds the request for `service` on the client's `path`, confined to this shell's roots.
    ///
    /// Fails, and logs the refusal, if the path is not acceptable or the direction is not allowed.
    pub fn request(&self, service: Service, path: &[u8]) -> Result<Request> {
        let mut request = Request::new(service, path, self.environment.clone());
        request.user = self.user.clone();
        request.client_path = Some(path.to_vec());
        request.roots = self.roots.clone();
        match self.resolve_path(path) {
            Ok(path) => request.path = path,
            Err(error) => {
                request.fail(&error);
                return Err(error);
            }
        }

        let is_push = service == Service::ReceivePack;
        if is_push && !self.may_push() {
            return Err(request.refuse("this key or account may only fetch").into());
        }
        if !is_push && !self.may_fetch() {
            return Err(request.refuse("this key or account may only push").into());
        }
        Ok(request)
    }

    fn may_fetch(&self) -> bool {
        !self.restrictions.contains(&Only::Push)
    }

    fn may_push(&self) -> bool {
        !self.restrictions.contains(&Only::Fetch)
    }

    /// The path on this machine for the client's `path`. Without a root, the two are the same.
    fn resolve_path(&self, path: &[u8]) -> Result<Vec<u8>> {
        if path.is_empty() || path.starts_with(b"-") {
            return Err(Error::Request("bad argument".into()));
        }
        let Some(root) = self.roots.first() else {
            return Ok(path.to_vec());
        };
        match packwire_access::path_below_root(path, root, None) {
            Some(resolved) => Ok(resolved.into_os_string().into_vec()),
            None => Err(Error::Request(format!("bad path {}", Quoted(path)))),
        }
    }

    /// The access policy, if one is configured. A failure to read it is logged as a refusal.
    fn policy(&self) -> Result<Option<Policy>> {
        match Policy::configured(&self.config, &self.environment) {
            Ok(policy) => Ok(policy),
            Err(refusal) => {
                self.log_refusal(&refusal.reason);
                Err(refusal.into())
            }
        }
    }

    /// Logs a refusal that comes before any service is known, and returns `error`.
    pub fn refuse(&self, error: Error) -> Error {
        self.log_refusal(&error.to_string());
        error
    }

    fn refuse_unrecognized(&self, line: &[u8]) -> Error {
        // Only the command's name is logged, because its arguments could hold a password.
        let name = line
            .split(u8::is_ascii_whitespace)
            .next()
            .unwrap_or_default();
        self.log_refusal(&format!("unrecognized command {}", Quoted(name)));
        Error::Request(format!("unrecognized command {}", Quoted(line)))
    }

    fn log_refusal(&self, reason: &str) {
        self.request_for_log().refuse(reason);
    }

    /// A request that names no repository, for the audit log.
    fn request_for_log(&self) -> Request {
        let mut request = Request::unparsed(b"", self.environment.clone());
        request.user = self.user.clone();
        request
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A shell that reads no config file. `shell_only` is the value of `packwire.shellOnly`.
    fn shell(options: Options, shell_only: &str) -> Result<Shell> {
        let mut environment = Environment::default();
        environment.set("GIT_CONFIG_NOSYSTEM", "1");
        environment.set("GIT_CONFIG_GLOBAL", "/dev/null");
        environment.set(
            "GIT_CONFIG_PARAMETERS",
            format!("'packwire.shellOnly={shell_only}'"),
        );
        Shell::new(options, environment)
    }

    #[test]
    fn the_flag_and_the_setting_both_restrict_the_direction() {
        use Service::{ReceivePack, UploadArchive, UploadPack};
        let cases: [(_, _, &[Service]); 7] = [
            (None, "", &[UploadPack, ReceivePack, UploadArchive]),
            (Some(Only::Fetch), "", &[UploadPack, UploadArchive]),
            (Some(Only::Push), "", &[ReceivePack]),
            (None, "Fetch", &[UploadPack, UploadArchive]),
            (None, "push", &[ReceivePack]),
            (Some(Only::Fetch), "push", &[]),
            (Some(Only::Push), "fetch", &[]),
        ];
        for (only, setting, allowed) in cases {
            let options = Options {
                only,
                ..Options::default()
            };
            let shell = shell(options, setting).unwrap();
            for service in Service::ALL {
                let is_allowed = shell.request(*service, b"a").is_ok();
                assert_eq!(
                    is_allowed,
                    allowed.contains(service),
                    "{only:?} {setting} {service:?}"
                );
            }
        }
        assert!(shell(Options::default(), "pull").is_err());
    }

    #[test]
    fn a_path_is_relative_to_the_root_if_there_is_one() {
        let cases = [
            (None, "../a", Some("../a")),
            (None, "--help", None),
            (None, "", None),
            (Some("/srv"), "~/a", Some("/srv/a")),
            (Some("/srv"), "/etc/a", Some("/srv/etc/a")),
            (Some("/srv"), "../a", None),
            (Some("/srv"), "-a", None),
        ];
        for (root, path, expected) in cases {
            let options = Options {
                root: root.map(PathBuf::from),
                ..Options::default()
            };
            let resolved = shell(options, "").unwrap().resolve_path(path.as_bytes());
            assert_eq!(resolved.ok(), expected.map(Vec::from), "{root:?} {path}");
        }
    }
}
