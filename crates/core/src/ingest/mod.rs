//! Taking in a pack from a peer: index it, check it, and hold it in quarantine.
//!
//! While the pack arrives it is inflated once, and most objects get their ids. Trees, and
//! deltas whose base was no longer at hand, are resolved afterwards from the spooled file.

mod completeness;
mod connectivity;
mod entries;
mod examine;
mod flaws;
mod forest;
mod gather;
mod inherited;
mod keep;
mod loose_writer;
mod nesting;
mod oversize;
mod quarantine;
mod recent;
mod resolve;
mod room;
mod scan;
mod spool;
mod verify;

use std::io::BufRead;

pub use completeness::Completeness;
pub use connectivity::Connectivity;
use entries::{Base, Detail, Entries, Sorted};
use examine::Context;
pub use gather::{Gathering, LooseObject};
use loose_writer::LooseWriter;
use oversize::SizeLimit;
pub use quarantine::Quarantine;
use room::Room;
use spool::Spool;

use crate::disk::{AtPath, Component};
use crate::error::{Error, Result};

use crate::fsck::Fsck;
pub use crate::fsck::FsckSettings;
use crate::hash::ObjectId;
use crate::object::Kind;
use crate::packgen::Reachable;
use crate::store::ObjectStore;

#[derive(Default)]
#[non_exhaustive]
pub struct IngestOptions<'a> {
    /// A pack with fewer objects than this is stored as loose objects.
    pub unpack_limit: u32,
    pub max_bytes: Option<u64>,
    pub fsck: Option<&'a FsckSettings>,
    /// Commits that may come without their parents.
    pub shallow: &'a [ObjectId],
    /// The sender has promised the objects that it leaves out.
    pub is_promised: bool,
    pub max_object_size: Option<u64>,
    /// Objects of the repository outside this count as absent.
    pub within: Option<&'a Reachable<'a>>,
}

/// Told how the work goes.
pub trait Observer: Sync {
    /// So many of the pack's objects and bytes have been read.
    fn advanced(&self, _objects: u32, _of_objects: u32, _bytes: u64) {}
    /// The last byte has been read.
    fn arrived(&self);
    /// A line for the user, with its LF.
    fn message(&self, line: &str);
}

/// What is known of a pack that has been taken in.
pub struct Received {
    /// The repository's objects, with those in quarantine.
    pub objects: ObjectStore,
    /// The checksum in its name, if it was kept as a pack.
    pub pack_name: Option<ObjectId>,
    /// How many objects came.
    pub count: u32,
    pub deltas: usize,
    /// How many bases were added to complete a thin pack.
    pub added_bases: usize,
    ids: Vec<ObjectId>,
    /// Objects outside it that reach all that it refers to there. `None` if those are not fully known.
    outside: Option<Vec<(ObjectId, Kind)>>,
    /// The commits among those, as far as known. Sorted.
    outside_commits: Vec<ObjectId>,
    /// Its trees are nested no deeper than this.
    tree_depth_bound: u64,
}

impl Quarantine<'_> {
    /// Reads exactly one pack from `input`.
    pub fn receive(
        &self,
        input: &mut dyn BufRead,
        options: &IngestOptions<'_>,
        observer: &dyn Observer,
    ) -> Result<Received> {
        let repository = self.repository;
        let existing = self.repository.objects()?;
        let mut spool = Spool::start(self, input, options.max_bytes, observer)?;
        let count = spool.count;
        let is_pack = spool.count >= options.unpack_limit && spool.count > 0;
        let loose = LooseWriter::new(self)?;
        let fsck = options
            .fsck
            .map(|settings| Fsck::new(settings, repository, observer))
            .transpose()?;
        let context = Context {
            existing,
            fsck: fsck.as_ref(),
            shallow: options.shallow.iter().collect(),
            loose: (!is_pack).then_some(&loose),
            size_limit: SizeLimit::new(options.max_object_size),
            extra_room: repository
                .config()
                .protected_count("packwire.extradeltaroom")?
                .unwrap_or(0),
            within: options.within,
        };

        let (mut entries, mut findings) =
            scan::scan(&mut spool, &context).map_err(|error| error.within("the pack"))?;
        let spooled = spool.finish()?;
        observer.arrived();
        Room::check_total(&context, &entries)?;
        entries.record(&mut findings);

        let bases = std::thread::scope(|scope| {
            // The disk can catch up while the processors are busy.
            let syncing = (is_pack && self.disk.hardens(Component::Pack)).then(|| {
                std::thread::Builder::new().spawn_scoped(scope, || spooled.file.sync_data())
            });
            let bases = resolve::resolve(&spooled, &mut entries, &context, &mut findings)
                .map_err(|error| error.within("the pack"))?;
            syncing
                .and_then(Result::ok)
                .map_or(Ok(()), crate::parallel::join)
                .at(&spooled.path)
                .map(|()| bases)
        })?;

        entries.stash = Vec::new();
        let sort_entries_and_links = || {
            findings.links.sort_unstable();
            findings.links.dedup();
            entries.sorted()
        };
        let nesting = findings.nesting;
        let (sorted, tree_depth_bound) =
            crate::parallel::both(entries.are_many(), sort_entries_and_links, || {
                nesting.depth_bound()
            });
        let added = verify::bases_to_add(&entries, &sorted, &bases, fsck.is_some())?;
        let may_lack = options.is_promised || !repository.promisor_remotes()?.is_empty();
        let mut outside = verify::inner_links(&sorted, findings.links)?;
        let outside_commits: Vec<_> = outside
            .iter()
            .filter(|(_, kind)| *kind == Kind::Commit)
            .map(|(id, _)| *id)
            .collect();
        // A tree's links are listed only where it differs from its base.
        outside.extend(bases.iter().filter(|(_, kind)| *kind == Kind::Tree));
        outside.sort_unstable();
        outside.dedup();
        let must_exist = fsck.is_some() && !may_lack;
        let may_inherit = !must_exist && entries.rows.len() <= inherited::MAX_OBJECTS;
        let commits = Vec::from_iter(entries.ids_of(Kind::Commit).filter(|_| may_inherit));

        let Sorted {
            numbers: by_id,
            ids,
            ..
        } = sorted;
        let deltas = entries
            .details
            .iter()
            .filter(|detail| detail.base != Base::None)
            .count();

        let pack_name = if is_pack {
            Some(keep::store_pack(self, spooled, entries, by_id, &added)?)
        } else {
            loose.write_whole_entries(&spooled.map()?, &entries)?;
            std::fs::remove_file(&spooled.path).at(&spooled.path)?;
            None
        };
        verify::no_collisions(self, existing, &ids)?;
        let objects = existing.with_directory(self.path())?;
        if !commits.is_empty() && !outside_commits.is_empty() {
            let parents = Vec::from_iter(
                outside_commits
                    .iter()
                    .copied()
                    .filter(|id| context.may_use(id).unwrap_or(false)),
            );
            // A parent that cannot be read vouches for nothing.
            outside = inherited::other_links(&objects, &ids, &commits, &parents, &outside)
                .unwrap_or(outside);
        }
        verify::outer_links(&outside, &context, must_exist)?;
        if let Some(fsck) = &fsck {
            let may_read =
                |id: &ObjectId| Ok(ids.binary_search(id).is_ok() || context.may_use(id)?);
            fsck.check_special_files(&objects, may_lack, may_read)?;
        }
        let outside = (!findings.some_links_unknown).then_some(outside);
        Ok(Received {
            objects,
            pack_name,
            count,
            deltas,
            added_bases: added.len(),
            ids,
            outside,
            outside_commits,
            tree_depth_bound,
        })
    }
}

fn refuse(reason: impl Into<String>) -> Error {
    Error::Request(reason.into())
}

type Links = Vec<(ObjectId, Kind)>;
