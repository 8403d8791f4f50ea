//! Matching local refs with the server's refs, as the refspecs say.
//!
//! Each of the server's refs gets at most one source. Explicit refspecs are matched first, so they
//! take precedence over patterns. A broken local ref is an error and is never skipped, because a
//! mirror push would then delete the server's good copy. The messages for refspecs that do not
//! match have git's wording, which scripts and git's tests look for.

use std::collections::BTreeMap;

use foldhash::HashMap;
use packwire_core::protocol::VisibleRefs;
use packwire_core::text::{Escaped, Quoted};
use packwire_core::{Error, ObjectId, Repository, Result, refs};
use packwire_transport::{RemoteRef, tell};

use crate::refspec::{Refspec, RefspecForm, apply_pattern};
use crate::update::{PushStatus, RefPush};
use crate::{Scope, Verdict};

/// Why a refspec does not match. The other refspecs are still tried, so that all are reported.
struct RefspecMismatch {
    message: String,
    verdict: Verdict,
}

fn no_match(message: String) -> RefspecMismatch {
    RefspecMismatch {
        message,
        verdict: Verdict::NoMatch,
    }
}

struct RefMatcher<'r> {
    repository: &'r Repository,
    /// A broken ref has the zero id.
    local_refs: BTreeMap<Vec<u8>, ObjectId>,
    /// The server's refs in the order of its advertisement, then the refs to create.
    updates: Vec<RefPush>,
    /// The index in `updates` of each name.
    index_of: HashMap<Vec<u8>, usize>,
    zero: ObjectId,
}

/// Returns an entry for each of the server's refs and for each ref to create.
///
/// If some refspecs do not match, this reports each on standard error and returns the push's
/// verdict as the inner error.
pub(crate) fn match_refs(
    repository: &Repository,
    remote_refs: &[RemoteRef],
    refspecs: &[Refspec],
    scope: Scope,
) -> Result<Result<Vec<RefPush>, Verdict>> {
    let mut matcher = RefMatcher {
        repository,
        local_refs: read_local_refs(repository, scope)?,
        updates: Vec::new(),
        index_of: HashMap::default(),
        zero: ObjectId::zero(repository.hash()),
    };
    for remote_ref in remote_refs {
        if remote_ref.name.starts_with(b"refs/") {
            matcher.find_or_add(&remote_ref.name, remote_ref.id);
        }
    }

    let mut verdict = Verdict::Success;
    for refspec in refspecs {
        if let RefspecForm::Single {
            source,
            destination,
        } = &refspec.form
            && let Err(mismatch) =
                matcher.match_single(source, destination.as_deref(), refspec.may_force)?
        {
            tell(format_args!("error: {}", mismatch.message));
            verdict = mismatch.verdict;
        }
    }
    if verdict != Verdict::Success {
        return Ok(Err(verdict));
    }

    if refspecs.is_empty() {
        let implied = Refspec {
            may_force: false,
            form: RefspecForm::Matching,
        };
        matcher.match_patterns(&[implied], scope)?;
    } else {
        matcher.match_patterns(refspecs, scope)?;
    }

    if scope == Scope::Mirror {
        for update in &mut matcher.updates {
            if update.status == PushStatus::Unmatched {
                update.new = matcher.zero;
                update.status = PushStatus::Accepted;
            }
        }
    }
    Ok(Ok(matcher.updates))
}

fn read_local_refs(repository: &Repository, scope: Scope) -> Result<BTreeMap<Vec<u8>, ObjectId>> {
    let mut local_refs = BTreeMap::new();
    let visible = VisibleRefs::all(repository);
    visible.for_each(&[b""], |found| {
        local_refs.insert(found.name.to_vec(), found.id);
        Ok(())
    })?;

    for directory in visible.unreadable_directories() {
        // A mirror push would delete the server's copies of the refs in this directory.
        if scope == Scope::Mirror {
            return Err(Error::Setup(format!(
                "cannot read the local refs in {}",
                Quoted(&directory)
            )));
        }
        // Any refs listed under this directory come from packed-refs, and an unreadable loose ref
        // may override them. So they count as broken.
        for (name, id) in &mut local_refs {
            if name.starts_with(&directory) {
                *id = ObjectId::zero(repository.hash());
            }
        }
    }
    Ok(local_refs)
}

/// The existing refs that `short_name` can mean.
///
/// A match that needs `refs/remotes/` put in front is weak, and counts only if there is no other.
fn candidates(short_name: &[u8], exists: impl Fn(&[u8]) -> bool) -> Vec<Vec<u8>> {
    let mut names = refs::full_names(short_name)
        .into_iter()
        .filter(|name| exists(name))
        .collect::<Vec<_>>();
    let is_strong = |name: &Vec<u8>| {
        name.len() <= short_name.len() + "refs/".len() || !name.starts_with(b"refs/remotes/")
    };
    if names.iter().any(is_strong) {
        names.retain(is_strong);
    }
    names
}

impl RefMatcher<'_> {
    /// The index in `updates` of the remote ref `name`. A new entry gets the value `old`.
    fn find_or_add(&mut self, name: &[u8], old: ObjectId) -> usize {
        *self.index_of.entry(name.to_vec()).or_insert_with(|| {
            self.updates.push(RefPush::unmatched(name.to_vec(), old));
            self.updates.len() - 1
        })
    }

    /// Makes `source` the source of `destination`. If the destination already has a different
    /// source, this changes nothing and returns the conflicting update.
    fn assign(
        &mut self,
        source: &[u8],
        new: ObjectId,
        destination: &[u8],
        may_force: bool,
    ) -> Result<Option<&RefPush>> {
        if new.is_zero() && !source.is_empty() {
            return Err(Error::Corrupt(format!(
                "the local ref {} is broken",
                Quoted(source)
            )));
        }

        let index = self.find_or_add(destination, self.zero);
        let update = &mut self.updates[index];
        if update.status == PushStatus::Unmatched {
            update.source = source.to_vec();
            update.new = new;
            update.may_force = may_force;
            update.status = PushStatus::Accepted;
        } else if update.source != source {
            return Ok(Some(update));
        }
        Ok(None)
    }

    /// Matches a refspec that has no pattern.
    fn match_single(
        &mut self,
        source: &[u8],
        destination: Option<&[u8]>,
        may_force: bool,
    ) -> Result<Result<(), RefspecMismatch>> {
        let (source, new) = match self.resolve_source(source)? {
            Ok(resolved) => resolved,
            Err(mismatch) => return Ok(Err(mismatch)),
        };

        // The ref that the source is or, as a symbolic ref, points to.
        let resolved = VisibleRefs::all(self.repository).resolve(&source)?;
        let source_ref = match &resolved {
            Some(resolved) if resolved.id.is_some() => {
                Some(resolved.target.as_deref().unwrap_or(&source))
            }
            _ => None,
        };
        let destination = match (destination, source_ref) {
            (Some(destination), _) => destination,
            // A symbolic ref implies a destination only if it points to a branch.
            (None, Some(name)) if name == source || name.starts_with(b"refs/heads/") => name,
            (None, _) => {
                return Err(Error::Setup(format!(
                    "{} cannot be resolved to branch",
                    Escaped(&source)
                )));
            }
        };
        let destination = match self.resolve_destination(destination, source_ref, new.is_zero()) {
            Ok(destination) => destination,
            Err(mismatch) => return Ok(Err(mismatch)),
        };

        Ok(match self.assign(&source, new, &destination, may_force)? {
            None => Ok(()),
            Some(conflict) if conflict.old.is_zero() => Err(RefspecMismatch {
                message: format!(
                    "multiple updates for ref {} not allowed",
                    Quoted(&destination)
                ),
                verdict: Verdict::Failure,
            }),
            Some(_) => Err(no_match(format!(
                "dst ref {} receives from more than one src",
                Escaped(&destination)
            ))),
        })
    }

    /// The full name and the value of a refspec's source. A revision that is no ref under `refs/`
    /// keeps its text as its name. A deletion has an empty name and the zero id.
    fn resolve_source(
        &self,
        written: &[u8],
    ) -> Result<Result<(Vec<u8>, ObjectId), RefspecMismatch>> {
        if written.is_empty() {
            return Ok(Ok((Vec::new(), self.zero)));
        }
        let names = candidates(written, |name| self.local_refs.contains_key(name));
        Ok(match &names[..] {
            [name] => Ok((name.clone(), self.local_refs[name])),
            [] => match self.repository.resolve_revision(written)? {
                Some(id) => Ok((written.to_vec(), id)),
                None => Err(no_match(format!(
                    "src refspec {} does not match any",
                    Escaped(written)
                ))),
            },
            _ => Err(no_match(format!(
                "src refspec {} matches more than one",
                Escaped(written)
            ))),
        })
    }

    /// The full name of a refspec's destination. A short name that the server does not have becomes
    /// a branch or a tag if `source_ref` is one.
    fn resolve_destination(
        &self,
        written: &[u8],
        source_ref: Option<&[u8]>,
        is_deletion: bool,
    ) -> Result<Vec<u8>, RefspecMismatch> {
        let source_prefix = [&b"refs/heads/"[..], b"refs/tags/"]
            .into_iter()
            .find(|prefix| source_ref.is_some_and(|name| name.starts_with(prefix)));
        let names = candidates(written, |name| self.index_of.contains_key(name));
        match (&names[..], source_prefix) {
            ([name], _) => Ok(name.clone()),
            ([], _) if written.starts_with(b"refs/") => Ok(written.to_vec()),
            ([], _) if is_deletion => Err(no_match(format!(
                "unable to delete {}: remote ref does not exist",
                Quoted(written)
            ))),
            ([], Some(prefix)) => Ok([prefix, written].concat()),
            ([], None) => Err(no_match(format!(
                "The destination you provided is not a full refname (i.e., starting with \"refs/\"): {}",
                Quoted(written)
            ))),
            _ => Err(no_match(format!(
                "dst refspec {} matches more than one",
                Escaped(written)
            ))),
        }
    }

    /// Matches each local ref against the first pattern that fits it, or else against `:`. Negative
    /// refspecs apply to the resulting destination.
    fn match_patterns(&mut self, refspecs: &[Refspec], scope: Scope) -> Result<()> {
        // `None` if there is no `:`, and true if there is a `+:`.
        let matching_may_force = refspecs
            .iter()
            .filter(|refspec| matches!(refspec.form, RefspecForm::Matching))
            .map(|refspec| refspec.may_force)
            .max();

        for (name, id) in std::mem::take(&mut self.local_refs) {
            let (destination, may_force) =
                if let Some(matched) = first_pattern_match(refspecs, &name) {
                    matched
                } else if let Some(may_force) = matching_may_force
                    && self.is_in_scope(&name, scope)
                {
                    (name.clone(), may_force)
                } else {
                    continue;
                };
            if refspecs
                .iter()
                .any(|refspec| refspec.excludes(&destination))
            {
                continue;
            }
            if !refs::is_valid_name(&destination) {
                return Err(Error::Setup(format!(
                    "{} is not a valid name for a remote ref",
                    Quoted(&destination)
                )));
            }

            // A conflict is no error here: the destination keeps its earlier source.
            self.assign(&name, id, &destination, may_force)?;
        }
        Ok(())
    }

    /// Whether the refspec `:` covers the local ref `name`.
    fn is_in_scope(&self, name: &[u8], scope: Scope) -> bool {
        match scope {
            Scope::Named => name.starts_with(b"refs/heads/") && self.index_of.contains_key(name),
            Scope::AllBranches => name.starts_with(b"refs/heads/"),
            Scope::Mirror => true,
        }
    }
}

/// The destination that the first matching pattern gives `name`, and whether that pattern forces.
fn first_pattern_match(refspecs: &[Refspec], name: &[u8]) -> Option<(Vec<u8>, bool)> {
    for refspec in refspecs {
        if let RefspecForm::Pattern {
            source,
            destination,
        } = &refspec.form
            && let Some(destination) = apply_pattern(name, source, destination)
        {
            return Some((destination, refspec.may_force));
        }
    }
    None
}

#[cfg(test)]
mod tests {
    use std::fs;

    use bstr::ByteSlice;
    use packwire_core::{Environment, HashKind, PathRule};

    use super::*;

    const LOCAL_REFS: &[&str] = &[
        "refs/heads/both",
        "refs/heads/main",
        "refs/heads/topic",
        "refs/remotes/main",
        "refs/remotes/origin/next",
        "refs/tags/both",
        "refs/tags/v1",
    ];
    const REMOTE_REFS: &[&str] = &["HEAD", "refs/heads/main", "refs/heads/old", "refs/tags/old"];

    /// Matches the space-separated `refspecs`, and writes the result as full refspecs in which
    /// `refs/` is left out.
    fn matched(refspecs: &str, scope: Scope) -> Result<String, Verdict> {
        // Every ref points to the empty tree, which exists without being stored.
        let empty_tree = b"4b825dc642cb6eb9a060e54bf8d69288fbee4904";
        let id = ObjectId::from_hex(HashKind::Sha1, empty_tree).unwrap();
        let directory = tempfile::tempdir().unwrap();
        let git_dir = directory.path();
        fs::create_dir(git_dir.join("objects")).unwrap();
        fs::write(git_dir.join("HEAD"), "ref: refs/heads/main\n").unwrap();
        for name in LOCAL_REFS {
            let path = git_dir.join(name);
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(path, format!("{id}\n")).unwrap();
        }
        let mut environment = Environment::default();
        environment.set("GIT_CONFIG_NOSYSTEM", "1");
        let path = git_dir.as_os_str().as_encoded_bytes();
        let repository = Repository::open(path, PathRule::Strict, environment).unwrap();

        let remote_refs: Vec<_> = REMOTE_REFS
            .iter()
            .map(|&name| RemoteRef {
                name: name.into(),
                id,
            })
            .collect();
        let refspecs: Vec<_> = refspecs
            .split_whitespace()
            .map(|text| Refspec::parse(text.as_bytes()).unwrap())
            .collect();
        let updates = match_refs(&repository, &remote_refs, &refspecs, scope).unwrap()?;

        let mut written = Vec::new();
        for update in updates.iter().filter(|update| update.is_accepted()) {
            assert_eq!(update.new.is_zero(), update.source.is_empty());
            let plus = if update.may_force { "+" } else { "" };
            written.push(format!(
                "{plus}{}:{}",
                update.source.as_bstr(),
                update.name.as_bstr()
            ));
        }
        Ok(written.join(" ").replace("refs/", ""))
    }

    #[test]
    fn explicit_refspecs_get_full_names() {
        for (refspecs, expected) in [
            // The branch is preferred to refs/remotes/main.
            ("main", "heads/main:heads/main"),
            ("main main", "heads/main:heads/main"),
            ("HEAD", "HEAD:heads/main"),
            ("+topic:main", "+heads/topic:heads/main"),
            ("topic:new", "heads/topic:heads/new"),
            ("v1:new", "tags/v1:tags/new"),
            ("v1:main", "tags/v1:heads/main"),
            ("tags/both", "tags/both:tags/both"),
            ("origin/next:refs/for/x", "remotes/origin/next:for/x"),
            (":main", ":heads/main"),
            (":heads/old", ":heads/old"),
        ] {
            assert_eq!(
                matched(refspecs, Scope::Named),
                Ok(expected.into()),
                "{refspecs}"
            );
        }
    }

    #[test]
    fn patterns_match_what_explicit_refspecs_leave() {
        for (refspecs, expected) in [
            ("", "heads/main:heads/main"),
            (": +:", "+heads/main:heads/main"),
            (": topic:main", "heads/topic:heads/main"),
            ("+refs/tags/v*:refs/x/*", "+tags/v1:x/1"),
            ("refs/tags/v*:refs/x/* refs/tags/v*:refs/y/*", "tags/v1:x/1"),
            ("refs/tags/* ^refs/tags/b*", "tags/v1:tags/v1"),
            ("refs/notes/*", ""),
        ] {
            assert_eq!(
                matched(refspecs, Scope::Named),
                Ok(expected.into()),
                "{refspecs}"
            );
        }
    }

    #[test]
    fn all_pushes_every_branch_and_mirror_also_deletes() {
        assert_eq!(
            matched("", Scope::AllBranches).unwrap(),
            "heads/main:heads/main heads/both:heads/both heads/topic:heads/topic"
        );
        assert_eq!(
            matched("", Scope::Mirror).unwrap(),
            "heads/main:heads/main :heads/old :tags/old heads/both:heads/both \
             heads/topic:heads/topic remotes/main:remotes/main \
             remotes/origin/next:remotes/origin/next tags/both:tags/both tags/v1:tags/v1"
        );
    }

    #[test]
    fn one_bad_refspec_fails_the_push() {
        for (refspecs, verdict) in [
            ("main absent", Verdict::NoMatch),
            // The source is ambiguous, and then the destination.
            ("both", Verdict::NoMatch),
            ("main:old", Verdict::NoMatch),
            (":absent", Verdict::NoMatch),
            // The source is neither a branch nor a tag, so the destination cannot be guessed.
            ("origin/next:new", Verdict::NoMatch),
            ("main topic:main", Verdict::NoMatch),
            ("main:new topic:new", Verdict::Failure),
        ] {
            assert_eq!(matched(refspecs, Scope::Named), Err(verdict), "{refspecs}");
        }
    }
}
