//! Making the pack in this process, through the pack cache where there is one.
//!
//! Objects are selected and written only while the request holds its job slot. A cache hit does
//! neither, and needs no slot.

use packwire_core::control::{Job, JobLimits};
use packwire_core::packgen::{
    CachedPackRequest, PackCache, PackSettings, PackSummary, Progress, Selection,
};
use packwire_core::store::ObjectStore;
use packwire_core::trace::Facts;
use packwire_core::{Error, Result};

use super::output::PackOutput;
use super::uris;
use crate::promisor::{self, LazyFetch};
use crate::request::FetchRequest;
use crate::session::Session;

/// Waits for a job slot. Returns `None` at once if there are no limits.
pub(super) fn start_job<'l>(
    limits: Option<&'l JobLimits>,
    facts: &Facts,
    output: &PackOutput<'_, '_>,
) -> Result<Option<Job<'l>>> {
    let Some(limits) = limits else {
        return Ok(None);
    };
    facts.phase("queue");
    let tell = |line: &str| output.tell(line.as_bytes());
    let job = limits.admit_client(output.bands.client_pace(), &tell)?;
    Ok(Some(job))
}

pub(super) fn run(
    session: &Session<'_>,
    request: &mut FetchRequest,
    output: &PackOutput<'_, '_>,
    progress: &Progress<'_>,
) -> Result<()> {
    let settings = PackSettings::read(session.repository.config())?;
    if request.include_tags {
        session.refs.for_each(&[b"refs/tags/"], |found| {
            if let Some(peeled) = session.refs.peel(&found)? {
                request.pack.tags.push((found.id, peeled));
            }
            Ok(())
        })?;
    }

    // With URIs the pack is not the whole response, and a lazy fetch changes the store midway.
    let is_cacheable = request.uri_protocols.is_none() && !session.settings.lazy_fetch;
    if is_cacheable && let Some(cache) = &session.cache {
        send_cached(session, cache, request, settings, output, progress)
    } else {
        send_uncached(session, request, settings, output, progress)
    }
}

fn send_cached(
    session: &Session<'_>,
    cache: &PackCache,
    request: &FetchRequest,
    settings: PackSettings,
    output: &PackOutput<'_, '_>,
    progress: &Progress<'_>,
) -> Result<()> {
    let limits = session.limits.as_ref();
    let facts = session.repository.facts();
    let wanted = CachedPackRequest {
        store: session.repository.objects()?,
        request: &request.pack,
        settings,
        progress,
        facts,
        start_job: &|| start_job(limits, facts, output),
    };

    let tell = |line: &str| output.tell(line.as_bytes());
    let summary = output.with_queued_messages(|| match limits {
        Some(limits) => cache.send_under(limits, &tell, &wanted, &mut &output.bands),
        None => cache.send(&wanted, &mut &output.bands),
    })?;
    report_summary(session, request, output, summary);
    Ok(())
}

/// Selects the objects and writes them. If some are missing and lazy fetches are on, it fetches
/// them and selects again, as often as that uncovers more.
fn send_uncached(
    session: &Session<'_>,
    request: &FetchRequest,
    settings: PackSettings,
    output: &PackOutput<'_, '_>,
    progress: &Progress<'_>,
) -> Result<()> {
    let facts = session.repository.facts();
    let _job = start_job(session.limits.as_ref(), facts, output)?;
    facts.phase("select");

    // Each lazy fetch adds a pack, so the store is opened anew after it.
    let mut reopened: Option<ObjectStore> = None;
    let mut last_fetched = Vec::new();
    loop {
        let store = match &reopened {
            Some(store) => store,
            None => session.repository.objects()?,
        };
        let error = match Selection::new(store, &request.pack, settings, progress) {
            Ok(selection) => return write(session, selection, request, output, progress),
            Err(error) => error,
        };

        let Error::Missing { ids, .. } = &error else {
            return Err(error);
        };
        let last_fetch_failed = ids.iter().any(|id| last_fetched.binary_search(id).is_ok());
        if last_fetch_failed {
            return Err(error);
        }

        match promisor::fetch_missing(session.repository, &session.settings, ids)? {
            LazyFetch::Attempted => reopened = Some(session.repository.fresh_objects()?),
            LazyFetch::NoPromisor => return Err(error),
            LazyFetch::Disabled => {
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
    output: &PackOutput<'_, '_>,
    progress: &Progress<'_>,
) -> Result<()> {
    if let Some(protocols) = &request.uri_protocols {
        let uris = uris::offload(session.repository, protocols, &mut selection)?;
        output.start(&uris)?;
    }

    session.repository.facts().phase("write");
    let summary = selection.write(&mut &output.bands, progress)?;
    report_summary(session, request, output, summary);
    Ok(())
}

fn report_summary(
    session: &Session<'_>,
    request: &FetchRequest,
    output: &PackOutput<'_, '_>,
    summary: PackSummary,
) {
    let facts = session.repository.facts();
    facts.record("objects", || summary.objects().into());
    if !request.no_progress {
        output.tell(format!("{summary}\n").as_bytes());
    }
}
