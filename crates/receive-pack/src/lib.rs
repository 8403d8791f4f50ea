//! The receive-pack service: it accepts a push.
//!
//! A push runs top to bottom: parse, quarantine, verify, hooks, transaction, report.

mod advertise;
mod audit;
mod certificate;
mod command;
mod housekeeping;
mod messages;
mod push;
mod report;
mod request;
mod settings;

use std::io::BufRead;
use std::sync::Arc;

pub use audit::ChangeObserver;
use packwire_core::protocol::{Mode, Version, VisibleRefs};
use packwire_core::trace::{EventLog, PacketTrace};
use packwire_core::wire::{PacketReader, PacketWriter, Sink};
use packwire_core::{Error, Repository, Result};
pub use push::{RefChange, RefRules};
use request::Request;
use settings::Settings;

#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Options {
    pub mode: Mode,
    /// The repository's path as the client wrote it. Nonces are tied to it.
    pub path: Vec<u8>,
    /// Report no progress, whatever the client asks.
    pub quiet: bool,
    /// Accept tips whose history is incomplete. Something else must then check it.
    pub skip_connectivity_check: bool,
    /// Refuse a pack whose deltas rest on objects outside it.
    pub reject_thin_pack: bool,
    pub ref_rules: Option<Arc<dyn RefRules>>,
    pub observer: Option<Arc<dyn ChangeObserver>>,
}

impl Options {
    pub fn new(mode: Mode, path: &[u8]) -> Self {
        Self {
            mode,
            path: path.to_vec(),
            quiet: false,
            skip_connectivity_check: false,
            reject_thin_pack: false,
            ref_rules: None,
            observer: None,
        }
    }
}

/// What every step of one conversation needs.
struct Session<'r> {
    repository: &'r Repository,
    options: &'r Options,
    settings: Settings,
    refs: VisibleRefs<'r>,
    events: EventLog,
    /// What a signed push must quote, if those are offered.
    nonce: Option<certificate::Nonce>,
}

/// Serves one push into `repository`.
///
/// A push that is refused is no error: the client gets the reasons in the report.
pub fn serve(
    repository: &Repository,
    options: &Options,
    input: &mut dyn BufRead,
    output: &mut dyn Sink,
) -> Result<()> {
    repository.check_ownership()?;
    let settings = Settings::read(repository.config())?;
    let nonce = settings
        .nonce_seed
        .as_ref()
        .map(|seed| certificate::Nonce::new(repository.hash(), &options.path, seed));
    let refs = VisibleRefs::new(repository, "receive")?;
    let events = EventLog::open(repository.environment());
    let session = Session {
        repository,
        options,
        settings,
        refs,
        events,
        nonce,
    };
    let trace = PacketTrace::open(repository.environment(), "receive-pack");
    let mut reader = PacketReader::new(input, trace.clone());
    let mut writer = PacketWriter::new(output, trace);

    // Version 2 has no push, and a client that asks for it falls back to 0.
    let version = Some(Version::requested(repository.environment()))
        .filter(|&version| version == Version::V1)
        .unwrap_or_default();
    session.events.record("transfer", "negotiated-version", || {
        (version as u8).to_string().into()
    });
    repository
        .facts()
        .record("protocol", || (version as u8).into());
    let mut read_request = || {
        if options.mode != Mode::Stateless {
            advertise::write(&session, version, &mut writer)?;
        }
        if options.mode == Mode::Advertise {
            Ok(Request::default())
        } else {
            Request::read(&session, &mut reader)
        }
    };
    match read_request() {
        Ok(request) if request.commands.is_empty() => Ok(()),
        Ok(request) => push::run(&session, request, reader.unframed(), &mut writer),
        Err(error) => {
            if !matches!(error, Error::Connection(_)) {
                // The error in hand matters more than a failure to pass it on.
                let _ = writer.error(&error.for_peer());
            }
            Err(error)
        }
    }
}
