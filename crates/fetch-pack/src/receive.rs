//! Taking in the pack. It leaves quarantine only once it is shown to hold what was asked for.

use std::sync::Mutex;

use packwire_core::config::Config;

use packwire_core::ingest::{FsckSettings, IngestOptions, Observer, Quarantine};

use packwire_core::{Error, Result, Temporary};
use packwire_transport::{Connection, Meter, RemoteRef, tell};

use crate::request::Boundary;
use crate::verify::{Ends, verify};
use crate::{Fetch, Outcome, StoredPack};

pub(crate) struct Settings {
    /// Zero for no limit.
    unpack_limit: u32,
    fsck: Option<FsckSettings>,
}

impl Settings {
    pub(crate) fn read(config: &Config) -> Result<Self> {
        Ok(Self {
            unpack_limit: config.unpack_limit("fetch")?,
            fsck: FsckSettings::read(config, "fetch")?,
        })
    }
}

struct Display(Option<Mutex<Meter>>);

impl Display {
    fn with_meter(&self, change: impl FnOnce(&mut Meter)) {
        if let Some(Ok(mut meter)) = self.0.as_ref().map(Mutex::lock) {
            change(&mut meter);
        }
    }
}

impl Observer for Display {
    fn advanced(&self, objects: u32, of_objects: u32, bytes: u64) {
        self.with_meter(|meter| meter.update(Some(objects), of_objects, bytes));
    }

    fn arrived(&self) {
        self.with_meter(Meter::finish);
    }

    fn message(&self, line: &str) {
        tell(line.trim_end());
    }
}

pub(crate) fn run(
    fetch: &Fetch<'_>,
    settings: &Settings,
    connection: &mut Connection,
    has_bands: bool,
    boundary: Boundary,
    outcome: &mut Outcome,
) -> Result<()> {
    let repository = fetch.repository;
    let options = fetch.options;
    let old_shallow = fetch.repository.shallow_commits()?;
    let mut ends = Ends::new(fetch, boundary);
    if let Some(id) = ends
        .lifted
        .iter()
        .find(|id| !options.deepen.is_asked() || old_shallow.binary_search(id).is_err())
    {
        return Err(Error::Request(format!("no shallow found: unshallow {id}")));
    }
    let is_checked = settings.fsck.is_some();
    let keep_from = match settings.unpack_limit {
        _ if options.keep_pack => 0,
        0 => u32::MAX,
        limit => limit,
    };
    let any_shallow = [&old_shallow[..], &ends.asked, &ends.servers].concat();
    let mut ingest = IngestOptions::default();
    ingest.unpack_limit = if is_checked || options.from_promisor {
        0
    } else {
        keep_from
    };
    ingest.fsck = settings.fsck.as_ref();
    ingest.shallow = &any_shallow;
    ingest.is_promised = options.from_promisor || options.filter.is_some();

    let quarantine = Quarantine::new(repository)?;
    let display = Display(
        options
            .show_progress
            .then(|| Mutex::new(Meter::new("Receiving objects"))),
    );
    let received = connection.response().data(has_bands, |pack| {
        quarantine.receive(pack, &ingest, &display)
    })?;

    ends.asked
        .retain(|id| received.objects.find_quickly(id).is_some());
    let is_partial = ingest.is_promised || !repository.promisor_remotes()?.is_empty();
    let cuts = verify(fetch, &received, is_partial, &ends, outcome)?;
    if outcome.refs.is_empty() {
        return Ok(());
    }
    let changes_shallow = !cuts.is_empty() || !ends.lifted.is_empty();
    let shallow_change = changes_shallow
        .then(|| repository.lock_shallow_commits(&cuts, &ends.lifted))
        .transpose()?;
    if let Some(name) = received.pack_name.filter(|_| options.from_promisor) {
        let line = |found: &RemoteRef| [found.id.hex().as_ref(), b" ", &found.name, b"\n"].concat();
        quarantine.mark_promised(
            &name,
            &outcome.refs.iter().flat_map(line).collect::<Vec<_>>(),
        )?;
    }
    let keeps = quarantine.install()?;
    shallow_change.map_or(Ok(()), |change| change.commit())?;

    // A `.keep` stays only if the caller will be told of it.
    let is_locked = received.count >= keep_from
        && (options.lock_pack || settings.unpack_limit > 0 && !is_checked);
    if is_locked {
        keeps.into_iter().for_each(Temporary::keep);
    }
    outcome.pack = received.pack_name.map(|name| StoredPack {
        name,
        keep_file: is_locked.then(|| {
            repository
                .objects_directory()
                .join(format!("pack/pack-{name}.keep"))
        }),
        is_checked,
        is_self_contained: received.is_self_contained(),
    });
    Ok(())
}
