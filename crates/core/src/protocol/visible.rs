//! The refs as a peer sees them: inside its namespace, and without the hidden ones.
//!
//! A hidden ref must look the same to the peer as one that does not exist.

use std::cell::RefCell;

use bstr::ByteSlice;
use foldhash::HashSet;

use super::hidden::HiddenRefs;
use crate::error::{Error, Result};
use crate::hash::ObjectId;
use crate::object::Kind;
use crate::refs::{self, Peel, Prefixes, Ref, Resolved};
use crate::repository::Repository;
use crate::store::{Reader, TypeProbe};
use crate::text::Quoted;
use crate::trace::warn;

/// A view of a repository's refs that applies `GIT_NAMESPACE` and the `hideRefs` settings.
///
/// Names go in and come out without the namespace's prefix, unless a method says otherwise.
pub struct VisibleRefs<'r> {
    repository: &'r Repository,
    /// Empty, or `refs/namespaces/NAME/` once for each level.
    namespace: Vec<u8>,
    hidden: HiddenRefs,
    /// Created on first use, since most listings never need the object store.
    reader: RefCell<Option<Reader<'r>>>,
    /// Looks up the types of a few objects without mapping a pack.
    type_probe: RefCell<Option<TypeProbe>>,
    /// Some ids that have turned out not to be tags. Many refs often name the same few commits.
    not_tags: RefCell<HashSet<ObjectId>>,
}

impl<'r> VisibleRefs<'r> {
    /// Returns the refs that a peer of one service sees. `section` is the config section of the
    /// service's own `hideRefs` setting, such as `uploadpack`.
    pub fn new(repository: &'r Repository, section: &str) -> Result<Self> {
        let namespace = repository
            .environment()
            .get("GIT_NAMESPACE")
            .unwrap_or_default();
        let namespace = namespace_prefix(namespace)?;
        let hidden = HiddenRefs::read(repository.config(), section, &namespace)?;
        Ok(Self::of(repository, namespace, hidden))
    }

    fn of(repository: &'r Repository, namespace: Vec<u8>, hidden: HiddenRefs) -> Self {
        Self {
            repository,
            namespace,
            hidden,
            reader: RefCell::default(),
            type_probe: RefCell::default(),
            not_tags: RefCell::default(),
        }
    }

    /// Returns a view of every ref, with no namespace and nothing hidden.
    pub fn all(repository: &'r Repository) -> Self {
        Self::of(repository, Vec::new(), HiddenRefs::default())
    }

    /// Returns a view of the same namespace in which nothing is hidden.
    pub fn with_hidden(&self) -> Self {
        Self::of(
            self.repository,
            self.namespace.clone(),
            HiddenRefs::default(),
        )
    }

    /// Returns the name that a ref has in the repository, with the namespace's prefix.
    pub fn full_name(&self, name: &[u8]) -> Vec<u8> {
        [&self.namespace, name].concat()
    }

    /// Whether the `hideRefs` settings cover `name`. The ref need not exist.
    pub fn is_hidden(&self, name: &[u8]) -> bool {
        self.hidden.hides(&self.full_name(name))
    }

    /// Visits the ids of the refs outside the namespace that are not hidden.
    pub fn for_each_outside(&self, mut visit: impl FnMut(ObjectId) -> Result<()>) -> Result<()> {
        if self.namespace.is_empty() {
            return Ok(());
        }

        let all = Prefixes::from_iter([Vec::new()]);
        let inside = Prefixes::from_iter([self.namespace.clone()]);
        self.repository.refs.for_each(&all, &inside, |found| {
            if self.hidden.hides(found.name) {
                return Ok(());
            }
            visit(found.id)
        })
    }

    /// Looks up a ref, following symbolic refs. Returns `None` if the name is hidden or invalid,
    /// or the ref is corrupt.
    pub fn resolve(&self, name: &[u8]) -> Result<Option<Resolved>> {
        let full_name = self.full_name(name);
        if self.hidden.hides(&full_name) {
            return Ok(None);
        }
        // Other files in the git directory, such as ORIG_HEAD, are never advertised either.
        if name != b"HEAD" && !name.starts_with(b"refs/") {
            return Ok(None);
        }

        let mut resolved = self.repository.refs.resolve(&full_name)?;
        if let Some(resolved) = &mut resolved
            && let Some(target) = resolved.target.take()
        {
            resolved.target = self.strip_namespace(&target).map(<[u8]>::to_vec);
            resolved.leaves_namespace = resolved.target.is_none();
        }
        Ok(resolved)
    }

    /// Returns the ids of `HEAD` and of all visible refs.
    pub fn tips(&self) -> Result<Vec<ObjectId>> {
        let mut ids = Vec::from_iter(self.resolve(b"HEAD")?.and_then(|head| head.id));
        self.for_each(&[b""], |found| {
            ids.push(found.id);
            Ok(())
        })?;
        Ok(ids)
    }

    /// Returns the ids of the refs that a short name such as `main` can mean, in git's order of
    /// precedence.
    pub fn expand(&self, short_name: &[u8]) -> Result<Vec<ObjectId>> {
        let mut ids = Vec::new();
        for name in refs::full_names(short_name) {
            if let Some(resolved) = self.resolve(&name)?
                && let Some(id) = resolved.id
            {
                ids.push(id);
            }
        }
        Ok(ids)
    }

    /// Visits, sorted by name, the visible refs under `refs/` that start with one of `prefixes`.
    pub fn for_each(
        &self,
        prefixes: &[&[u8]],
        mut visit: impl FnMut(Ref<'_>) -> Result<()>,
    ) -> Result<()> {
        let wanted: Prefixes = prefixes
            .iter()
            .map(|prefix| [&self.namespace, *prefix].concat())
            .collect();
        let wanted = wanted.within(&[&self.namespace[..], b"refs/"].concat());
        let skipped = self.hidden.whole_directories();

        self.repository.refs.for_each(&wanted, &skipped, |found| {
            if self.hidden.hides(found.name) {
                return Ok(());
            }
            let target = found.target.and_then(|target| self.strip_namespace(target));
            visit(Ref {
                name: &found.name[self.namespace.len()..],
                target,
                ..found
            })
        })
    }

    /// As [`for_each`](Self::for_each), without the refs whose files cannot be read. Such a ref has
    /// the zero id, and a client that asked for that id would fail its whole fetch.
    pub fn for_each_readable(
        &self,
        prefixes: &[&[u8]],
        mut visit: impl FnMut(Ref<'_>) -> Result<()>,
    ) -> Result<()> {
        self.for_each(prefixes, |found| {
            if found.is_unreadable {
                return Ok(());
            }
            // As in git, a corrupt ref is listed with the zero id, so that no mirror prunes its copy.
            // The fetch then fails on that id, and only this warning names the ref.
            if found.id.is_zero() {
                warn(format_args!("the ref {} is corrupt", Quoted(found.name)));
            }
            visit(found)
        })
    }

    /// Returns the directories that listings have failed to read so far, each by its full name and
    /// with a slash at the end. Their refs were left out, or listed with the older value that
    /// `packed-refs` has.
    pub fn unreadable_directories(&self) -> Vec<Vec<u8>> {
        self.repository.refs.unreadable_directories()
    }

    /// The former name of [`unreadable_directories`](Self::unreadable_directories).
    #[deprecated(note = "renamed to `unreadable_directories`")]
    pub fn unreadable_folders(&self) -> Vec<Vec<u8>> {
        self.unreadable_directories()
    }

    /// Returns `None` for a name outside the namespace.
    fn strip_namespace<'n>(&self, full_name: &'n [u8]) -> Option<&'n [u8]> {
        full_name.strip_prefix(&self.namespace[..])
    }

    /// Returns the object that an annotated tag peels to. Returns `None` for any other ref, and for
    /// a tag that is broken.
    #[inline]
    pub fn peel(&self, found: &Ref<'_>) -> Result<Option<ObjectId>> {
        match found.peel {
            Peel::To(id) => Ok(Some(id)),
            _ if found.is_known_non_tag() => Ok(None),
            Peel::Unknown | Peel::Omitted => self.peel_object(found),
        }
    }

    /// Peels a ref by reading its object, for when the ref store has no peeled value.
    fn peel_object(&self, found: &Ref<'_>) -> Result<Option<ObjectId>> {
        const MAX_REMEMBERED: usize = 4096;
        let mut not_tags = self.not_tags.borrow_mut();
        if not_tags.contains(&found.id) {
            return Ok(None);
        }
        let peeled = match self.type_without_store(&found.id) {
            Some(Kind::Tag) | None => self.with_reader(|reader| found.peeled(reader))?,
            Some(_) => None,
        };
        if peeled.is_none() && not_tags.len() < MAX_REMEMBERED {
            not_tags.insert(found.id);
        }
        Ok(peeled)
    }

    /// Tries to find an object's type without opening the object store. Once the store is open,
    /// asking it is cheaper, so this returns `None`.
    fn type_without_store(&self, id: &ObjectId) -> Option<Kind> {
        if self.reader.borrow().is_some() {
            return None;
        }
        self.type_probe
            .borrow_mut()
            .get_or_insert_with(|| TypeProbe::new(&self.repository.objects_directory()))
            .kind(id)
    }

    /// Reads the blob of patterns that a `sparse:oid` filter names with an expression such as
    /// `main:path`. Ref names in the expression resolve only to visible refs. An object id in it is
    /// not checked for reachability: that is up to the caller.
    pub fn sparse_patterns(&self, expression: &[u8]) -> Result<Vec<u8>> {
        const MAX_SIZE: u64 = 1 << 20;
        self.with_reader(|reader| {
            let find_ref = |name: &[u8]| Ok(self.expand(name)?.first().copied());
            let Some(blob) = reader.resolve_revision(expression, find_ref)? else {
                return Err(Error::Request(format!(
                    "unable to access sparse blob in {}",
                    Quoted(expression)
                )));
            };

            let refuse = |reason| {
                Err(Error::Request(format!(
                    "unable to parse sparse filter data in {}: {reason}",
                    Quoted(expression)
                )))
            };
            let header = reader.header(blob)?;
            if header.kind != Kind::Blob {
                return refuse("it is not a blob");
            }
            if header.size > MAX_SIZE {
                return refuse("it is over 1 MiB");
            }
            Ok(reader.read(blob)?.data.to_vec())
        })
    }

    fn with_reader<T>(&self, read: impl FnOnce(&mut Reader<'r>) -> Result<T>) -> Result<T> {
        let store = self.repository.objects()?;
        let mut reader = self.reader.borrow_mut();
        read(reader.get_or_insert_with(|| store.reader()))
    }
}

/// Turns a value of `GIT_NAMESPACE` into the prefix of its refs: `a/b` gives
/// `refs/namespaces/a/refs/namespaces/b/`. The empty value gives the empty prefix.
fn namespace_prefix(namespace: &[u8]) -> Result<Vec<u8>> {
    if namespace.is_empty() {
        return Ok(Vec::new());
    }

    let levels = namespace.split_str("/").filter(|level| !level.is_empty());
    let prefix = bstr::concat(levels.flat_map(|level| [b"refs/namespaces/", level, b"/"]));
    if !prefix.strip_suffix(b"/").is_some_and(refs::is_valid_name) {
        return Err(Error::Setup(format!(
            "bad git namespace path {}",
            Quoted(namespace)
        )));
    }
    Ok(prefix)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_level_of_a_namespace_gets_its_own_prefix() {
        for (namespace, expected) in [
            ("", Some("")),
            ("a", Some("refs/namespaces/a/")),
            ("a/b", Some("refs/namespaces/a/refs/namespaces/b/")),
            ("a//b", Some("refs/namespaces/a/refs/namespaces/b/")),
            ("..", None),
            ("a b", None),
        ] {
            let prefix = namespace_prefix(namespace.as_bytes()).ok();
            assert_eq!(
                prefix.as_deref(),
                expected.map(str::as_bytes),
                "{namespace}"
            );
        }
    }
}
