//! The receive-pack service, which accepts a push.
//!
//! A push goes through these steps in order: the commands are parsed, the pack is received into
//! quarantine, names and connectivity are checked, the hooks are asked, the refs are updated in a
//! transaction, and the client gets the report. No object leaves the quarantine before the
//! pre-receive hook has accepted the push.
//!
//! The reasons in the report are worded as git words them, because clients, scripts and git's tests
//! match them. A program that calls [`serve`] gets them as types, through [`Options::outcomes`].

mod advertise;
mod audit;
mod certificate;
mod command;
mod housekeeping;
mod messages;
mod outcome;
mod push;
mod report;
mod request;
mod settings;

use std::io::BufRead;
use std::sync::Arc;
use std::sync::mpsc::Sender;

pub use audit::ChangeObserver;
pub use outcome::CommandOutcome;
use packwire_core::protocol::{Mode, Version, VisibleRefs};
use packwire_core::trace::{EventLog, PacketTrace};
use packwire_core::wire::{PacketReader, PacketWriter, Sink};
use packwire_core::{Error, Repository, Result};
pub use push::{RefChange, RefRules};
use request::ReceiveRequest;
use settings::Settings;

/// What the caller of [`serve`] decides. All else comes from the repository's config.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Options {
    /// Whether to send the advertisement, to read a push, or both.
    pub mode: Mode,
    /// The repository's path as the client wrote it. The nonce for a signed push depends on it.
    pub path: Vec<u8>,
    /// Report no progress, whatever the client asks.
    pub quiet: bool,
    /// Skip the connectivity check, which the caller must then make. It has no effect under strict wants.
    pub skip_connectivity_check: bool,
    /// Refuse a thin pack, which has deltas whose bases are outside it.
    pub reject_thin_pack: bool,
    /// Decides which refs the client may change. Without it, only the config and the hooks do.
    pub ref_rules: Option<Arc<dyn RefRules>>,
    /// Is told before and after refs change.
    pub observer: Option<Arc<dyn ChangeObserver>>,
    /// Gets the outcome of each command, in the client's order, whether or not the client has asked
    /// for a report.
    pub outcomes: Option<Sender<CommandOutcome>>,
}

impl Options {
    /// The options of a plain `git receive-pack`.
    pub fn new(mode: Mode, path: &[u8]) -> Self {
        Self {
            mode,
            path: path.to_vec(),
            quiet: false,
            skip_connectivity_check: false,
            reject_thin_pack: false,
            ref_rules: None,
            observer: None,
            outcomes: None,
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
    /// The nonce that a push certificate must quote, if signed pushes are offered.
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

    // Version 2 has no push, so a client that asks for it gets version 0.
    let version = match Version::requested(repository.environment()) {
        Version::V1 => Version::V1,
        _ => Version::V0,
    };
    session.events.record("transfer", "negotiated-version", || {
        (version as u8).to_string().into()
    });
    repository
        .facts()
        .record("protocol", || (version as u8).into());

    match advertise_and_read(&session, version, &mut reader, &mut writer) {
        Ok(request) if request.commands.is_empty() => Ok(()),
        Ok(request) => push::run(&session, request, reader.unframed(), &mut writer),
        Err(error) => {
            if !matches!(error, Error::Connection(_)) {
                // If the client cannot be told, the first error is still the one to return.
                let _ = writer.error(&error.for_peer());
            }
            Err(error)
        }
    }
}

/// Sends the advertisement and reads the request. Stateless RPC does only one of them at a time.
fn advertise_and_read(
    session: &Session<'_>,
    version: Version,
    reader: &mut PacketReader<'_>,
    writer: &mut PacketWriter<'_>,
) -> Result<ReceiveRequest> {
    let mode = session.options.mode;
    if mode != Mode::Stateless {
        advertise::write(session, version, writer)?;
    }
    if mode == Mode::Advertise {
        return Ok(ReceiveRequest::default());
    }
    ReceiveRequest::read(session, reader)
}
