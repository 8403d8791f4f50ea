//! The refs as a peer sees them: inside its namespace, and without the hidden ones.

use std::cell::RefCell;

use bstr::ByteSlice;
use foldhash::HashSet;

use super::hidden::HiddenRefs;
use crate::error::{Error, Result};
use crate::hash::ObjectId;
use crate::object::{Header, Kind};
use crate::refs::{self, Peel, Prefixes, Ref, Resolved};
use crate::repository::Repository;
use crate::store::{Glance, Reader};
use crate::text::Quoted;

/// Every name that goes in or comes out is without the namespace.
pub struct VisibleRefs<'r> {
    repository: &'r Repository,
    /// Empty, or `refs/namespaces/NAME/` once for each level.
    namespace: Vec<u8>,
    hidden: HiddenRefs,
    reader: RefCell<Option<Reader<'r>>>,
    glance: RefCell<Option<Glance>>,
    /// Some ids that have turned out not to be tags. Many refs often name the same few commits.
    not_tags: RefCell<HashSet<ObjectId>>,
}

impl<'r> VisibleRefs<'r> {
    /// `section` names the service's own `hideRefs` setting, such as `uploadpack`.
    pub fn new(repository: &'r Repository, section: &str) -> Result<Self> {
        let written = repository
            .environment()
            .get("GIT_NAMESPACE")
            .unwrap_or_default();
        let levels = written.split_str("/").filter(|level| !level.is_empty());
        let namespace = bstr::concat(levels.flat_map(|level| [b"refs/namespaces/", level, b"/"]));
        if !written.is_empty()
            && !namespace
                .strip_suffix(b"/")
                .is_some_and(refs::is_valid_name)
        {
            return Err(Error::Setup(format!(
                "bad git namespace path {}",
                Quoted(written)
            )));
        }
        let hidden = HiddenRefs::read(repository.config(), section, &namespace)?;
        Ok(Self::of(repository, namespace, hidden))
    }

    fn of(repository: &'r Repository, namespace: Vec<u8>, hidden: HiddenRefs) -> Self {
        Self {
            repository,
            namespace,
            hidden,
            reader: RefCell::default(),
            glance: RefCell::default(),
            not_tags: RefCell::default(),
        }
    }

    /// Every ref, as the repository's own user sees them.
    pub fn all(repository: &'r Repository) -> Self {
        Self::of(repository, Vec::new(), HiddenRefs::default())
    }

    /// The same namespace with nothing hidden.
    pub fn with_hidden(&self) -> Self {
        Self::of(
            self.repository,
            self.namespace.clone(),
            HiddenRefs::default(),
        )
    }

    /// The name that a ref has in the repository.
    pub fn full_name(&self, name: &[u8]) -> Vec<u8> {
        [&self.namespace, name].concat()
    }

    pub fn is_hidden(&self, name: &[u8]) -> bool {
        self.hidden.hides(&self.full_name(name))
    }

    /// Visits the ids of the refs outside the namespace that are not hidden.
    pub fn for_each_outside(&self, mut visit: impl FnMut(ObjectId) -> Result<()>) -> Result<()> {
        let all = Prefixes::from_iter([Vec::new()]);
        let inside = Prefixes::from_iter([self.namespace.clone()]);
        if self.namespace.is_empty() {
            return Ok(());
        }
        self.repository.refs.for_each(&all, &inside, |found| {
            if self.hidden.hides(found.name) {
                Ok(())
            } else {
                visit(found.id)
            }
        })
    }

    /// `None` if the name is hidden or bad, or the ref is damaged.
    pub fn resolve(&self, name: &[u8]) -> Result<Option<Resolved>> {
        let full_name = self.full_name(name);
        // Other files in the git directory, such as ORIG_HEAD, are never listed either.
        if self.hidden.hides(&full_name) || !(name == b"HEAD" || name.starts_with(b"refs/")) {
            return Ok(None);
        }
        let mut resolved = self.repository.refs.resolve(&full_name)?;
        if let Some(resolved) = &mut resolved
            && let Some(target) = resolved.target.take()
        {
            resolved.target = self.shown_name(&target).map(<[u8]>::to_vec);
            resolved.leaves_namespace = resolved.target.is_none();
        }
        Ok(resolved)
    }

    /// The ids of `HEAD` and all refs.
    pub fn tips(&self) -> Result<Vec<ObjectId>> {
        let mut ids = Vec::from_iter(self.resolve(b"HEAD")?.and_then(|head| head.id));
        self.for_each(&[b""], |found| {
            ids.push(found.id);
            Ok(())
        })?;
        Ok(ids)
    }

    /// The ids of the refs that a short name such as `main` can mean, in git's order.
    pub fn expand(&self, short_name: &[u8]) -> Result<Vec<ObjectId>> {
        let find = |name: Vec<u8>| Ok(self.resolve(&name)?.and_then(|resolved| resolved.id));
        refs::full_names(short_name)
            .into_iter()
            .map(find)
            .filter_map(Result::transpose)
            .collect()
    }

    /// Visits in order the refs under `refs/` that start with one of `prefixes`.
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
        self.repository
            .refs
            .for_each(&wanted, &self.hidden.whole_directories(), |found| {
                if self.hidden.hides(found.name) {
                    return Ok(());
                }
                let target = found.target.and_then(|target| self.shown_name(target));
                visit(Ref {
                    name: &found.name[self.namespace.len()..],
                    target,
                    ..found
                })
            })
    }

    /// As [`for_each`](Self::for_each), without the refs whose files cannot be read. A client that
    /// was shown one would ask for its zero id, and could then fetch nothing.
    pub fn for_each_readable(
        &self,
        prefixes: &[&[u8]],
        mut visit: impl FnMut(Ref<'_>) -> Result<()>,
    ) -> Result<()> {
        self.for_each(prefixes, |found| {
            if found.is_unreadable {
                Ok(())
            } else {
                visit(found)
            }
        })
    }

    /// The directories that listings could not read so far, by their full names and with their last slash.
    /// Refs in them were left out, or listed with the older value that `packed-refs` has.
    pub fn unreadable_directories(&self) -> Vec<Vec<u8>> {
        self.repository.refs.unreadable_directories()
    }

    /// The former name of [`unreadable_directories`](Self::unreadable_directories).
    #[deprecated(note = "renamed to `unreadable_directories`")]
    pub fn unreadable_folders(&self) -> Vec<Vec<u8>> {
        self.unreadable_directories()
    }

    fn shown_name<'n>(&self, full_name: &'n [u8]) -> Option<&'n [u8]> {
        full_name.strip_prefix(&self.namespace[..])
    }

    /// The object behind an annotated tag. `None` for any other ref, and for a broken tag.
    #[inline]
    pub fn peel(&self, found: &Ref<'_>) -> Result<Option<ObjectId>> {
        match found.peel {
            Peel::To(id) => Ok(Some(id)),
            _ if found.is_plain() => Ok(None),
            Peel::Unknown | Peel::Omitted => self.peel_object(found),
        }
    }

    fn peel_object(&self, found: &Ref<'_>) -> Result<Option<ObjectId>> {
        const MAX_REMEMBERED: usize = 4096;
        let mut not_tags = self.not_tags.borrow_mut();
        if not_tags.contains(&found.id) {
            return Ok(None);
        }
        let peeled = match self.kind_at_a_glance(&found.id) {
            Some(Kind::Tag) | None => self.with_reader(|reader| found.peeled(reader))?,
            Some(_) => None,
        };
        if peeled.is_none() && not_tags.len() < MAX_REMEMBERED {
            not_tags.insert(found.id);
        }
        Ok(peeled)
    }

    fn kind_at_a_glance(&self, id: &ObjectId) -> Option<Kind> {
        if self.reader.borrow().is_some() {
            return None;
        }
        self.glance
            .borrow_mut()
            .get_or_insert_with(|| Glance::new(&self.repository.objects_directory()))
            .kind(id)
    }

    /// The patterns that a `sparse:oid` filter names with an expression such as `main:path`.
    pub fn sparse_patterns(&self, expression: &[u8]) -> Result<Vec<u8>> {
        const MAX_SIZE: u64 = 1 << 20;
        self.with_reader(|reader| {
            let slot = reader
                .resolve_revision(expression, |name| Ok(self.expand(name)?.first().copied()))?;
            let slot = slot.ok_or_else(|| {
                Error::Request(format!(
                    "unable to access sparse blob in {}",
                    Quoted(expression)
                ))
            })?;
            let refuse = |reason| {
                Err(Error::Request(format!(
                    "unable to parse sparse filter data in {}: {reason}",
                    Quoted(expression)
                )))
            };
            match reader.header(slot)? {
                Header {
                    kind: Kind::Blob,
                    size: ..=MAX_SIZE,
                } => Ok(reader.read(slot)?.data.to_vec()),
                Header {
                    kind: Kind::Blob, ..
                } => refuse("it is over 1 MiB"),
                _ => refuse("it is not a blob"),
            }
        })
    }

    fn with_reader<T>(&self, read: impl FnOnce(&mut Reader<'r>) -> Result<T>) -> Result<T> {
        let store = self.repository.objects()?;
        read(
            self.reader
                .borrow_mut()
                .get_or_insert_with(|| store.reader()),
        )
    }
}
