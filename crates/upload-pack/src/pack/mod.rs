//! The last step of a fetch: the pack, with its progress, keepalives and errors.

mod hook;
mod output;
mod uris;

use std::io::Write;

pub(crate) use output::Envelope;
use output::Output;
use packwire_core::control::{Job, JobLimits};
use packwire_core::packgen::{Order, PackSettings, PackSummary, Progress, Selection};
use packwire_core::store::ObjectStore;
use packwire_core::trace::Facts;
use packwire_core::wire::{Band, Framing, PacketWriter};
use packwire_core::{Error, ObjectId, Result};

use crate::deepen::ShallowUpdate;
use crate::promisor::{self, Attempt};
use crate::request::FetchRequest;
use crate::session::Session;

const ABORT: &str = "aborting due to possible repository corruption on the remote side.";

pub(crate) fn send(
    session: &Session<'_>,
    mut request: FetchRequest,
    haves: Vec<ObjectId>,
    update: ShallowUpdate,
    envelope: Envelope,
    writer: &mut PacketWriter<'_>,
) -> Result<()> {
    request.pack.wants = std::mem::take(&mut request.wants.ids);
    request.pack.haves = haves;
    request.pack.shallow = [
        session.repository.shallow_commits()?,
        std::mem::take(&mut request.shallow.ids),
    ]
    .concat();
    update.apply(&mut request.pack);

    let framing = envelope.framing();
    let output = Output::new(writer, envelope);
    if let Some(pace) = output.bands.client_pace()
        && (session.limits.is_some() || session.cache.is_some())
    {
        pace.watch();
    }
    if request.uri_protocols.is_none() {
        output.open(&[])?;
    }
    let tell = |text: &str| output.tell(text.as_bytes());
    let progress = Progress::new(
        (!request.quiet && session.settings.pack_objects_hook.is_none()).then_some(&tell),
    );
    let keepalive = session.settings.keepalive;
    let outcome = output.bands.while_working(
        || keepalive.filter(|_| output.has_bands()),
        || progress.tick(),
        || match &session.settings.pack_objects_hook {
            Some(command) => {
                start_job(session.limits.as_ref(), session.repository.facts(), &output).and_then(
                    |_job| {
                        session.repository.facts().phase("write");
                        hook::run(session, command, &request, &output)
                    },
                )
            }
            None => generate(session, &mut request, &output, &progress),
        },
    );

    session
        .may_send_err
        .set(outcome.is_ok() || !output.has_bands());
    match outcome {
        Ok(()) if framing == Framing::None => Ok(()),
        Ok(()) => writer.flush_packet(),
        Err(error @ Error::Connection(_)) => Err(error),
        Err(error) if !output.has_bands() => Err(error),
        // Neither says anything of the repository's health.
        Err(error @ (Error::Busy(_) | Error::Request(_))) => {
            let _ = output
                .bands
                .send(Band::Error, format!("{error}\n").as_bytes());
            Err(error)
        }
        Err(error) => {
            if framing != Framing::None {
                output.tell(format!("fatal: {}\n", error.for_peer()).as_bytes());
                let _ = output.bands.send(Band::Error, ABORT.as_bytes());
            }
            // The error that is returned has git's general words, and the log needs the cause.
            session
                .repository
                .facts()
                .record("outcome", || error.outcome().into());
            session
                .repository
                .facts()
                .record("reason", || error.to_string().into());
            // Operators' alerts match on git's words for this.
            let _ = writeln!(
                std::io::stderr(),
                "error: {error}\nerror: git upload-pack: git-pack-objects died with error."
            );
            Err(Error::Corrupt(format!("git upload-pack: {ABORT}")))
        }
    }
}

fn start_job<'l>(
    limits: Option<&'l JobLimits>,
    facts: &Facts,
    output: &Output<'_, '_>,
) -> Result<Option<Job<'l>>> {
    let admit = |limits: &'l JobLimits| {
        facts.phase("queue");
        limits.admit_client(output.bands.client_pace(), &|line| {
            output.tell(line.as_bytes())
        })
    };
    limits.map(admit).transpose()
}

fn generate(
    session: &Session<'_>,
    request: &mut FetchRequest,
    output: &Output<'_, '_>,
    progress: &Progress<'_>,
) -> Result<()> {
    let settings = PackSettings::read(session.repository.config())?;
    if request.include_tags {
        session.refs.for_each(&[b"refs/tags/"], |found| {
            request
                .pack
                .tags
                .extend(session.refs.peel(&found)?.map(|target| (found.id, target)));
            Ok(())
        })?;
    }
    let limits = session.limits.as_ref();
    let facts = session.repository.facts();
    let start_job = || start_job(limits, facts, output);
    // With URIs the pack is not the whole answer, and a lazy fetch changes the store midway.
    let is_cacheable = request.uri_protocols.is_none() && !session.settings.lazy_fetch;
    if let Some(cache) = session.cache.as_ref().filter(|_| is_cacheable) {
        let store = session.repository.objects()?;
        let order = Order {
            store,
            request: &request.pack,
            settings,
            progress,
            facts,
            start_job: &start_job,
        };
        let summary = output.without_waiting_to_tell(|| match limits {
            Some(limits) => cache.send_under(
                limits,
                &|line| output.tell(line.as_bytes()),
                &order,
                &mut &output.bands,
            ),
            None => cache.send(&order, &mut &output.bands),
        });
        return summary.map(|summary| conclude(session, request, output, summary));
    }
    let _job = start_job()?;
    facts.phase("select");
    // Each lazy fetch can uncover more that is missing, and brings a pack of its own.
    let mut refreshed: Option<ObjectStore> = None;
    let mut last_fetched = Vec::new();
    loop {
        let store = refreshed
            .as_ref()
            .map_or_else(|| session.repository.objects(), Ok)?;
        let error = match Selection::new(store, &request.pack, settings, progress) {
            Ok(selection) => return write(session, selection, request, output, progress),
            Err(error) => error,
        };
        let Error::Missing { ids, .. } = &error else {
            return Err(error);
        };
        if ids.iter().any(|id| last_fetched.binary_search(id).is_ok()) {
            return Err(error);
        }
        match promisor::fetch_missing(session, ids)? {
            Attempt::Made => refreshed = Some(session.repository.fresh_objects()?),
            Attempt::NoPromisor => return Err(error),
            Attempt::Disabled => {
                output
                    .tell(b"warning: lazy fetching disabled; some objects may not be available\n");
                return Err(error);
            }
        }
        last_fetched.clone_from(ids);
        last_fetched.sort_unstable();
    }
}

fn write(
    session: &Session<'_>,
    mut selection: Selection<'_>,
    request: &FetchRequest,
    output: &Output<'_, '_>,
    progress: &Progress<'_>,
) -> Result<()> {
    if let Some(protocols) = &request.uri_protocols {
        output.open(&uris::offload(
            session.repository,
            protocols,
            &mut selection,
        )?)?;
    }
    session.repository.facts().phase("write");
    selection
        .write(&mut &output.bands, progress)
        .map(|summary| conclude(session, request, output, summary))
}

fn conclude(
    session: &Session<'_>,
    request: &FetchRequest,
    output: &Output<'_, '_>,
    summary: PackSummary,
) {
    session
        .repository
        .facts()
        .record("objects", || summary.objects().into());
    if !request.quiet {
        output.tell(format!("{summary}\n").as_bytes());
    }
}
