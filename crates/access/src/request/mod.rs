//! A request for a service on a repository, and the steps that admit or refuse it.
//!
//! `lookup` finds the repository, and `grant` applies the access policy. The audit record is
//! started between the two, so that a refusal is logged like any other outcome.

mod grant;
mod lookup;

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use packwire_core::config::Config;
use packwire_core::control::USER_VARIABLE;
use packwire_core::trace::warn;
use packwire_core::{Environment, Error, PathRule, Result, text};

use crate::admission::{Admission, RequestTracker};
use crate::audit::AuditRecord;
use crate::{POLICY_VARIABLE, Refusal, Service, User, settings};

/// What a client asks for, and the limits that its front end puts on it.
#[non_exhaustive]
pub struct Request {
    /// The service to run. It decides whether write access is needed.
    pub service: Service,
    /// The repository's path on this machine.
    pub path: Vec<u8>,
    /// The path as the client wrote it. If it is set, refusals name it in place of `path`, and name
    /// none of the server's files.
    pub client_path: Option<Vec<u8>>,
    /// Whether `path` must name the git directory exactly, or suffixes such as `.git` are tried.
    pub rule: PathRule,
    /// The variables that the service and its hooks see.
    pub environment: Environment,
    /// The user, for the policy, the audit log and hooks.
    pub user: User,
    /// The repository must lie in every one of these directories, after symbolic links are
    /// resolved.
    pub roots: Vec<PathBuf>,
    /// The directory that the front end resolves paths against, if that is not among the `roots`.
    /// Symbolic links may lead out of it. As in a root, a bare repository inside another is not
    /// served.
    pub base: Option<PathBuf>,
    /// Whether a push may create its repository, provided that the policy allows the user to.
    pub may_create: bool,
    /// The `transport` field of the audit log, such as `ssh` or `http`.
    pub transport: &'static str,
    /// The `service` field of the audit log.
    pub label: &'static str,
}

/// The value of `packwire.idleTimeout`: how long a client may neither send nor read.
pub fn idle_timeout(config: &Config) -> Result<Option<Duration>> {
    let seconds = config.limit("packwire.idletimeout")?;
    Ok(seconds.map(Duration::from_secs))
}

impl Request {
    /// A request by the account that the process runs as, with no limit on its path.
    pub fn new(service: Service, path: &[u8], environment: Environment) -> Self {
        let transport = if environment.get("SSH_CONNECTION").is_some() {
            "ssh"
        } else {
            "local"
        };
        Self {
            service,
            path: path.to_vec(),
            client_path: None,
            rule: PathRule::Lenient,
            user: User::Login,
            roots: Vec::new(),
            base: None,
            may_create: true,
            transport,
            label: service.name(),
            environment,
        }
    }

    /// A request that serves only to log a client that was refused before it had named a service.
    pub fn unparsed(path: &[u8], environment: Environment) -> Self {
        Self {
            label: "unknown",
            ..Self::new(Service::UploadPack, path, environment)
        }
    }

    /// Finds the repository and applies the access policy.
    ///
    /// By the time a refusal is returned it has been logged, and no new repository is left behind.
    pub fn admit(self) -> Result<Admission, Refusal> {
        let lookup = match self.look_up() {
            Ok(lookup) => lookup,
            Err(refusal) => {
                self.refuse(&refusal.reason);
                return Err(refusal);
            }
        };
        let config = lookup.config();
        let user = if self.needs_user_name(config) {
            self.user.name()
        } else {
            None
        };
        let mut record =
            AuditRecord::start(&self, config, user.as_deref(), lookup.path.as_deref())?;
        for warning in settings::setting_warnings(config) {
            warn(warning);
        }

        let mut grant = match self.grant(lookup, user.as_deref()) {
            Ok(grant) => grant,
            Err(refusal) => {
                if let Some(record) = record {
                    record.refuse(&refusal.reason);
                }
                return Err(refusal);
            }
        };

        // These warnings reveal that the repository exists, so only an admitted user may see them.
        for warning in settings::repository_warnings(grant.repository.config()) {
            warn(warning);
        }

        let environment = grant.repository.environment_mut();
        match &user {
            Some(name) => environment.set(USER_VARIABLE, text::as_path(name)),
            None => environment.remove(USER_VARIABLE),
        }

        if let Some(record) = &mut record {
            grant.repository.keep_facts();
            // A provisional repository may not have existed when the record was started.
            if grant.provisional.is_some() {
                record.set_repository(&grant.path);
            }
        }
        Ok(Admission {
            repository: grant.repository,
            service: self.service,
            requested_path: self.path,
            path: grant.path,
            ref_rules: grant.ref_rules,
            idle_timeout: grant.idle_timeout,
            tracker: Arc::new(RequestTracker::new(record, grant.provisional)),
        })
    }

    /// Whether the caller ran a service's own program, such as `git-upload-pack`. Such a caller has
    /// an account on this machine, and gets git's messages with their paths.
    fn is_from_plain_program(&self) -> bool {
        self.client_path.is_none() && matches!(self.transport, "local" | "ssh")
    }

    /// Looking up the login name takes a tenth of a ref listing's time. It is skipped where there
    /// is no policy and no `packwire.*` setting that could use the name.
    fn needs_user_name(&self, config: &Config) -> bool {
        if !matches!(self.user, User::Login) {
            return true;
        }
        if self.environment.get(POLICY_VARIABLE).is_some() {
            return true;
        }
        config
            .entries()
            .any(|entry| entry.key().starts_with(b"packwire."))
    }

    /// Refuses and logs the request without looking for its repository. The client may be told
    /// `reason`.
    pub fn refuse(self, reason: &str) -> Refusal {
        if let Some(record) = self.record_without_repository() {
            record.refuse(reason);
        }
        Refusal::forbidden(reason.into())
    }

    /// Logs the request with the [outcome](Error::outcome) of `error`, without looking for its
    /// repository.
    pub fn fail(self, error: &Error) {
        if let Some(record) = self.record_without_repository() {
            record.fail(error);
        }
    }

    /// Logs a request that was answered without a repository.
    pub fn succeed(self) {
        if let Some(record) = self.record_without_repository() {
            record.succeed();
        }
    }

    /// `None` if there is no audit log, or if it cannot be opened.
    fn record_without_repository(&self) -> Option<AuditRecord> {
        let config = Config::of_operator(&self.environment)
            .unwrap_or_else(|_| Config::of_operator_until_error(&self.environment));
        AuditRecord::start(self, &config, self.user.name().as_deref(), None).ok()?
    }
}
