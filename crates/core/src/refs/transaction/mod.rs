//! Ref transactions: lock the refs, compare their old values, then swap in the new ones.
//!
//! A ref's old value counts only when it is read under the lock. New values are written while
//! preparing, so that a full disk is noticed before any ref moves, and a commit renames them into place.

mod failure;
mod files;
mod reftable;
#[cfg(test)]
mod tests;

use std::collections::BTreeSet;

pub use failure::{Failure, FailureKind, GENERAL_FAILURE};

use super::reflog::ReflogPolicy;
use super::{Backend, RefStore, RefValue, is_valid_name};
use crate::config::Config;
use crate::disk::{self, Disk};
use crate::environment::Environment;
use crate::error::{Error, Result};
use crate::hash::ObjectId;
use crate::text::{Escaped, Quoted};

/// The change of one ref, as part of a [`Transaction`].
#[derive(Clone)]
#[non_exhaustive]
pub struct Update {
    /// The ref's full name. If it is a symbolic ref, preparing replaces the name by its target.
    pub name: Vec<u8>,
    /// The value that the ref must have now. Zero means that it must not exist, and `None` accepts
    /// any value.
    pub old: Option<ObjectId>,
    /// The new value, or zero to delete the ref.
    pub new: ObjectId,
    /// What `new` peels to, if it is a tag.
    pub peeled: Option<ObjectId>,
    /// Why the update will not be, or was not, carried out.
    pub failure: Option<Failure>,
    /// Meaningful only while there is a `failure`.
    failure_kind: FailureKind,
    /// The symbolic refs that point to the ref. Their reflogs record the update too.
    aliases: Vec<Vec<u8>>,
    /// The value that the ref had under the lock, or zero if it did not exist.
    found: ObjectId,
}

impl Update {
    /// An update of the ref `name`. The arguments are as for the fields of the same names.
    pub fn new(name: Vec<u8>, old: Option<ObjectId>, new: ObjectId) -> Self {
        Self {
            name,
            old,
            new,
            peeled: None,
            failure: None,
            failure_kind: FailureKind::Other,
            aliases: Vec::new(),
            found: ObjectId::zero(new.kind()),
        }
    }

    /// The cause of [`failure`](Self::failure), or `None` if the update has not failed.
    pub fn failure_kind(&self) -> Option<FailureKind> {
        if self.is_live() {
            None
        } else {
            Some(self.failure_kind)
        }
    }

    /// Only the first failure is kept.
    fn fail(&mut self, kind: FailureKind, message: String) {
        if self.is_live() {
            self.failure = Some(Failure {
                reason: kind.reason(),
                message,
            });
            self.failure_kind = kind;
        }
    }

    /// The message starts as git's does, because scripts look for "cannot lock ref".
    fn fail_to_lock(&mut self, kind: FailureKind, detail: impl std::fmt::Display) {
        let message = format!("cannot lock ref {}: {detail}", Quoted(&self.name));
        self.fail(kind, message);
    }

    fn fail_with(&mut self, error: &Error) {
        self.fail(FailureKind::of_error(error), error.for_peer());
    }

    /// Whether the update has not failed so far.
    fn is_live(&self) -> bool {
        self.failure.is_none()
    }

    /// The refs whose reflogs record this update. The ref itself is among them only if it gets a
    /// new value, as a deleted ref loses its reflog.
    fn logged_names(&self) -> impl Iterator<Item = &Vec<u8>> {
        let gets_new_value = !self.new.is_zero() && self.found != self.new;
        let own = if gets_new_value {
            Some(&self.name)
        } else {
            None
        };
        own.into_iter().chain(&self.aliases)
    }
}

/// A set of updates whose refs are locked and checked. Dropping it releases the locks, and
/// changes no ref.
pub struct Transaction<'r> {
    updates: Vec<Update>,
    staged: StagedUpdates<'r>,
}

enum StagedUpdates<'r> {
    Files(Box<files::StagedFiles<'r>>),
    Reftable(Vec<reftable::StagedTable<'r>>),
}

/// The ref store and the settings that a transaction needs in either format.
pub(crate) struct TransactionContext<'r> {
    refs: &'r RefStore,
    config: &'r Config,
    disk: Disk,
    reflog: ReflogPolicy<'r>,
}

impl<'r> TransactionContext<'r> {
    /// `message` is for the reflogs. Fails inside a quarantine, since a ref must not point to
    /// objects that may yet be discarded.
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

    /// Locks and checks the refs. An update that cannot be made gets a `failure`, and the others go
    /// on. An error means that none can be made.
    pub(crate) fn prepare(self, mut updates: Vec<Update>) -> Result<Transaction<'r>> {
        self.resolve_names(&mut updates)?;
        let staged = match &self.refs.backend {
            Backend::Files(store) => {
                StagedUpdates::Files(Box::new(files::stage(self, store, &mut updates)?))
            }
            Backend::Reftable(tables) => {
                StagedUpdates::Reftable(reftable::stage(&self, tables, &mut updates)?)
            }
        };
        Ok(Transaction { updates, staged })
    }

    /// Replaces each symbolic ref by its target, and fails the updates whose names are invalid or
    /// conflict with each other.
    fn resolve_names(&self, updates: &mut [Update]) -> Result<()> {
        let head_target = self.refs.resolve(b"HEAD")?.and_then(|head| head.target);
        let mut names = BTreeSet::new();
        for update in updates.iter_mut() {
            if let Some(resolved) = self.refs.resolve(&update.name)?
                && let Some(target) = resolved.target
            {
                let symbolic_name = std::mem::replace(&mut update.name, target);
                update.aliases.push(symbolic_name);
            }
            if !is_valid_name(&update.name) || !update.name.starts_with(b"refs/") {
                let message = format!(
                    "refusing to update ref with bad name {}",
                    Quoted(&update.name)
                );
                update.fail(FailureKind::InvalidName, message);
            }
            if head_target.as_ref() == Some(&update.name) {
                update.aliases.push(b"HEAD".to_vec());
            }
            if !names.insert(update.name.clone()) {
                return Err(Error::Request(format!(
                    "multiple updates for ref {} not allowed",
                    Quoted(&update.name)
                )));
            }
        }

        for update in updates.iter_mut().filter(|update| !update.new.is_zero()) {
            let directory = [&update.name[..], b"/"].concat();
            if let Some(next) = names.range(directory.clone()..).next()
                && next.starts_with(&directory)
            {
                let message = format!(
                    "cannot process {} and {} at the same time",
                    Quoted(&update.name),
                    Quoted(next)
                );
                update.fail(FailureKind::NameConflict, message);
            }
        }
        Ok(())
    }

    /// Compares the ref's current value with the expected one, and fails the update if they differ.
    fn verify(&self, update: &mut Update) -> Result<()> {
        match (self.refs.read(&update.name)?, update.old) {
            (RefValue::Id(found, _), Some(old)) if old.is_zero() => update.fail_to_lock(
                FailureKind::AlreadyExists,
                format_args!("reference already exists at {found}"),
            ),
            (RefValue::Id(found, _), Some(old)) if found != old => update.fail_to_lock(
                FailureKind::IncorrectOldValue,
                format_args!("is at {found} but expected {old}"),
            ),
            (RefValue::Id(found, _), _) => update.found = found,
            (RefValue::Deleted, Some(old)) if !old.is_zero() => {
                let detail = format!("unable to resolve reference {}", Quoted(&update.name));
                update.fail_to_lock(FailureKind::DoesNotExist, detail);
            }
            (RefValue::Deleted, _) if update.new.is_zero() => {}
            (RefValue::Deleted, _) => self.check_name_conflicts(update)?,
            (RefValue::Unreadable, _) => {
                update.fail_to_lock(FailureKind::Unreadable, "its file cannot be read")
            }
            (RefValue::Corrupt, None) => {}
            (RefValue::Corrupt | RefValue::Symbolic(_), _) => {
                update.fail_to_lock(FailureKind::Broken, "reference broken")
            }
        }
        Ok(())
    }

    /// Fails the update if an existing ref conflicts with its name, since no name can be both a ref
    /// and a directory of refs.
    fn check_name_conflicts(&self, update: &mut Update) -> Result<()> {
        let conflicting = match self.refs.first_below(&update.name)? {
            None => self.refs.first_above(&update.name)?,
            below => below,
        };
        if let Some(conflicting) = conflicting {
            update.fail(
                FailureKind::NameConflict,
                format!(
                    "'{}' exists; cannot create {}",
                    Escaped(&conflicting),
                    Quoted(&update.name)
                ),
            );
        }
        Ok(())
    }
}

impl Transaction<'_> {
    /// The updates, in the order in which they were given. Those with a `failure` will be skipped.
    pub fn updates(&self) -> &[Update] {
        &self.updates
    }

    /// Carries out the updates that have no `failure`, and returns all updates. An update that
    /// fails at this stage gets a `failure` too.
    pub fn commit(mut self) -> Vec<Update> {
        match self.staged {
            StagedUpdates::Files(staged) => {
                disk::uninterrupted(|| staged.commit(&mut self.updates))
            }
            StagedUpdates::Reftable(stacks) => {
                let mut written = Vec::new();
                disk::uninterrupted(|| {
                    for stack in stacks {
                        if let Some(committed) = stack.commit(&mut self.updates) {
                            written.push(committed);
                        }
                    }
                });
                for stack in written {
                    stack.compact();
                }
            }
        }
        self.updates
    }
}
