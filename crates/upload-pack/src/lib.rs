//! The upload-pack service: it serves a clone or a fetch.
//!
//! A fetch runs top to bottom: parse, authorize, negotiate, select, write. `v0` and
//! `v2` each put those steps in their own framing.

mod deepen;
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

/// Serves `repository` in the protocol version that its environment asks for.
///
/// By the time an error is returned, the client has been told what it may know of it.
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
        only_lists_refs.map(drop)
    };
    run(&session, confine, input, output)
}

/// Whether the conversation is sure to end after a listing. The request is not parsed before the
/// sandbox is on: its first bytes are only compared.
fn only_lists_refs(session: &Session<'_>, reader: &mut PacketReader<'_>) -> Result<bool> {
    let version = Version::requested(session.repository.environment());
    if session.mode != Mode::Stateless || version != Version::V2 {
        return Ok(session.mode == Mode::Advertise);
    }
    if reader.at_end()? {
        return Ok(true);
    }
    let start = reader.unframed().fill_buf().map_err(Error::Connection)?;
    Ok(start.starts_with(b"0014command=ls-refs\n") || start.starts_with(b"0013command=ls-refs"))
}

/// `confine` is called once the traces are open.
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
    outcome.inspect_err(|error| session.report(error, &mut writer))
}
