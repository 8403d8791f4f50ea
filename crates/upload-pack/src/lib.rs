//! The upload-pack service: it serves a clone or a fetch.
//!
//! A fetch runs top to bottom: parse, authorize, negotiate, select, write. `v0` and
//! `v2` each put those steps in their own framing.

mod deepen;
mod negotiate;
mod pack;
mod promisor;
mod request;
mod session;
mod settings;
mod v0;
mod v2;

use std::io::BufRead;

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
    let session = Session::new(repository, mode)?;
    let trace = PacketTrace::open(repository.environment(), "upload-pack");
    let mut reader = PacketReader::new(input, trace.clone());
    let mut writer = PacketWriter::new(output, trace);
    let version = Version::requested(repository.environment());
    session.events.record("transfer", "negotiated-version", || (version as u8).to_string().into());
    let outcome = match version {
        Version::V0 | Version::V1 => v0::serve(&session, version, &mut reader, &mut writer),
        Version::V2 => v2::serve(&session, &mut reader, &mut writer),
    };
    outcome.inspect_err(|error| session.report(error, &mut writer))
}
