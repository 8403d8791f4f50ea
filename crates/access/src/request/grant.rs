//! Applies the access policy to a request, and creates the repository of a push that may do so.
//!
//! The policy is asked by the repository's name before anything depends on whether the repository
//! exists. A user who may not read it thus gets the same answer in both cases.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use bstr::ByteSlice;
use packwire_core::config::Config;
use packwire_core::text::Quoted;
use packwire_core::{Error, Provisional, Repository, Result};
use packwire_receive_pack::RefRules;

use super::lookup::RepositoryLookup;
use super::{Request, idle_timeout};
use crate::policy::{self, Action, Policy};
use crate::{Refusal, RefusalKind, Service, alternates, paths};

/// How many times a push looks again for a repository that other pushes are creating or removing.
/// Each push to a new repository that ends without changing a ref may remove it under the others.
const MAX_RETRIES: u32 = 30;

/// What an admitted request is given.
pub(super) struct Grant {
    pub(super) repository: Repository,
    pub(super) path: PathBuf,
    /// `None` if there is no policy.
    pub(super) ref_rules: Option<Arc<dyn RefRules>>,
    pub(super) provisional: Option<Provisional>,
    pub(super) idle_timeout: Option<Duration>,
}

/// The result of a push's attempt to create a provisional repository, or to share an existing one.
enum ProvisionalLock {
    /// The repository is provisional, and cannot be removed while this is held.
    Taken(Provisional),
    /// The repository is an ordinary one, or it is absent and this request cannot create it.
    NotNeeded,
    /// Another push created or removed the repository at that moment.
    LostRace,
}

impl Request {
    /// Decides whether `user` gets the repository.
    pub(super) fn grant(
        &self,
        mut lookup: RepositoryLookup,
        user: Option<&[u8]>,
    ) -> Result<Grant, Refusal> {
        let mut provisional = None;
        let mut retries = 0;
        loop {
            let Some(policy) = Policy::configured(lookup.config(), &self.environment)? else {
                return self.grant_without_policy(lookup);
            };
            let (git_dir, name) = self.identify_repository(&policy, &lookup)?;
            if lookup.path.is_none() {
                self.authorize_enclosing(&policy, user, &name)?;
            }
            self.authorize(&policy, user, &name)?;

            if self.service == Service::ReceivePack && provisional.is_none() {
                let lock = match &lookup.opened {
                    Ok(repository) => join_provisional(repository)?,
                    Err(_) if self.could_create(&lookup, &git_dir) => {
                        self.create(&policy, user, &name, lookup.config())?
                    }
                    Err(_) => ProvisionalLock::NotNeeded,
                };
                match lock {
                    ProvisionalLock::NotNeeded => {}
                    ProvisionalLock::Taken(lock) => {
                        // Open and authorize it again: `includeIf` can give it settings of its own.
                        provisional = Some(lock);
                        lookup = self.look_up()?;
                        continue;
                    }
                    ProvisionalLock::LostRace if retries < MAX_RETRIES => {
                        std::thread::sleep(Duration::from_millis(retries.into()));
                        retries += 1;
                        lookup = self.look_up()?;
                        continue;
                    }
                    ProvisionalLock::LostRace if lookup.opened.is_ok() => {
                        return Err(self.unseen("it was removed during the request".into()));
                    }
                    // The request is refused below, with the reason why the repository did not
                    // open.
                    ProvisionalLock::LostRace => {}
                }
            }

            let mut repository = match lookup.opened {
                Ok(repository) => repository,
                Err(failure) => return Err(self.unseen(failure.error.to_string())),
            };
            let ref_rules: Arc<dyn RefRules> = Arc::new(policy.ref_rules(user, &name));
            alternates::hide_unreadable(&mut repository, &Arc::new(policy), user)?;
            let idle_timeout = idle_timeout(repository.config())?;
            return Ok(Grant {
                repository,
                path: lookup.path.unwrap_or_default(),
                ref_rules: Some(ref_rules),
                provisional,
                idle_timeout,
            });
        }
    }

    /// As in git, everyone gets any repository that can be opened.
    fn grant_without_policy(&self, lookup: RepositoryLookup) -> Result<Grant, Refusal> {
        let repository = match lookup.opened {
            Ok(repository) => repository,
            Err(failure) => return Err(self.absent(&failure.error, lookup.path.is_some())),
        };
        let idle_timeout = idle_timeout(repository.config())?;
        Ok(Grant {
            repository,
            path: lookup.path.unwrap_or_default(),
            ref_rules: None,
            provisional: None,
            idle_timeout,
        })
    }

    /// Returns where the repository is or would be created, and its name in the policy.
    fn identify_repository(
        &self,
        policy: &Policy,
        lookup: &RepositoryLookup,
    ) -> Result<(PathBuf, Vec<u8>), Refusal> {
        let git_dir = match &lookup.common_dir {
            Some(common_dir) => Some(common_dir.clone()),
            None => policy::path_for_new(&self.path, &self.environment),
        };
        let Some(git_dir) = git_dir else {
            return Err(self.unseen(policy::OUTSIDE_ROOT.into()));
        };

        match policy.name_of(&git_dir) {
            Ok(name) => Ok((git_dir, name)),
            Err(reason) => Err(self.unseen(reason.into())),
        }
    }

    /// Every service needs read access to the repository called `name`, and a push needs write
    /// access too.
    fn authorize(&self, policy: &Policy, user: Option<&[u8]>, name: &[u8]) -> Result<(), Refusal> {
        let read = policy.decide_by_name(user, Action::Read, name, None);
        if !read.is_allowed {
            return Err(self.unseen(read.explanation));
        }

        if self.service == Service::ReceivePack {
            let write = policy.decide_by_name(user, Action::Write, name, None);
            if !write.is_allowed {
                return Err(Refusal::forbidden(write.explanation));
            }
        }
        Ok(())
    }

    /// `a.git/b` is refused as unseen if the repository `a` exists. So a user who may not read `a`
    /// must get that answer if it does not exist, too.
    fn authorize_enclosing(
        &self,
        policy: &Policy,
        user: Option<&[u8]>,
        name: &[u8],
    ) -> Result<(), Refusal> {
        // The policy is asked once for each, so a path must not be able to hold thousands.
        const MAX_ENCLOSING: usize = 8;
        for (count, end) in name.find_iter(".git/").enumerate() {
            if count == MAX_ENCLOSING {
                return Err(self.unseen("too many parts of its path end with .git".into()));
            }
            let read = policy.decide_by_name(user, Action::Read, &name[..end], None);
            if !read.is_allowed {
                return Err(self.unseen(read.explanation));
            }
        }
        Ok(())
    }

    /// Whether the front end allows a repository to be created at `git_dir`, and none was found.
    fn could_create(&self, lookup: &RepositoryLookup, git_dir: &Path) -> bool {
        self.may_create && lookup.path.is_none() && paths::is_inside_all(git_dir, &self.roots)
    }

    /// Creates a provisional repository called `name`, if the policy allows `user` to.
    fn create(
        &self,
        policy: &Policy,
        user: Option<&[u8]>,
        name: &[u8],
        config: &Config,
    ) -> Result<ProvisionalLock, Refusal> {
        let create = policy.decide_by_name(user, Action::Create, name, None);
        if !create.is_allowed {
            return Err(Refusal::forbidden(create.explanation));
        }
        let path = policy.new_path(name).map_err(Refusal::forbidden)?;

        // Anything there is another push's new repository, or a corrupt one that must be left
        // alone.
        if let Ok(mut entries) = path.read_dir()
            && entries.next().is_some()
        {
            return Ok(ProvisionalLock::LostRace);
        }
        match Provisional::create(&path, config, &self.environment)? {
            Some(lock) => Ok(ProvisionalLock::Taken(lock)),
            None => Ok(ProvisionalLock::LostRace),
        }
    }

    /// The one refusal for a repository that is absent and for one that the user may not read.
    fn unseen(&self, reason: String) -> Refusal {
        Refusal {
            kind: RefusalKind::Unseen,
            message: self.not_found_message(),
            reason,
        }
    }

    /// The refusal for a repository that cannot be opened, where there is no policy.
    fn absent(&self, error: &Error, was_found: bool) -> Refusal {
        let reason = error.to_string();
        // A client that is confined to a root is not told the reason, which could name paths
        // outside it. Nor is a peer told why a repository did not open, which names config files.
        let may_know = self.roots.is_empty() && (!was_found || self.is_from_plain_program());
        let message = if may_know {
            reason.clone()
        } else {
            self.not_found_message()
        };
        Refusal {
            kind: RefusalKind::Absent,
            message,
            reason,
        }
    }

    fn not_found_message(&self) -> String {
        format!(
            "{} does not appear to be a git repository, or access to it is denied",
            Quoted(self.client_path.as_ref().unwrap_or(&self.path))
        )
    }
}

/// Keeps `repository` from being removed during this push, if another push has only just created
/// it.
fn join_provisional(repository: &Repository) -> Result<ProvisionalLock> {
    match Provisional::join(repository.common_dir()) {
        Ok(Some(lock)) => Ok(ProvisionalLock::Taken(lock)),
        Ok(None) => Ok(ProvisionalLock::NotNeeded),
        Err(Error::Busy(_)) => Ok(ProvisionalLock::LostRace),
        Err(error) => Err(error),
    }
}
