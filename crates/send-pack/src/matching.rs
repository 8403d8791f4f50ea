//! Pairing our refs with the server's, as the refspecs say.

use std::collections::BTreeMap;

use foldhash::HashMap;
use packwire_core::protocol::VisibleRefs;
use packwire_core::text::{Escaped, Quoted};
use packwire_core::{Error, ObjectId, Repository, Result, refs};
use packwire_transport::tell;

use crate::refspec::{Form, Refspec, translate};
use crate::update::{State, Update};
use crate::{Push, Scope, Verdict};

/// A refspec that does not fit. The others are still tried, so that all are reported.
struct Misfit(String, Verdict);

fn misfit(message: String) -> Misfit {
    Misfit(message, Verdict::NoMatch)
}

struct Pairing<'r> {
    repository: &'r Repository,
    ours: BTreeMap<Vec<u8>, ObjectId>,
    /// The server's refs in its order, then the new ones.
    updates: Vec<Update>,
    places: HashMap<Vec<u8>, usize>,
    zero: ObjectId,
}

pub(crate) fn pair_refs(
    push: &Push<'_>,
    refspecs: &[Refspec],
) -> Result<Result<Vec<Update>, Verdict>> {
    let repository = push.repository;
    let scope = push.options.scope;
    let zero = ObjectId::zero(repository.hash());
    let mut pairing = Pairing {
        repository,
        ours: BTreeMap::new(),
        updates: Vec::new(),
        places: HashMap::default(),
        zero,
    };
    let local = VisibleRefs::all(repository);
    local.for_each(&[b""], |found| {
        pairing.ours.insert(found.name.to_vec(), found.id);
        Ok(())
    })?;
    for directory in local.unreadable_directories() {
        // A mirror would delete its copies of the refs in there.
        if scope == Scope::Mirror {
            return Err(Error::Setup(format!(
                "cannot read the local refs in {}",
                Quoted(&directory)
            )));
        }
        // Those that are listed come from packed-refs, and may have moved since. They count as broken.
        for (name, id) in &mut pairing.ours {
            if name.starts_with(&directory) {
                *id = zero;
            }
        }
    }
    for found in push
        .greeting
        .refs
        .iter()
        .filter(|found| found.name.starts_with(b"refs/"))
    {
        pairing.place_of(&found.name, found.id);
    }

    let mut verdict = Verdict::Success;
    for refspec in refspecs {
        if let Form::Single { source, target } = &refspec.form
            && let Err(Misfit(message, kind)) =
                pairing.add_single(source, target.as_deref(), refspec.may_force)?
        {
            tell(format_args!("error: {message}"));
            verdict = kind;
        }
    }
    if verdict != Verdict::Success {
        return Ok(Err(verdict));
    }
    let implied = [Refspec {
        may_force: false,
        form: Form::Matching,
    }];
    pairing.add_by_pattern(
        if refspecs.is_empty() {
            &implied
        } else {
            refspecs
        },
        scope,
    )?;
    for update in pairing
        .updates
        .iter_mut()
        .filter(|update| scope == Scope::Mirror && update.state == State::Unmatched)
    {
        update.new = zero;
        update.state = State::Done;
    }
    Ok(Ok(pairing.updates))
}

/// The refs that a short name can mean. A branch, a tag or a name given from `refs/` on beats
/// any other.
fn candidates(short_name: &[u8], exists: impl Fn(&[u8]) -> bool) -> Vec<Vec<u8>> {
    let mut names = refs::full_names(short_name)
        .into_iter()
        .filter(|name| exists(name))
        .collect::<Vec<_>>();
    let is_close = |name: &Vec<u8>| {
        name.len() <= short_name.len() + "refs/".len() || !name.starts_with(b"refs/remotes/")
    };
    if names.iter().any(is_close) {
        names.retain(is_close);
    }
    names
}

impl Pairing<'_> {
    fn place_of(&mut self, name: &[u8], old: ObjectId) -> usize {
        *self.places.entry(name.to_vec()).or_insert_with(|| {
            self.updates.push(Update::unmatched(name.to_vec(), old));
            self.updates.len() - 1
        })
    }

    /// Returns the update that is in the way, if there is one.
    fn pair(
        &mut self,
        source: &[u8],
        new: ObjectId,
        target: &[u8],
        may_force: bool,
    ) -> Result<Option<&Update>> {
        if new.is_zero() && !source.is_empty() {
            // Passing it over would make a mirror delete its good copy.
            return Err(Error::Corrupt(format!(
                "the local ref {} is broken",
                Quoted(source)
            )));
        }
        let place = self.place_of(target, self.zero);
        let update = &mut self.updates[place];
        if update.state != State::Unmatched {
            return Ok(Some(&*update).filter(|update| update.source != source));
        }
        update.source = source.to_vec();
        update.new = new;
        update.may_force = may_force;
        update.state = State::Done;
        Ok(None)
    }

    fn add_single(
        &mut self,
        written: &[u8],
        target: Option<&[u8]>,
        may_force: bool,
    ) -> Result<Result<(), Misfit>> {
        let (source, new) = match &candidates(written, |name| self.ours.contains_key(name))[..] {
            _ if written.is_empty() => (Vec::new(), self.zero),
            [name] => (name.clone(), self.ours[name]),
            [] => match self.repository.resolve_revision(written)? {
                Some(id) => (written.to_vec(), id),
                None => {
                    return Ok(Err(misfit(format!(
                        "src refspec {} does not match any",
                        Escaped(written)
                    ))));
                }
            },
            _ => {
                return Ok(Err(misfit(format!(
                    "src refspec {} matches more than one",
                    Escaped(written)
                ))));
            }
        };
        let resolved = VisibleRefs::all(self.repository)
            .resolve(&source)?
            .filter(|resolved| resolved.id.is_some());
        let own_name = resolved
            .as_ref()
            .map(|resolved| resolved.target.as_deref().unwrap_or(&source));
        let is_usable = |name: &&[u8]| *name == source || name.starts_with(b"refs/heads/");
        let target = target.or(own_name.filter(is_usable)).ok_or_else(|| {
            Error::Setup(format!("{} cannot be resolved to branch", Escaped(&source)))
        })?;
        let target = match self.full_target(target, own_name, new.is_zero()) {
            Ok(target) => target,
            Err(misfit) => return Ok(Err(misfit)),
        };
        Ok(match self.pair(&source, new, &target, may_force)? {
            None => Ok(()),
            Some(other) if other.old.is_zero() => Err(Misfit(
                format!("multiple updates for ref {} not allowed", Quoted(&target)),
                Verdict::Failure,
            )),
            Some(_) => Err(misfit(format!(
                "dst ref {} receives from more than one src",
                Escaped(&target)
            ))),
        })
    }

    fn full_target(
        &self,
        written: &[u8],
        own_name: Option<&[u8]>,
        is_deletion: bool,
    ) -> Result<Vec<u8>, Misfit> {
        let own_directory = [&b"refs/heads/"[..], b"refs/tags/"]
            .into_iter()
            .find(|directory| own_name.is_some_and(|name| name.starts_with(directory)));
        match (
            &candidates(written, |name| self.places.contains_key(name))[..],
            own_directory,
        ) {
            ([name], _) => Ok(name.clone()),
            ([], _) if written.starts_with(b"refs/") => Ok(written.to_vec()),
            ([], _) if is_deletion => Err(misfit(format!(
                "unable to delete {}: remote ref does not exist",
                Quoted(written)
            ))),
            ([], Some(directory)) => Ok([directory, written].concat()),
            ([], None) => Err(misfit(format!(
                "The destination you provided is not a full refname (i.e., starting with \"refs/\"): {}",
                Quoted(written)
            ))),
            _ => Err(misfit(format!(
                "dst refspec {} matches more than one",
                Escaped(written)
            ))),
        }
    }

    fn add_by_pattern(&mut self, refspecs: &[Refspec], scope: Scope) -> Result<()> {
        let matching = refspecs
            .iter()
            .filter(|refspec| matches!(refspec.form, Form::Matching))
            .map(|refspec| refspec.may_force)
            .max();
        for (name, id) in std::mem::take(&mut self.ours) {
            let by_pattern = refspecs.iter().find_map(|refspec| match &refspec.form {
                Form::Pattern { source, target } => {
                    translate(&name, source, target).map(|target| (target, refspec.may_force))
                }
                _ => None,
            });
            let is_in_scope = match scope {
                Scope::Named => name.starts_with(b"refs/heads/") && self.places.contains_key(&name),
                Scope::AllBranches => name.starts_with(b"refs/heads/"),
                Scope::Mirror => true,
            };
            let pair = by_pattern.or_else(|| {
                matching
                    .filter(|_| is_in_scope)
                    .map(|may_force| (name.clone(), may_force))
            });
            let is_wanted = |(target, _): &(Vec<u8>, bool)| {
                !refspecs.iter().any(|refspec| refspec.excludes(target))
            };
            if let Some((target, may_force)) = pair.filter(is_wanted) {
                if !refs::is_valid_name(&target) {
                    return Err(Error::Setup(format!(
                        "{} is not a valid name for a remote ref",
                        Quoted(&target)
                    )));
                }
                self.pair(&name, id, &target, may_force)?;
            }
        }
        Ok(())
    }
}
