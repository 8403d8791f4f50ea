//! Which tree a client names, and whether it may have it.

use bstr::ByteSlice;
use packwire_core::history::Commits;
use packwire_core::packgen::Reachable;
use packwire_core::protocol::{self, VisibleRefs};
use packwire_core::text::Escaped;
use packwire_core::{Error, Kind, ObjectId, Repository, Result};

pub(crate) struct Subject<'r> {
    pub(crate) tree: ObjectId,
    pub(crate) commit: Option<ObjectId>,
    /// The commit's date, or now.
    pub(crate) time: u64,
    /// The refs that the client can name and be told of. git hides none here.
    pub(crate) refs: VisibleRefs<'r>,
}

impl<'r> Subject<'r> {
    pub(crate) fn find(repository: &'r Repository, name: &[u8]) -> Result<Self> {
        let store = repository.objects()?;
        let is_strict = protocol::is_strict(repository.config())?;
        let refs = if is_strict {
            VisibleRefs::new(repository, "uploadpack")?
        } else {
            VisibleRefs::all(repository)
        };
        let allows_any = repository
            .config()
            .boolean("uploadarchive.allowunreachable")?
            .unwrap_or(false);
        let invalid = || Error::Request(format!("not a valid object name: {}", Escaped(name)));

        let (start, rest) = name.split_at(
            name.find_byteset(if allows_any { ":~^" } else { ":" })
                .unwrap_or(name.len()),
        );
        // An object that is only in history may have been removed for a reason.
        let start = match refs.expand(start)?.first() {
            Some(&id) => id,
            None if !allows_any => {
                return Err(Error::Request(format!("no such ref: {}", Escaped(start))));
            }
            None if !is_strict => repository.resolve_revision(start)?.ok_or_else(invalid)?,
            None => match ObjectId::from_hex(repository.hash(), start) {
                Some(id) if Reachable::new(repository, refs.tips()?)?.contains(&id)? => id,
                _ => return Err(invalid()),
            },
        };
        let id = repository
            .resolve_revision(&[start.hex().as_ref(), rest].concat())?
            .ok_or_else(invalid)?;

        let mut commits = Commits::new(store, []);
        let (slot, kind) = commits
            .reader()
            .peel(store.find(&id)?.ok_or_else(invalid)?)?;
        let tree = repository.resolve_revision(format!("{id}^{{tree}}").as_bytes())?;
        let tree = tree.ok_or_else(|| Error::Request(format!("not a tree object: {id}")))?;
        let time = if kind == Kind::Commit {
            commits.time(slot)?
        } else {
            None
        };
        let time = time.unwrap_or_else(|| jiff::Timestamp::now().as_second() as u64);
        Ok(Self {
            tree,
            commit: (kind == Kind::Commit).then(|| store.id(slot)),
            time,
            refs,
        })
    }
}
