//! Receiving the pack.
//!
//! The objects leave quarantine only after the connectivity check. The list of shallow commits is
//! locked before they are installed and committed afterwards, so it never names a missing commit.

use std::sync::Mutex;

use packwire_core::config::Config;
use packwire_core::ingest::{FsckSettings, IngestOptions, Observer, Quarantine};
use packwire_core::{Error, Result};
use packwire_transport::{Connection, Meter, RemoteRef, tell};

use crate::request::ShallowInfo;
use crate::verify::{ShallowProposal, verify};
use crate::{FetchContext, FetchOutcome, StoredPack};

/// The configuration that affects how a pack is received.
pub(crate) struct Settings {
    /// `fetch.unpackLimit`: a pack with fewer objects is stored loose. Zero means no limit.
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

/// Shows the "Receiving objects" meter, if there is one, and warnings about the objects.
struct ReceiveProgress(Option<Mutex<Meter>>);

impl ReceiveProgress {
    fn new(show_meter: bool) -> Self {
        if show_meter {
            Self(Some(Mutex::new(Meter::new("Receiving objects"))))
        } else {
            Self(None)
        }
    }

    fn with_meter(&self, change: impl FnOnce(&mut Meter)) {
        if let Some(Ok(mut meter)) = self.0.as_ref().map(Mutex::lock) {
            change(&mut meter);
        }
    }
}

impl Observer for ReceiveProgress {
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

/// Reads the pack from `connection`, checks it and installs it. Records the pack in `outcome`, and
/// moves the refs that must be rejected to its failures.
pub(crate) fn run(
    fetch: &FetchContext<'_>,
    settings: &Settings,
    connection: &mut Connection,
    has_side_band: bool,
    shallow_info: ShallowInfo,
    outcome: &mut FetchOutcome,
) -> Result<()> {
    let repository = fetch.repository;
    let options = fetch.options;
    let old_shallow = repository.shallow_commits()?;
    let mut proposal = ShallowProposal::new(fetch, shallow_info);
    // The server may unshallow only our shallow commits, and only if we asked to deepen.
    for id in &proposal.unshallow {
        if !options.deepen.is_requested() || old_shallow.binary_search(id).is_err() {
            return Err(Error::Request(format!("no shallow found: unshallow {id}")));
        }
    }

    let is_checked = settings.fsck.is_some();
    let min_objects_to_keep = match settings.unpack_limit {
        _ if options.keep_pack => 0,
        0 => u32::MAX,
        limit => limit,
    };
    let any_shallow = [&old_shallow[..], &proposal.requested, &proposal.of_server].concat();
    let mut ingest = IngestOptions::default();
    ingest.unpack_limit = if is_checked || options.from_promisor {
        0
    } else {
        min_objects_to_keep
    };
    ingest.fsck = settings.fsck.as_ref();
    ingest.shallow = &any_shallow;
    ingest.is_promised = options.from_promisor || options.filter.is_some();

    let quarantine = Quarantine::new(repository)?;
    let progress = ReceiveProgress::new(options.show_progress);
    let received = connection.response().data(has_side_band, |pack| {
        quarantine.receive(pack, &ingest, &progress)
    })?;

    proposal
        .requested
        .retain(|id| received.objects.find_quickly(id).is_some());
    let is_partial = ingest.is_promised || !repository.promisor_remotes()?.is_empty();
    let new_shallow = verify(fetch, &received, is_partial, &proposal, outcome)?;
    if outcome.refs.is_empty() {
        return Ok(());
    }

    let shallow_change = if new_shallow.is_empty() && proposal.unshallow.is_empty() {
        None
    } else {
        Some(repository.lock_shallow_commits(&new_shallow, &proposal.unshallow)?)
    };
    if options.from_promisor
        && let Some(name) = received.pack_name
    {
        quarantine.mark_promised(&name, &promisor_file(&outcome.refs))?;
    }
    let keep_files = quarantine.install()?;
    if let Some(change) = shallow_change {
        change.commit()?;
    }

    // A `.keep` file stays only if the caller will be told of it, and so can remove it.
    let is_locked = received.count >= min_objects_to_keep
        && (options.lock_pack || (settings.unpack_limit > 0 && !is_checked));
    if is_locked {
        for file in keep_files {
            file.keep();
        }
    }
    if let Some(name) = received.pack_name {
        let keep_file = if is_locked {
            Some(
                repository
                    .objects_directory()
                    .join(format!("pack/pack-{name}.keep")),
            )
        } else {
            None
        };
        outcome.pack = Some(StoredPack {
            name,
            keep_file,
            is_checked,
            is_self_contained: received.is_self_contained(),
        });
    }
    Ok(())
}

/// The content of a pack's `.promisor` file: the id and name of each fetched ref.
fn promisor_file(refs: &[RemoteRef]) -> Vec<u8> {
    refs.iter()
        .flat_map(|found| [found.id.hex().as_ref(), b" ", &found.name, b"\n"].concat())
        .collect()
}
