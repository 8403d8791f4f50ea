//! Resolves the tree-ish that a client names, and decides whether the client may have it.
//!
//! By default the name must be a ref, optionally followed by `:path`. An object that no ref points
//! to may have been removed from history for a reason, and so needs
//! `uploadArchive.allowUnreachable`. With strict wants, even that setting allows only what the
//! client's visible refs reach.

use bstr::ByteSlice;
use packwire_core::history::Commits;
use packwire_core::packgen::Reachable;
use packwire_core::protocol::{self, VisibleRefs};
use packwire_core::text::Escaped;
use packwire_core::{Error, Kind, ObjectId, Repository, Result};

/// What is to be archived.
pub(crate) struct TreeIsh<'r> {
    pub(crate) tree: ObjectId,
    /// The commit that the name peels to, if it is not just a tree.
    pub(crate) commit: Option<ObjectId>,
    /// The commit's date, or else the current time.
    pub(crate) time: u64,
    /// The refs that the client can name, and that `export-subst` may show. git applies no
    /// `hideRefs` to archives, so we do only with strict wants.
    pub(crate) refs: VisibleRefs<'r>,
}

impl<'r> TreeIsh<'r> {
    pub(crate) fn find(repository: &'r Repository, name: &[u8]) -> Result<Self> {
        let store = repository.objects()?;
        let is_strict = protocol::is_strict(repository.config())?;
        let refs = if is_strict {
            VisibleRefs::new(repository, "uploadpack")?
        } else {
            VisibleRefs::all(repository)
        };
        let allows_unreachable = repository
            .config()
            .boolean("uploadarchive.allowunreachable")?
            .unwrap_or(false);
        let invalid = || Error::Request(format!("not a valid object name: {}", Escaped(name)));

        // Access is decided on the base. The suffix can only lead to objects that the base reaches.
        let suffix_starts = if allows_unreachable { ":~^" } else { ":" };
        let (base, suffix) = name.split_at(name.find_byteset(suffix_starts).unwrap_or(name.len()));
        let base_id = if let Some(&id) = refs.expand(base)?.first() {
            id
        } else if !allows_unreachable {
            return Err(Error::Request(format!("no such ref: {}", Escaped(base))));
        } else if is_strict {
            let id = ObjectId::from_hex(repository.hash(), base).ok_or_else(invalid)?;
            if !Reachable::new(repository, refs.tips()?)?.contains(&id)? {
                return Err(invalid());
            }
            id
        } else {
            repository.resolve_revision(base)?.ok_or_else(invalid)?
        };
        let id = repository
            .resolve_revision(&[base_id.hex().as_ref(), suffix].concat())?
            .ok_or_else(invalid)?;

        let mut commits = Commits::new(store, []);
        let object = store.find(&id)?.ok_or_else(invalid)?;
        let (peeled, kind) = commits.reader().peel(object)?;
        let tree = repository.resolve_revision(format!("{id}^{{tree}}").as_bytes())?;
        let tree = tree.ok_or_else(|| Error::Request(format!("not a tree object: {id}")))?;

        let mut commit = None;
        let mut commit_time = None;
        if kind == Kind::Commit {
            commit_time = commits.time(peeled)?;
            commit = Some(store.id(peeled));
        }
        Ok(Self {
            tree,
            commit,
            time: commit_time.unwrap_or_else(|| jiff::Timestamp::now().as_second() as u64),
            refs,
        })
    }
}
