//! The steps from a stream of bytes to indexed and checked objects in quarantine.
//!
//! 1. [`scan`] inflates the pack once while it arrives and is spooled to a file. Most objects get
//!    their ids here.
//! 2. [`resolve`] does the rest: the trees, and the deltas whose base was no longer in memory.
//! 3. With all ids known, [`duplicates`] and [`links`] check the pack against itself.
//! 4. The objects are stored, as a pack or as loose objects.
//! 5. [`collisions`], [`links`] and fsck check the pack against the repository.

use std::io::BufRead;
use std::thread;

use super::context::IngestContext;
use super::entries::PackEntries;
use super::findings::{Findings, ObjectLink};
use super::loose_writer::LooseWriter;
use super::options::{IngestOptions, Observer};
use super::quarantine::Quarantine;
use super::received::Received;
use super::size_limit::SizeLimit;
use super::spool::{Spool, SpooledPack};
use super::{collisions, delta_limits, duplicates, inherited, links, resolve, scan, store_pack};
use crate::disk::{AtPath, FsyncComponent};
use crate::error::Result;
use crate::fsck::Fsck;
use crate::hash::ObjectId;
use crate::object::Kind;
use crate::parallel;

impl Quarantine<'_> {
    /// Reads exactly one pack from `input` into the quarantine, and checks its objects. A thin pack
    /// is completed with delta bases from the repository.
    ///
    /// This does not show that any history is complete: use `Connectivity` for that.
    pub fn receive(
        &self,
        input: &mut dyn BufRead,
        options: &IngestOptions<'_>,
        observer: &dyn Observer,
    ) -> Result<Received> {
        let repository = self.repository;
        let existing = repository.objects()?;
        let mut spool = Spool::start(self, input, options.max_bytes, observer)?;
        let count = spool.count;
        let keeps_pack = count >= options.unpack_limit && count > 0;

        let loose = LooseWriter::new(repository.config(), &self.disk, self.path())?;
        let show_message = |line: &str| observer.message(line);
        let fsck = match options.fsck {
            Some(settings) => Some(Fsck::new(settings, repository, &show_message)?),
            None => None,
        };
        let extra_delta_room = repository
            .config()
            .protected_count("packwire.extradeltaroom")?;
        let context = IngestContext {
            existing,
            fsck: fsck.as_ref(),
            shallow: options.shallow.iter().collect(),
            loose: if keeps_pack { None } else { Some(&loose) },
            size_limit: SizeLimit::new(options.max_object_size),
            extra_delta_room: extra_delta_room.unwrap_or(0),
            within: options.within,
        };

        // Give every entry its id.
        let (mut entries, mut findings) =
            scan::scan(&mut spool, &context).map_err(|error| error.within("the pack"))?;
        let spooled = spool.finish()?;
        observer.arrived();
        delta_limits::check_total(&context, &entries)?;
        entries.record(&mut findings);
        let needs_fsync = keeps_pack && self.disk.syncs(FsyncComponent::Pack);
        let thin_bases =
            resolve_while_syncing(&spooled, needs_fsync, &mut entries, &context, &mut findings)?;
        entries.stash = Vec::new();

        // Check the pack against itself.
        let sort_entries_and_links = || {
            findings.links.sort_unstable();
            findings.links.dedup();
            entries.sorted()
        };
        let nesting = findings.nesting;
        let bound_tree_depth = || nesting.depth_bound();
        let (sorted, tree_depth_bound) = parallel::both(
            entries.is_worth_a_thread(),
            sort_entries_and_links,
            bound_tree_depth,
        );
        let added_bases = duplicates::bases_to_add(&entries, &sorted, &thin_bases, fsck.is_some())?;
        let may_be_missing = options.is_promised || !repository.promisor_remotes()?.is_empty();
        let mut outside = links::check_inside(&sorted, findings.links)?;
        let outside_commits = commits_among(&outside);
        add_base_trees(&mut outside, &thin_bases);

        // If every link must be shown to exist, none can be skipped as inherited from a parent.
        let must_exist = fsck.is_some() && !may_be_missing;
        let mut new_commits = Vec::new();
        if !must_exist && entries.index.len() <= inherited::MAX_OBJECTS {
            new_commits.extend(entries.ids_of(Kind::Commit));
        }

        // Store the objects.
        let ids = sorted.ids;
        let deltas = entries.delta_count();
        let pack_name = if keeps_pack {
            Some(store_pack::store(
                self,
                spooled,
                entries,
                sorted.numbers,
                &added_bases,
            )?)
        } else {
            loose.write_whole_entries(&spooled.map()?, &entries)?;
            std::fs::remove_file(&spooled.path).at(&spooled.path)?;
            None
        };

        // Check the pack against the repository.
        collisions::check(self.path(), existing, &ids)?;
        let objects = existing.with_directory(self.path())?;
        if !new_commits.is_empty() && !outside_commits.is_empty() {
            let mut parents = outside_commits.clone();
            parents.retain(|id| matches!(context.may_use(id), Ok(true)));
            // If a parent cannot be read, nothing counts as inherited and all links are checked.
            if let Ok(remaining) =
                inherited::remove_from(&outside, &objects, &ids, &new_commits, &parents)
            {
                outside = remaining;
            }
        }
        links::check_outside(&outside, &context, must_exist)?;
        if let Some(fsck) = &fsck {
            let may_read =
                |id: &ObjectId| Ok(ids.binary_search(id).is_ok() || context.may_use(id)?);
            fsck.check_special_files(&objects, may_be_missing, may_read)?;
        }

        Ok(Received {
            objects,
            pack_name,
            count,
            deltas,
            added_bases: added_bases.len(),
            ids,
            outside: if findings.some_links_unknown {
                None
            } else {
                Some(outside)
            },
            outside_commits,
            tree_depth_bound,
        })
    }
}

/// Resolves the remaining entries, and returns the delta bases that came from the repository.
///
/// With `needs_fsync`, another thread flushes the pack to disk meanwhile. That only saves time: the
/// pack is synced again when it is stored, so it does not matter if the thread cannot be started.
fn resolve_while_syncing(
    spooled: &SpooledPack,
    needs_fsync: bool,
    entries: &mut PackEntries,
    context: &IngestContext<'_>,
    findings: &mut Findings,
) -> Result<Vec<ObjectLink>> {
    thread::scope(|scope| {
        let syncing = if needs_fsync {
            thread::Builder::new()
                .spawn_scoped(scope, || spooled.file.sync_data())
                .ok()
        } else {
            None
        };
        let thin_bases = resolve::resolve(spooled, entries, context, findings)
            .map_err(|error| error.within("the pack"))?;
        if let Some(syncing) = syncing {
            parallel::join(syncing).at(&spooled.path)?;
        }
        Ok(thin_bases)
    })
}

fn commits_among(links: &[ObjectLink]) -> Vec<ObjectId> {
    links
        .iter()
        .filter(|(_, kind)| *kind == Kind::Commit)
        .map(|(id, _)| *id)
        .collect()
}

/// Adds the trees among `thin_bases` to the sorted `outside`. A tree's links are collected only
/// where it differs from its delta base, so the base has to stand in for the others.
fn add_base_trees(outside: &mut Vec<ObjectLink>, thin_bases: &[ObjectLink]) {
    outside.extend(thin_bases.iter().filter(|(_, kind)| *kind == Kind::Tree));
    outside.sort_unstable();
    outside.dedup();
}
