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
use packwire_core::{Repository, Result};
use session::Session;

/// Serves `repository` in the protocol version that its environment asks for.
///
/// By the time an error is returned, the client has been told what it may know of it.
pub fn serve(repository: &Repository, mode: Mode, input: &mut dyn BufRead, output: &mut dyn Sink) -> Result<()> {
    run(&Session::new(repository, mode)?, || Ok(()), input, output)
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
    (sandbox.program_setting, sandbox.cache) = (session.settings.program_setting(), session.cache.as_ref());
    run(&session, || sandbox.enter(repository), input, output)
}

/// `confine` is called once the traces are open.
fn run(
    session: &Session<'_>,
    confine: impl FnOnce() -> Result<()>,
    input: &mut dyn BufRead,
    output: &mut dyn Sink,
) -> Result<()> {
    let repository = session.repository;
    let trace = PacketTrace::open(repository.environment(), "upload-pack");
    confine()?;
    let mut reader = PacketReader::new(input, trace.clone());
    let mut writer = PacketWriter::new(output, trace);
    let version = Version::requested(repository.environment());
    session.events.record("transfer", "negotiated-version", || (version as u8).to_string().into());
    repository.facts().record("protocol", || (version as u8).into());
    let outcome = match version {
        Version::V0 | Version::V1 => v0::serve(session, version, &mut reader, &mut writer),
        Version::V2 => v2::serve(session, &mut reader, &mut writer),
    };
    outcome.inspect_err(|error| session.report(error, &mut writer))
}
