//! The upload-archive service, which answers `git archive --remote` with a tar, tar.gz or zip.
//!
//! A request is parsed (`request`), its tree is looked up (`treeish`), and that tree is walked
//! (`walk`). Each file is converted as for a checkout (`convert`, `subst`) and handed to the writer
//! of the chosen format (`format`).
//!
//! People publish checksums of archives, so the output must be git's, byte for byte. Where that
//! cannot be guaranteed, the request fails.

mod attributes;
mod convert;
mod format;
mod mode;
mod path_count;
mod pathspec;
mod request;
mod subst;
mod treeish;
mod walk;

use std::io::{BufRead, BufWriter, Write};
use std::time::Duration;

use attributes::Attributes;
use format::{ArchiveContext, ArchiveFormats};
use packwire_core::control::{JobLimits, Sandbox};
use packwire_core::trace::PacketTrace;
use packwire_core::wire::{Band, Framing, Multiplexer, PacketReader, PacketWriter, Sink};
use packwire_core::{Error, Repository, Result};
use pathspec::Pathspecs;
use request::ArchiveRequest;
use treeish::TreeIsh;
use walk::ArchiveWalk;

/// The data that fits in one side-band packet.
const MAX_SIDEBAND_DATA: usize = 65515;
const KEEPALIVE_INTERVAL: Duration = Duration::from_secs(5);

/// Everything that comes from outside the repository. It is read before the sandbox forbids that.
struct Session<'r> {
    repository: &'r Repository,
    formats: ArchiveFormats,
    attributes: Attributes,
    zone: jiff::tz::TimeZone,
    limits: Option<JobLimits>,
}

/// Serves one archive request. This confines the calling thread to the sandbox, for good.
///
/// If the request fails, the client is sent the error, without the server's paths, before it is
/// returned.
pub fn serve_confined(
    repository: &Repository,
    input: &mut dyn BufRead,
    output: &mut dyn Sink,
) -> Result<()> {
    let trace = PacketTrace::open(repository.environment(), "upload-archive");
    let mut reader = PacketReader::new(input, trace.clone());
    let mut writer = PacketWriter::new(output, trace);
    writer.line(&[b"ACK"])?;
    writer.flush_packet()?;
    let bands = Multiplexer::new(&mut writer, Framing::Large);

    let outcome = Session::start(repository).and_then(|session| {
        let request = ArchiveRequest::read(&mut reader)?;
        session.answer(&request, &bands)
    });
    match outcome {
        Ok(()) => writer.flush_packet(),
        Err(error) => {
            // These are the two messages that git sends. If they cannot be sent, the original
            // error is still the one to return.
            let _ = bands.send(
                Band::Progress,
                format!("fatal: {}\n", error.for_peer()).as_bytes(),
            );
            let _ = bands.send(Band::Error, b"git upload-archive: archiver died with error");
            Err(error)
        }
    }
}

impl<'r> Session<'r> {
    fn start(repository: &'r Repository) -> Result<Self> {
        // The repository's settings can name programs to run.
        repository.check_ownership()?;
        let session = Self {
            repository,
            formats: ArchiveFormats::read(repository.config())?,
            attributes: Attributes::outside_the_tree(repository)?,
            zone: jiff::tz::TimeZone::system(),
            limits: JobLimits::open(repository)?,
        };

        let mut sandbox = Sandbox::default();
        sandbox.code_pages = true;
        sandbox.program_setting = session
            .formats
            .program_setting()
            .or(convert::program_setting(repository.config()));
        sandbox.enter(repository)?;
        Ok(session)
    }

    fn answer(self, request: &ArchiveRequest, bands: &Multiplexer<'_, '_>) -> Result<()> {
        let Self {
            repository,
            formats,
            attributes,
            zone,
            limits,
        } = self;
        let Some(tree_name) = &request.tree else {
            return bands.send(Band::Data, &formats.list());
        };
        let format = formats.choose(request)?;
        let treeish = TreeIsh::find(repository, tree_name)?;
        let progress = |text: &[u8]| {
            let _ = bands.send(Band::Progress, text);
        };

        // A slow client may have to release its job slot. Its pace must be watched before the
        // keepalive thread starts to write.
        let pace = bands.client_pace();
        if let Some(pace) = pace
            && limits.is_some()
        {
            pace.watch();
        }

        let write = || {
            // The job slot is held until the archive has been sent.
            let _job = match &limits {
                Some(limits) => {
                    repository.facts().phase("queue");
                    Some(limits.admit_client(pace, &|line| progress(line.as_bytes()))?)
                }
                None => None,
            };

            repository.facts().phase("write");
            path_count::check(repository, treeish.tree)?;
            let pathspecs = Pathspecs::check(repository, &treeish.tree, &request.paths)?;
            let time = request.time.unwrap_or(treeish.time);
            let archive = ArchiveContext {
                repository,
                commit: treeish.commit,
                time,
                zone,
                level: request.level,
                progress: &progress,
                client: pace,
            };
            let walk =
                ArchiveWalk::new(repository, request, &treeish, attributes, &progress, pace)?;

            let mut out = BufWriter::with_capacity(MAX_SIDEBAND_DATA, bands);
            format.write(&archive, &mut out, |writer| walk.run(pathspecs, writer))?;
            out.flush().map_err(Error::Connection)
        };
        // git's client ignores an empty side-band packet here, as it does in a fetch.
        bands.while_working(|| Some(KEEPALIVE_INTERVAL), || (), write)
    }
}
