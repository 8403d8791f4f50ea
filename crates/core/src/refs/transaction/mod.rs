//! Changing refs: lock, compare, then swap.
//!
//! All that can run out of space is written while preparing. Committing only renames.

mod files;
mod reftable;

use std::collections::BTreeSet;

use super::reflog::ReflogPolicy;
use super::{Backend, RefStore, Resolved, Value, is_valid_name};
use crate::config::Config;
use crate::disk::{self, Disk};
use crate::environment::Environment;
use crate::error::{Error, Result};
use crate::hash::ObjectId;
use crate::text::{Escaped, Quoted};

#[derive(Clone)]
#[non_exhaustive]
pub struct Update {
    /// A full name. If it is a symbolic ref, preparing replaces it by the ref that it leads to.
    pub name: Vec<u8>,
    /// What the ref must hold now: zero if it must not exist, `None` for anything.
    pub old: Option<ObjectId>,
    /// Zero to delete it.
    pub new: ObjectId,
    /// What `new` peels to, if it is a tag.
    pub peeled: Option<ObjectId>,
    /// Why it will not be, or was not, carried out.
    pub failure: Option<Failure>,
    /// The symbolic refs whose logs record it too.
    aliases: Vec<Vec<u8>>,
    /// What the ref held under the lock. Zero if it did not exist.
    found: ObjectId,
}

#[derive(Clone, Debug)]
pub struct Failure {
    /// A few fixed words, for the status that a client shows.
    pub reason: &'static str,
    pub message: String,
}

pub const GENERAL_FAILURE: &str = "failed to update refs";

impl Update {
    pub fn new(name: Vec<u8>, old: Option<ObjectId>, new: ObjectId) -> Self {
        Self {
            name,
            old,
            new,
            peeled: None,
            failure: None,
            aliases: Vec::new(),
            found: ObjectId::zero(new.kind()),
        }
    }

    fn fail(&mut self, reason: &'static str, message: String) {
        self.failure.get_or_insert(Failure { reason, message });
    }

    fn fail_to_lock(&mut self, reason: &'static str, detail: impl std::fmt::Display) {
        self.fail(
            reason,
            format!("cannot lock ref {}: {detail}", Quoted(&self.name)),
        );
    }

    fn is_live(&self) -> bool {
        self.failure.is_none()
    }
}

/// Updates whose refs are locked and checked. Dropping it gives them all up.
pub struct Transaction<'r> {
    updates: Vec<Update>,
    staged: Staged<'r>,
}

enum Staged<'r> {
    Files(Box<files::Staged<'r>>),
    Reftable(Vec<reftable::Staged<'r>>),
}

/// What both formats need in order to write.
pub(crate) struct Writing<'r> {
    refs: &'r RefStore,
    config: &'r Config,
    disk: Disk,
    reflog: ReflogPolicy<'r>,
}

impl<'r> Writing<'r> {
    pub(crate) fn new(
        refs: &'r RefStore,
        config: &'r Config,
        environment: &'r Environment,
        is_bare: bool,
        message: &'r str,
    ) -> Result<Self> {
        if environment.get("GIT_QUARANTINE_PATH").is_some() {
            return Err(Error::Setup(
                "ref updates forbidden inside quarantine environment".into(),
            ));
        }
        Ok(Self {
            refs,
            config,
            disk: Disk::new(config)?,
            reflog: ReflogPolicy::read(config, environment, is_bare, message)?,
        })
    }

    /// An update that cannot be made gets its `failure`. An error concerns all of them.
    pub(crate) fn prepare(self, mut updates: Vec<Update>) -> Result<Transaction<'r>> {
        self.follow_symbolic_refs(&mut updates)?;
        let staged = match &self.refs.backend {
            Backend::Files(store) => {
                Staged::Files(Box::new(files::stage(self, store, &mut updates)?))
            }
            Backend::Reftable(tables) => {
                Staged::Reftable(reftable::stage(&self, tables, &mut updates)?)
            }
        };
        Ok(Transaction { updates, staged })
    }

    fn follow_symbolic_refs(&self, updates: &mut [Update]) -> Result<()> {
        let head = self.refs.resolve(b"HEAD")?.and_then(|head| head.target);
        let mut names = BTreeSet::new();
        for update in updates.iter_mut() {
            if let Some(Resolved {
                target: Some(target),
                ..
            }) = self.refs.resolve(&update.name)?
            {
                update
                    .aliases
                    .push(std::mem::replace(&mut update.name, target));
            }
            if !is_valid_name(&update.name) || !update.name.starts_with(b"refs/") {
                update.fail(
                    "funny refname",
                    format!(
                        "refusing to update ref with bad name {}",
                        Quoted(&update.name)
                    ),
                );
            }
            update
                .aliases
                .extend((head.as_ref() == Some(&update.name)).then(|| b"HEAD".to_vec()));
            if !names.insert(update.name.clone()) {
                return Err(Error::Request(format!(
                    "multiple updates for ref {} not allowed",
                    Quoted(&update.name)
                )));
            }
        }
        for update in updates.iter_mut().filter(|update| !update.new.is_zero()) {
            let directory = [&update.name[..], b"/"].concat();
            if let Some(below) = names
                .range(directory.clone()..)
                .next()
                .filter(|next| next.starts_with(&directory))
            {
                update.fail(
                    "refname conflict",
                    format!(
                        "cannot process {} and {} at the same time",
                        Quoted(&update.name),
                        Quoted(below)
                    ),
                );
            }
        }
        Ok(())
    }

    /// Compares what a locked ref holds with what the update expects.
    fn verify(&self, update: &mut Update) -> Result<()> {
        match (self.refs.read(&update.name)?, update.old) {
            (Value::Id(found, _), Some(old)) if old.is_zero() => update.fail_to_lock(
                "reference already exists",
                format_args!("reference already exists at {found}"),
            ),
            (Value::Id(found, _), Some(old)) if found != old => update.fail_to_lock(
                "incorrect old value provided",
                format_args!("is at {found} but expected {old}"),
            ),
            (Value::Id(found, _), _) => update.found = found,
            (Value::Deleted, Some(old)) if !old.is_zero() => {
                update.fail_to_lock(
                    "reference does not exist",
                    format_args!(
                        "unable to resolve reference {}",
                        Quoted(&update.name.clone())
                    ),
                );
            }
            (Value::Deleted, _) if update.new.is_zero() => {}
            (Value::Deleted, _) => self.check_room(update)?,
            (Value::Unreadable, _) => {
                update.fail_to_lock(GENERAL_FAILURE, "its file cannot be read")
            }
            (Value::Damaged, None) => {}
            (Value::Damaged | Value::Symbolic(_), _) => {
                update.fail_to_lock(GENERAL_FAILURE, "reference broken")
            }
        }
        Ok(())
    }

    /// A name cannot be both a ref and a directory of refs.
    fn check_room(&self, update: &mut Update) -> Result<()> {
        let obstacle = match self.refs.first_below(&update.name)? {
            None => self.refs.first_above(&update.name)?,
            below => below,
        };
        if let Some(obstacle) = obstacle {
            update.fail(
                "refname conflict",
                format!(
                    "'{}' exists; cannot create {}",
                    Escaped(&obstacle),
                    Quoted(&update.name)
                ),
            );
        }
        Ok(())
    }
}

impl Transaction<'_> {
    pub fn updates(&self) -> &[Update] {
        &self.updates
    }

    /// Carries out the updates that have no `failure`. One that fails even now gets one.
    pub fn commit(mut self) -> Vec<Update> {
        match self.staged {
            Staged::Files(staged) => disk::uninterrupted(|| staged.commit(&mut self.updates)),
            Staged::Reftable(stacks) => {
                let written: Vec<_> = disk::uninterrupted(|| {
                    stacks
                        .into_iter()
                        .filter_map(|stack| stack.commit(&mut self.updates))
                        .collect()
                });
                written.into_iter().for_each(reftable::Committed::compact);
            }
        }
        self.updates
    }
}
