//! Deciding whether a request gets its repository.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use packwire_core::config::Config;
use packwire_core::control::USER_VARIABLE;
use packwire_core::text::{self, Quoted};
use packwire_core::{Environment, Error, Located, PathRule, Repository, Result};
use packwire_receive_pack::RefRules;

use crate::admission::Admission;
use crate::audit::Record;
use crate::policy::{Action, Policy};
use crate::{Refusal, RefusalKind, Service, User, paths};

#[non_exhaustive]
pub struct Request {
    pub service: Service,
    pub path: Vec<u8>,
    pub rule: PathRule,
    pub environment: Environment,
    pub user: User,
    /// The repository must lie in each of these folders, wherever links lead.
    pub roots: Vec<PathBuf>,
    /// Whether a push may make its repository, if the policy lets the user.
    pub may_create: bool,
    /// For the log: how it came, and what it is called.
    pub transport: &'static str,
    pub label: &'static str,
}

/// How long a client may neither send nor read.
pub fn idle_timeout(config: &Config) -> Result<Option<Duration>> {
    Ok(config.limit("packwire.idletimeout")?.map(Duration::from_secs))
}

/// A repository that was found, or why none was.
struct Lookup {
    path: Option<PathBuf>,
    common_dir: Option<PathBuf>,
    opened: Result<Repository>,
}

impl Request {
    /// A request by the account that the process runs as.
    pub fn new(service: Service, path: &[u8], environment: Environment) -> Self {
        Self {
            service,
            path: path.to_vec(),
            rule: PathRule::Lenient,
            user: User::Login,
            roots: Vec::new(),
            may_create: true,
            transport: if environment.get("SSH_CONNECTION").is_some() { "ssh" } else { "local" },
            label: service.name(),
            environment,
        }
    }

    /// A refusal has been logged by the time it is returned.
    pub fn admit(self) -> Result<Admission, Refusal> {
        let lookup = self.look_up();
        let operators;
        let config = match &lookup.opened {
            Ok(repository) => repository.config(),
            Err(_) => {
                operators = Config::of_operator(&self.environment)?;
                &operators
            }
        };
        // Finding the account's name takes a tenth of a ref listing's time.
        let has_controls = config.entries().any(|entry| entry.key().starts_with(b"packwire."));
        let user = if has_controls || !matches!(self.user, User::Login) { self.user.name() } else { None };
        let record = Record::start(&self, config, user.as_deref(), lookup.path.as_deref())?;

        let judged = self.judge(config, user.as_deref(), &lookup);
        let admitted = judged.and_then(|(ref_rules, was_created)| {
            let Lookup { path, opened, .. } = if was_created { self.look_up() } else { lookup };
            let mut repository = opened.map_err(|error| self.absent(&error, ref_rules.is_some()))?;
            match &user {
                Some(name) => repository.environment_mut().set(USER_VARIABLE, text::as_path(name)),
                None => repository.environment_mut().remove(USER_VARIABLE),
            }
            let idle_timeout = idle_timeout(repository.config())?;
            if record.is_some() {
                repository.keep_facts();
                if was_created {
                    repository.facts().record("created", || true.into());
                }
            }
            Ok((repository, path.unwrap_or_default(), ref_rules, idle_timeout))
        });
        match admitted {
            Ok((repository, path, ref_rules, idle_timeout)) => Ok(Admission {
                repository,
                service: self.service,
                written: self.path,
                path,
                ref_rules,
                idle_timeout,
                record,
            }),
            Err(refusal) => {
                record.into_iter().for_each(|record| record.refuse(&refusal.reason));
                Err(refusal)
            }
        }
    }

    /// Logs a refusal that does not depend on the repository.
    pub fn refuse(self, reason: &str) -> Refusal {
        let record = Config::of_operator(&self.environment)
            .and_then(|config| Record::start(&self, &config, self.user.name().as_deref(), None));
        record.into_iter().flatten().for_each(|record| record.refuse(reason));
        Refusal { kind: RefusalKind::Forbidden, message: reason.into(), reason: reason.into() }
    }

    fn look_up(&self) -> Lookup {
        let failed = |error| Lookup { path: None, common_dir: None, opened: Err(error) };
        let found = match Located::find(&self.path, self.rule, &self.environment) {
            Ok(found) => found,
            Err(error) => return failed(error),
        };
        let folders = found.folders(&self.environment);
        if !folders.iter().all(|folder| paths::is_inside(folder, &self.roots)) {
            return failed(Error::Setup("it lies outside the folder that is served".into()));
        }
        let [_, common_dir, _] = folders;
        Lookup {
            path: Some(found.path().to_owned()),
            common_dir: Some(common_dir),
            opened: found.open(self.environment.clone()),
        }
    }

    fn unseen(&self, reason: String) -> Refusal {
        let message =
            format!("{} does not appear to be a git repository, or access to it is denied", Quoted(&self.path));
        Refusal { kind: RefusalKind::Unseen, message, reason }
    }

    fn absent(&self, error: &Error, has_policy: bool) -> Refusal {
        let reason = error.to_string();
        match (has_policy, self.roots.is_empty()) {
            (true, _) => self.unseen(reason),
            (false, true) => Refusal { kind: RefusalKind::Absent, message: reason.clone(), reason },
            (false, false) => Refusal { kind: RefusalKind::Absent, ..self.unseen(reason) },
        }
    }

    /// Applies the policy, by the repository's name alone, so that the answer is the same
    /// whether or not it exists. Returns the rules for refs, and whether it was made just now.
    fn judge(
        &self,
        config: &Config,
        user: Option<&[u8]>,
        lookup: &Lookup,
    ) -> Result<(Option<Arc<dyn RefRules>>, bool), Refusal> {
        let Some(policy) = Policy::configured(config, &self.environment)? else { return Ok((None, false)) };
        let place = lookup.common_dir.clone().or_else(|| self.place_for_new());
        let name = place.as_deref().and_then(|place| policy.name_of(place));
        let (Some(place), Some(name)) = (place, name) else {
            return Err(self.unseen("it is not below the policy's root".into()));
        };
        let decide = |action| policy.decide(user, action, &name, None);
        let forbidden = |reason: String| Refusal { kind: RefusalKind::Forbidden, message: reason.clone(), reason };

        decide(Action::Read).refusal().map_or(Ok(()), |reason| Err(self.unseen(reason)))?;
        let is_push = self.service == Service::ReceivePack;
        is_push.then(|| decide(Action::Write).refusal()).flatten().map_or(Ok(()), |reason| Err(forbidden(reason)))?;
        let is_new = is_push && self.may_create && lookup.path.is_none() && paths::is_inside(&place, &self.roots);
        if is_new {
            decide(Action::Create).refusal().map_or(Ok(()), |reason| Err(forbidden(reason)))?;
            Repository::create(&policy.new_folder(&name, &place).map_err(forbidden)?, config, &self.environment)?;
        }
        Ok((Some(Arc::new(policy.for_refs(user, &name))), is_new))
    }

    /// Where the repository would be, if there were one.
    fn place_for_new(&self) -> Option<PathBuf> {
        let path = self.environment.expand_home(Some(&self.path[..]).filter(|path| !path.starts_with(b"-"))?)?;
        let path: &Path = path.components().as_path();
        Some(if path.extension().is_some_and(|end| end == "git") {
            path.to_owned()
        } else {
            path.with_added_extension("git")
        })
    }
}
