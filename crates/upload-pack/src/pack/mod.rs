//! The last step of a fetch: sending the pack, with its progress, keepalives and errors.
//!
//! The pack comes from `uploadpack.packObjectsHook` if that is set, and otherwise from `generate`.
//! Once it has started, an error can reach the client only on the side-band.

mod generate;
mod hook;
mod output;
mod uris;

use std::io::Write;

pub(crate) use output::PackFraming;
use output::PackOutput;
use packwire_core::packgen::Progress;
use packwire_core::wire::{Band, Framing, PacketWriter};
use packwire_core::{Error, ObjectId, Result};

use crate::deepen::ShallowUpdate;
use crate::request::FetchRequest;
use crate::session::Session;

/// git's words for any failure to make the pack. Scripts and git's tests match them.
const ABORT_MESSAGE: &str = "aborting due to possible repository corruption on the remote side.";

/// Sends the pack for `request`, given the common objects and the change to the shallow boundary.
pub(crate) fn send(
    session: &Session<'_>,
    mut request: FetchRequest,
    haves: Vec<ObjectId>,
    update: ShallowUpdate,
    framing: PackFraming,
    writer: &mut PacketWriter<'_>,
) -> Result<()> {
    request.pack.wants = std::mem::take(&mut request.wants.ids);
    request.pack.haves = haves;
    request.pack.shallow = session.repository.shallow_commits()?;
    request.pack.shallow.append(&mut request.shallow.ids);
    update.apply(&mut request.pack);

    let output = PackOutput::new(writer, framing);
    // A slow client matters only if it can hold a job slot or a cache entry.
    if let Some(pace) = output.bands.client_pace()
        && (session.limits.is_some() || session.cache.is_some())
    {
        pace.watch();
    }
    // The `packfile-uris` section comes first, and is known only once the objects are selected.
    if request.uri_protocols.is_none() {
        output.start(&[])?;
    }

    let outcome = make_pack(session, &mut request, &output);
    session
        .may_send_err
        .set(outcome.is_ok() || !output.has_bands());

    let has_side_band = framing.side_band() != Framing::None;
    match outcome {
        Ok(()) if has_side_band => writer.flush_packet(),
        Ok(()) => Ok(()),
        Err(error @ Error::Connection(_)) => Err(error),
        // The caller sends an `ERR` packet.
        Err(error) if !output.has_bands() => Err(error),
        // These two do not suggest corruption, so the client gets their own words.
        Err(error @ (Error::Busy(_) | Error::Request(_))) => {
            let message = format!("{error}\n");
            let _ = output.bands.send(Band::Error, message.as_bytes());
            Err(error)
        }
        Err(error) => {
            if has_side_band {
                output.tell(format!("fatal: {}\n", error.for_peer()).as_bytes());
                let _ = output.bands.send(Band::Error, ABORT_MESSAGE.as_bytes());
            }
            log_failure(session, &error);
            Err(Error::Corrupt(format!("git upload-pack: {ABORT_MESSAGE}")))
        }
    }
}

/// Makes and writes the pack, while another thread sends progress lines and keepalives.
fn make_pack(
    session: &Session<'_>,
    request: &mut FetchRequest,
    output: &PackOutput<'_, '_>,
) -> Result<()> {
    let hook = &session.settings.pack_objects_hook;
    let tell = |text: &str| output.tell(text.as_bytes());
    // A hook reports its own progress.
    let progress = if request.no_progress || hook.is_some() {
        Progress::new(None)
    } else {
        Progress::new(Some(&tell))
    };

    let keepalive = session.settings.keepalive;
    output.bands.while_working(
        || if output.has_bands() { keepalive } else { None },
        || progress.tick(),
        || match hook {
            Some(command) => {
                let facts = session.repository.facts();
                let _job = generate::start_job(session.limits.as_ref(), facts, output)?;
                facts.phase("write");
                hook::run(session, command, request, output)
            }
            None => generate::run(session, request, output, &progress),
        },
    )
}

/// Records the real cause of a failure, since the error that is returned has only git's general
/// words.
fn log_failure(session: &Session<'_>, error: &Error) {
    let facts = session.repository.facts();
    facts.record("outcome", || error.outcome().into());
    facts.record("reason", || error.to_string().into());

    // Operators' alerts match the second line, which is git's.
    let _ = writeln!(
        std::io::stderr(),
        "error: {error}\nerror: git upload-pack: git-pack-objects died with error."
    );
}
