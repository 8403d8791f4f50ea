//! Decides whether the daemon serves a request.
//!
//! The request first passes the admission that all transports share. Then come the daemon's own
//! checks, in this order: the directory list, `git-daemon-export-ok`, the repository's owner,
//! whether the service is enabled, and the access hook. Every denial is written to the audit log.

use std::os::unix::ffi::OsStrExt;
use std::process::Stdio;

use bstr::ByteSlice;
use packwire_access::{Admission, Refusal, RefusalKind, Request, Service};
use packwire_core::config::Config;
use packwire_core::text::Escaped;
use packwire_core::{Environment, Result};

use crate::paths::VirtualHost;
use crate::{Daemon, Options};

// Scripts and git's tests match the wording of these messages.
const NO_SUCH_REPOSITORY: &str = "no such repository";
const NOT_EXPORTED: &str = "repository not exported";
const NOT_ENABLED: &str = "service not enabled";

/// Why the daemon does not serve a request.
pub(crate) struct DaemonDenial {
    /// The text for the client under `--informative-errors`.
    pub(crate) message: String,
    /// The text for the logs.
    pub(crate) reason: String,
    /// The message reveals nothing that the client may not know, so it is sent without that flag
    /// too.
    pub(crate) is_public: bool,
}

impl DaemonDenial {
    fn new(message: &str, reason: impl ToString) -> Self {
        Self {
            message: message.into(),
            reason: reason.to_string(),
            is_public: false,
        }
    }
}

impl From<Refusal> for DaemonDenial {
    fn from(refusal: Refusal) -> Self {
        match refusal.kind {
            RefusalKind::Absent | RefusalKind::Unseen => {
                Self::new(NO_SUCH_REPOSITORY, refusal.reason)
            }
            _ => Self {
                message: refusal.message,
                reason: refusal.reason,
                is_public: true,
            },
        }
    }
}

impl Daemon {
    pub(crate) fn admit(
        &self,
        host: &VirtualHost<'_>,
        environment: Environment,
    ) -> Result<Admission, DaemonDenial> {
        let mapped_path = self.options.map_path(host, &environment);
        let mut request = Request::new(host.request.service, &host.request.path, environment);
        request.rule = self.options.path_rule();
        request.user = self.options.client.clone();
        request.transport = self.opening.transport();
        request.may_create = false;
        request.base = self.options.base_path.as_ref().map(Into::into);
        match mapped_path {
            Ok(path) => request.path = path,
            Err(reason) => {
                request.refuse(reason);
                return Err(DaemonDenial::new(NO_SUCH_REPOSITORY, reason));
            }
        }

        let admission = request.admit()?;
        if let Err(denial) = self.check(&admission, host) {
            admission.refuse(&denial.reason);
            return Err(denial);
        }
        Ok(admission)
    }

    fn check(&self, admission: &Admission, host: &VirtualHost<'_>) -> Result<(), DaemonDenial> {
        let options = &self.options;
        let service = host.request.service;
        let repository = admission.repository();

        if !options.is_in_directory_list(admission.path()) {
            return Err(DaemonDenial::new(
                NO_SUCH_REPOSITORY,
                "not in directory list",
            ));
        }
        if !options.export_all && !admission.is_exported() {
            return Err(DaemonDenial::new(NOT_EXPORTED, NOT_EXPORTED));
        }
        if let Err(error) = repository.check_ownership() {
            return Err(DaemonDenial::new(NO_SUCH_REPOSITORY, error));
        }
        match options.is_enabled(service, repository.config()) {
            Ok(true) => {}
            Ok(false) => {
                let reason = format!("{}: {NOT_ENABLED}", service.name());
                return Err(DaemonDenial::new(NOT_ENABLED, reason));
            }
            Err(error) => return Err(DaemonDenial::new(NOT_ENABLED, error)),
        }
        if let Some(hook) = &options.access_hook {
            run_access_hook(hook.as_bytes(), admission, host)?;
        }
        Ok(())
    }
}

impl Options {
    /// The repository's own setting decides, unless it has none or `--forbid-override` names the
    /// service. A setting that is not a boolean is an error even then.
    fn is_enabled(&self, service: Service, config: &Config) -> Result<bool> {
        let key = match service {
            Service::ReceivePack => "daemon.receivepack",
            Service::UploadArchive => "daemon.uploadarch",
            _ => "daemon.uploadpack",
        };
        let may_override = !self.fixed.contains(&service);
        match config.boolean(key)? {
            Some(setting) if may_override => Ok(setting),
            _ => Ok(self.enabled.contains(&service)),
        }
    }
}

/// Runs `--access-hook`. If it fails, its first line of output is the message for the client.
fn run_access_hook(
    hook: &[u8],
    admission: &Admission,
    host: &VirtualHost<'_>,
) -> Result<(), DaemonDenial> {
    const REJECTED: &str = "service rejected";
    let repository = admission.repository();
    let mut command = repository.environment().shell_command(hook);
    command
        .arg(host.request.service.name())
        .arg(admission.path())
        .arg(host.name())
        .arg(host.canonical_name())
        .arg(&host.address)
        .arg(&host.request.port)
        .current_dir(repository.git_dir())
        .env("GIT_DIR", ".")
        .stdin(Stdio::null())
        .stderr(Stdio::inherit());

    let output = match command.output() {
        Ok(output) => output,
        Err(error) => {
            let reason = format!("cannot run the access hook: {error}");
            return Err(DaemonDenial::new(REJECTED, reason));
        }
    };
    if output.status.success() {
        return Ok(());
    }

    let first_line = output.stdout.lines().next().unwrap_or_default();
    if first_line.is_empty() {
        return Err(DaemonDenial::new(REJECTED, "declined by the access hook"));
    }
    let message = Escaped(first_line).to_string();
    let reason = format!("declined by the access hook: {message}");
    Err(DaemonDenial::new(&message, reason))
}
