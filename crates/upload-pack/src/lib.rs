//! The upload-pack service, which serves a clone or a fetch.
//!
//! A fetch has five steps: parse the request, authorize the wants, negotiate, select the objects
//! and write the pack. The modules `v0` and `v2` each run those steps in their own protocol's
//! framing. Errors use git's words where git has the same error, since scripts and git's tests
//! match them.

mod deepen;
mod error;
mod lines;
mod negotiate;
mod pack;
mod promisor;
mod quota;
mod request;
mod session;
mod settings;
mod v0;
mod v2;

use std::io::BufRead;

use packwire_core::control::Sandbox;
pub use packwire_core::protocol::Mode;
use packwire_core::protocol::Version;
use packwire_core::trace::PacketTrace;
use packwire_core::wire::{PacketReader, PacketWriter, Sink};
use packwire_core::{Error, Repository, Result};
use session::Session;

/// Serves `repository` in the protocol version that `GIT_PROTOCOL` in its environment asks for.
///
/// If the conversation fails, the client has already been told why, as far as it may know.
pub fn serve(
    repository: &Repository,
    mode: Mode,
    input: &mut dyn BufRead,
    output: &mut dyn Sink,
) -> Result<()> {
    run(&Session::new(repository, mode)?, |_| Ok(()), input, output)
}

/// As [`serve`], but first puts the calling thread in the sandbox, which it can never leave.
pub fn serve_confined(
    repository: &Repository,
    mode: Mode,
    input: &mut dyn BufRead,
    output: &mut dyn Sink,
) -> Result<()> {
    let session = Session::new(repository, mode)?;
    let mut sandbox = Sandbox::default();
    sandbox.program_setting = session.settings.program_setting();
    sandbox.cache = session.cache.as_ref();

    let confine = |reader: &mut PacketReader<'_>| {
        let only_lists_refs = only_lists_refs(&session, reader);
        sandbox.only_lists_refs = matches!(only_lists_refs, Ok(true));
        sandbox.enter(repository)?;
        // A failure to read is returned only now, so that the facts record the sandbox's state.
        only_lists_refs?;
        Ok(())
    };
    run(&session, confine, input, output)
}

/// Whether the conversation is sure to end after a listing of refs. Nothing from the client is
/// parsed before the sandbox is on, so this only compares the first bytes of the request.
fn only_lists_refs(session: &Session<'_>, reader: &mut PacketReader<'_>) -> Result<bool> {
    let version = Version::requested(session.repository.environment());
    if session.mode != Mode::Stateless || version != Version::V2 {
        return Ok(session.mode == Mode::Advertise);
    }
    if reader.at_end()? {
        return Ok(true);
    }

    // The pkt-line of the command, with and without its optional LF.
    let start = reader.unframed().fill_buf().map_err(Error::Connection)?;
    Ok(start.starts_with(b"0014command=ls-refs\n") || start.starts_with(b"0013command=ls-refs"))
}

/// Runs the conversation. `confine` is called after the trace files have been opened, since the
/// sandbox would not allow that.
fn run(
    session: &Session<'_>,
    confine: impl FnOnce(&mut PacketReader<'_>) -> Result<()>,
    input: &mut dyn BufRead,
    output: &mut dyn Sink,
) -> Result<()> {
    let repository = session.repository;
    let trace = PacketTrace::open(repository.environment(), "upload-pack");
    let mut reader = PacketReader::new(input, trace.clone());
    confine(&mut reader)?;
    let mut writer = PacketWriter::new(output, trace);

    let version = Version::requested(repository.environment());
    session.events.record("transfer", "negotiated-version", || {
        (version as u8).to_string().into()
    });
    repository
        .facts()
        .record("protocol", || (version as u8).into());

    let outcome = match version {
        Version::V0 | Version::V1 => v0::serve(session, version, &mut reader, &mut writer),
        Version::V2 => v2::serve(session, &mut reader, &mut writer),
    };
    if let Err(error) = outcome {
        session.report(&error, &mut writer);
        return Err(error.into());
    }
    Ok(())
}
