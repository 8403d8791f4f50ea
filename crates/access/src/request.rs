//! Deciding whether a request gets its repository.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use packwire_core::config::Config;
use packwire_core::control::USER_VARIABLE;
use packwire_core::text::{self, Quoted};
use packwire_core::trace::warn;
use packwire_core::{Environment, Error, Located, PathRule, Provisional, Repository, Result};
use packwire_receive_pack::RefRules;

use crate::admission::Admission;
use crate::audit::Record;
use crate::policy::{self, Action, POLICY_VARIABLE, Policy};
use crate::witness::Witness;
use crate::{Refusal, RefusalKind, Service, User, alternates, paths, settings};

#[non_exhaustive]
pub struct Request {
    pub service: Service,
    pub path: Vec<u8>,
    pub rule: PathRule,
    pub environment: Environment,
    pub user: User,
    /// The repository must lie in each of these directories, wherever links lead.
    pub roots: Vec<PathBuf>,
    /// The directory that paths count from, if it is not among the `roots`. Links may lead out of it,
    /// but as in a root, a bare repository inside another is not served.
    pub base: Option<PathBuf>,
    /// Whether a push may make its repository, if the policy lets the user.
    pub may_create: bool,
    /// For the log: how it came, and what it is called.
    pub transport: &'static str,
    pub label: &'static str,
}

/// How long a client may neither send nor read.
pub fn idle_timeout(config: &Config) -> Result<Option<Duration>> {
    Ok(config
        .limit("packwire.idletimeout")?
        .map(Duration::from_secs))
}

/// A repository that was found, or why none was.
struct Lookup {
    path: Option<PathBuf>,
    common_dir: Option<PathBuf>,
    opened: Result<Repository, Unopened>,
}

struct Unopened {
    error: Error,
    /// The operator's settings, which decide what the peer is told.
    config: Config,
}

impl Lookup {
    fn config(&self) -> &Config {
        match &self.opened {
            Ok(repository) => repository.config(),
            Err(unopened) => &unopened.config,
        }
    }
}

/// What a request is given.
struct Grant {
    repository: Repository,
    path: PathBuf,
    ref_rules: Option<Arc<dyn RefRules>>,
    provisional: Option<Provisional>,
}

/// Whether a push has got its hold on a repository that may be provisional.
enum Hold {
    Taken(Provisional),
    NotNeeded,
    /// Another push made or removed the repository at that moment.
    Missed,
}

fn join(repository: &Repository) -> Result<Hold> {
    match Provisional::join(repository.common_dir()) {
        Ok(Some(hold)) => Ok(Hold::Taken(hold)),
        Ok(None) => Ok(Hold::NotNeeded),
        Err(Error::Busy(_)) => Ok(Hold::Missed),
        Err(error) => Err(error),
    }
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
            base: None,
            may_create: true,
            transport: if environment.get("SSH_CONNECTION").is_some() {
                "ssh"
            } else {
                "local"
            },
            label: service.name(),
            environment,
        }
    }

    /// A refusal has been logged by the time it is returned, and has created nothing.
    pub fn admit(self) -> Result<Admission, Refusal> {
        let lookup = self.look_up()?;
        let config = lookup.config();
        // Finding the account's name takes a tenth of a ref listing's time.
        let needs_name = !matches!(self.user, User::Login)
            || self.environment.get(POLICY_VARIABLE).is_some()
            || config
                .entries()
                .any(|entry| entry.key().starts_with(b"packwire."));
        let user = if needs_name { self.user.name() } else { None };
        let mut record = Record::start(&self, config, user.as_deref(), lookup.path.as_deref())?;
        settings::setting_warnings(config)
            .into_iter()
            .for_each(warn);

        let granted = self.grant(lookup, user.as_deref()).and_then(|grant| {
            let timeout = idle_timeout(grant.repository.config())?;
            Ok((grant, timeout))
        });
        let (
            Grant {
                mut repository,
                path,
                ref_rules,
                provisional,
            },
            idle_timeout,
        ) = match granted {
            Ok(granted) => granted,
            Err(refusal) => {
                if let Some(record) = record {
                    record.refuse(&refusal.reason);
                }
                return Err(refusal);
            }
        };
        // These would show that the repository exists, so they come only now.
        settings::repository_warnings(repository.config())
            .into_iter()
            .for_each(warn);
        match &user {
            Some(name) => repository
                .environment_mut()
                .set(USER_VARIABLE, text::as_path(name)),
            None => repository.environment_mut().remove(USER_VARIABLE),
        }
        if let Some(record) = &mut record {
            repository.keep_facts();
            if provisional.is_some() {
                record.set_repository(&path);
            }
        }
        let witness = Arc::new(Witness::new(record, provisional));
        Ok(Admission {
            repository,
            service: self.service,
            written: self.path,
            path,
            ref_rules,
            idle_timeout,
            witness,
        })
    }

    /// Logs a refusal that does not depend on the repository.
    pub fn refuse(self, reason: &str) -> Refusal {
        if let Some(record) = self.record_without_repository() {
            record.refuse(reason);
        }
        forbidden(reason.into())
    }

    /// As [`refuse`](Self::refuse), with the outcome that `error` stands for.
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

    /// For logging a client that was turned away before it had named a service.
    pub fn unparsed(path: &[u8], environment: Environment) -> Self {
        Self {
            label: "unknown",
            ..Self::new(Service::UploadPack, path, environment)
        }
    }

    fn record_without_repository(&self) -> Option<Record> {
        let config = Config::of_operator(&self.environment).ok()?;
        Record::start(self, &config, self.user.name().as_deref(), None).ok()?
    }

    fn look_up(&self) -> Result<Lookup> {
        let unopened =
            |error| Config::of_operator(&self.environment).map(|config| Unopened { error, config });
        let found = match self.locate() {
            Ok(found) => found,
            Err(error) => {
                return Ok(Lookup {
                    path: None,
                    common_dir: None,
                    opened: Err(unopened(error)?),
                });
            }
        };
        let [_, common_dir, _] = found.directories(&self.environment);
        let path = found.path().to_owned();
        let opened = match found.open(self.environment.clone()) {
            Ok(repository) => Ok(repository),
            Err(error) => Err(unopened(error)?),
        };
        Ok(Lookup {
            path: Some(path),
            common_dir: Some(common_dir),
            opened,
        })
    }

    fn locate(&self) -> Result<Located> {
        let found = Located::find(&self.path, self.rule, &self.environment)?;
        let directories = found.directories(&self.environment);
        if !directories
            .iter()
            .all(|directory| paths::is_inside(directory, &self.roots))
        {
            return Err(Error::Setup(
                "it lies outside the folder that is served".into(),
            ));
        }
        let [_, common_dir, _] = &directories;
        if self
            .roots
            .iter()
            .chain(&self.base)
            .any(|root| paths::is_nested_and_bare(common_dir, root))
        {
            return Err(Error::Setup("it is inside another repository".into()));
        }
        Ok(found)
    }

    /// Applies the policy, if there is one, and makes the repository if a push may.
    fn grant(&self, mut lookup: Lookup, user: Option<&[u8]>) -> Result<Grant, Refusal> {
        // While pushes to a new repository end without a change, each may remove it under the others.
        const MAX_TRIES: u32 = 30;
        let mut provisional = None;
        let mut tries = 0;
        loop {
            let Some(policy) = Policy::configured(lookup.config(), &self.environment)? else {
                let repository = lookup
                    .opened
                    .map_err(|unopened| self.absent(&unopened.error))?;
                let path = lookup.path.unwrap_or_default();
                return Ok(Grant {
                    repository,
                    path,
                    ref_rules: None,
                    provisional: None,
                });
            };
            let (place, name) = self.authorize(&policy, user, &lookup)?;
            if self.service == Service::ReceivePack && provisional.is_none() {
                let attempt = match &lookup.opened {
                    Ok(repository) => join(repository)?,
                    Err(_) if self.would_create(&lookup, &place) => {
                        self.create(&policy, user, &name, &lookup)?
                    }
                    Err(_) => Hold::NotNeeded,
                };
                match attempt {
                    Hold::NotNeeded => {}
                    // It is opened and judged again, since `includeIf` can give it settings of its own.
                    Hold::Taken(hold) => {
                        provisional = Some(hold);
                        lookup = self.look_up()?;
                        continue;
                    }
                    Hold::Missed if tries < MAX_TRIES => {
                        std::thread::sleep(Duration::from_millis(tries.into()));
                        tries += 1;
                        lookup = self.look_up()?;
                        continue;
                    }
                    Hold::Missed if lookup.opened.is_ok() => {
                        return Err(self.unseen("it was removed during the request".into()));
                    }
                    Hold::Missed => {}
                }
            }
            let mut repository = lookup
                .opened
                .map_err(|unopened| self.unseen(unopened.error.to_string()))?;
            let ref_rules: Arc<dyn RefRules> = Arc::new(policy.for_refs(user, &name));
            alternates::hide_unreadable(&mut repository, &Arc::new(policy), user)?;
            let path = lookup.path.unwrap_or_default();
            return Ok(Grant {
                repository,
                path,
                ref_rules: Some(ref_rules),
                provisional,
            });
        }
    }

    fn create(
        &self,
        policy: &Policy,
        user: Option<&[u8]>,
        name: &[u8],
        lookup: &Lookup,
    ) -> Result<Hold, Refusal> {
        if let Some(reason) = policy
            .decide_by_name(user, Action::Create, name, None)
            .refusal()
        {
            return Err(forbidden(reason));
        }
        let path = policy.new_path(name).map_err(forbidden)?;
        // What is there is another push's new repository, or a damaged one that must be left alone.
        if path
            .read_dir()
            .is_ok_and(|mut entries| entries.next().is_some())
        {
            return Ok(Hold::Missed);
        }
        Ok(
            Provisional::create(&path, lookup.config(), &self.environment)?
                .map_or(Hold::Missed, Hold::Taken),
        )
    }

    /// Decides by the repository's name alone, so that the answer is the same whether or not it
    /// exists. Returns where it is or would be, and that name.
    fn authorize(
        &self,
        policy: &Policy,
        user: Option<&[u8]>,
        lookup: &Lookup,
    ) -> Result<(PathBuf, Vec<u8>), Refusal> {
        let place = lookup
            .common_dir
            .clone()
            .or_else(|| policy::path_for_new(&self.path, &self.environment));
        let place = place.ok_or_else(|| self.unseen("it is not below the policy's root".into()))?;
        let name = policy
            .name_of(&place)
            .map_err(|reason| self.unseen(reason.into()))?;
        if let Some(reason) = policy
            .decide_by_name(user, Action::Read, &name, None)
            .refusal()
        {
            return Err(self.unseen(reason));
        }
        if self.service == Service::ReceivePack
            && let Some(reason) = policy
                .decide_by_name(user, Action::Write, &name, None)
                .refusal()
        {
            return Err(forbidden(reason));
        }
        Ok((place, name))
    }

    fn would_create(&self, lookup: &Lookup, place: &Path) -> bool {
        self.may_create && lookup.path.is_none() && paths::is_inside(place, &self.roots)
    }

    fn unseen(&self, reason: String) -> Refusal {
        let message = format!(
            "{} does not appear to be a git repository, or access to it is denied",
            Quoted(&self.path)
        );
        Refusal {
            kind: RefusalKind::Unseen,
            message,
            reason,
        }
    }

    /// Without a policy. Under a root, the reason could name paths outside it.
    fn absent(&self, error: &Error) -> Refusal {
        let reason = error.to_string();
        if self.roots.is_empty() {
            Refusal {
                kind: RefusalKind::Absent,
                message: reason.clone(),
                reason,
            }
        } else {
            Refusal {
                kind: RefusalKind::Absent,
                ..self.unseen(reason)
            }
        }
    }
}

fn forbidden(reason: String) -> Refusal {
    Refusal {
        kind: RefusalKind::Forbidden,
        message: reason.clone(),
        reason,
    }
}
