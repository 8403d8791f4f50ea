//! The last step of a fetch: the pack, with its progress, keepalives and errors.

mod hook;
mod uris;

use std::io::Write;
use std::sync::atomic::{AtomicBool, Ordering};

use packwire_core::packgen::{PackSettings, Progress, Selection};
use packwire_core::store::ObjectStore;
use packwire_core::wire::{Band, Framing, Multiplexer, PacketWriter};
use packwire_core::{Error, ObjectId, Result};

use crate::deepen::ShallowUpdate;
use crate::promisor::{self, Attempt};
use crate::request::FetchRequest;
use crate::session::Session;

const ABORT: &str = "aborting due to possible repository corruption on the remote side.";

/// How the pack is set into the response.
#[derive(Clone, Copy)]
pub(crate) enum Envelope {
    /// Version 0: it follows the negotiation directly.
    Bare(Framing),
    /// Version 2: a `packfile` section, perhaps after a `packfile-uris` one.
    Section { sideband_all: bool },
}

struct Output<'w, 's> {
    bands: Multiplexer<'w, 's>,
    envelope: Envelope,
    /// Whether the client is reading pack data yet.
    is_open: AtomicBool,
}

impl Output<'_, '_> {
    /// Writes what must come before the pack's data. Only the first call does anything.
    fn open(&self, uris: &[Vec<u8>]) -> Result<()> {
        self.bands.with_writer(|writer| {
            if self.is_open.swap(true, Ordering::Relaxed) || matches!(self.envelope, Envelope::Bare(_)) {
                return writer.send();
            }
            if !uris.is_empty() {
                writer.line(&[b"packfile-uris"])?;
                uris.iter().try_for_each(|uri| writer.line(&[uri]))?;
                writer.delimiter();
            }
            writer.line(&[b"packfile"]).and_then(|()| writer.send())
        })
    }

    fn has_bands(&self) -> bool {
        self.is_open.load(Ordering::Relaxed) || matches!(self.envelope, Envelope::Section { sideband_all: true })
    }

    /// Shows text to the user if that is possible yet. A peer that is gone is noticed by
    /// the next write of data.
    fn tell(&self, text: &[u8]) {
        if self.has_bands() {
            let _ = self.bands.send(Band::Progress, text);
        }
    }
}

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
    request.pack.shallow = [session.repository.shallow_commits()?, std::mem::take(&mut request.shallow.ids)].concat();
    update.apply(&mut request.pack);

    let framing = if let Envelope::Bare(framing) = envelope { framing } else { Framing::Large };
    let output = Output { bands: Multiplexer::new(writer, framing), envelope, is_open: AtomicBool::new(false) };
    if request.uri_protocols.is_none() {
        output.open(&[])?;
    }
    let tell = |text: &str| output.tell(text.as_bytes());
    let progress = Progress::new((!request.quiet && session.settings.pack_objects_hook.is_none()).then_some(&tell));
    let keepalive = session.settings.keepalive;
    let outcome = output.bands.while_working(
        || keepalive.filter(|_| output.has_bands()),
        || progress.tick(),
        || match &session.settings.pack_objects_hook {
            Some(command) => hook::run(session, command, &request, &output),
            None => generate(session, &mut request, &output, &progress),
        },
    );

    session.may_send_err.set(outcome.is_ok() || !output.has_bands());
    match outcome {
        Ok(()) if framing == Framing::None => Ok(()),
        Ok(()) => writer.flush_packet(),
        Err(error @ Error::Connection(_)) => Err(error),
        Err(error) if !output.has_bands() => Err(error),
        Err(error) => {
            if framing != Framing::None {
                output.tell(format!("fatal: {}\n", error.for_peer()).as_bytes());
                let _ = output.bands.send(Band::Error, ABORT.as_bytes());
            }
            // Operators' alerts match on git's words for this.
            let _ = writeln!(
                std::io::stderr(),
                "error: {error}\nerror: git upload-pack: git-pack-objects died with error."
            );
            Err(Error::Corrupt(format!("git upload-pack: {ABORT}")))
        }
    }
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
            request.pack.tags.extend(session.refs.peel(&found)?.map(|target| (found.id, target)));
            Ok(())
        })?;
    }
    // Each lazy fetch can uncover more that is missing, and brings a pack of its own.
    let mut refreshed: Option<ObjectStore> = None;
    let mut last_fetched = Vec::new();
    loop {
        let store = refreshed.as_ref().map_or_else(|| session.repository.objects(), Ok)?;
        let error = match Selection::new(store, &request.pack, settings, progress) {
            Ok(selection) => return write(session, selection, request, output, progress),
            Err(error) => error,
        };
        let Error::Missing { ids, .. } = &error else { return Err(error) };
        if ids.iter().any(|id| last_fetched.binary_search(id).is_ok()) {
            return Err(error);
        }
        match promisor::fetch_missing(session, ids)? {
            Attempt::Made => refreshed = Some(session.repository.fresh_objects()?),
            Attempt::NoPromisor => return Err(error),
            Attempt::Disabled => {
                output.tell(b"warning: lazy fetching disabled; some objects may not be available\n");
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
        output.open(&uris::offload(session.repository, protocols, &mut selection)?)?;
    }
    let summary = selection.write(&mut &output.bands, progress)?;
    if !request.quiet {
        output.tell(format!("{summary}\n").as_bytes());
    }
    Ok(())
}
