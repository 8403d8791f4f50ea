//! The upload-archive service: it sends a tree as tar, tar.gz or zip.
//!
//! People checksum archives, so the bytes are those that git would send.

mod attributes;
mod convert;
mod extent;
mod format;
mod pathspec;
mod request;
mod subject;
mod subst;
mod walk;

use std::io::{BufRead, BufWriter, Write};
use std::time::Duration;

use attributes::Attributes;
use format::{Formats, Plan};
use packwire_core::control::{JobLimits, Sandbox};
use packwire_core::trace::PacketTrace;
use packwire_core::wire::{Band, Framing, Multiplexer, PacketReader, PacketWriter, Sink};
use packwire_core::{Error, Repository, Result};
use pathspec::Pathspecs;
use request::Request;
use subject::Subject;
use walk::Walk;

/// All that comes from outside the repository, read while that is still allowed.
struct Session<'r> {
    repository: &'r Repository,
    formats: Formats,
    attributes: Attributes,
    zone: jiff::tz::TimeZone,
    limits: Option<JobLimits>,
}

/// Serves one archive. It first puts the calling thread in the sandbox, which it can never leave.
///
/// By the time an error is returned, the client has been told what it may know of it.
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
    match Session::start(repository)
        .and_then(|session| session.answer(&Request::read(&mut reader)?, &bands))
    {
        Ok(()) => writer.flush_packet(),
        Err(error) => {
            // The error in hand matters more than a failure to pass it on.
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
            formats: Formats::read(repository.config())?,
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
        sandbox.enter(repository).map(|()| session)
    }

    fn answer(self, request: &Request, bands: &Multiplexer<'_, '_>) -> Result<()> {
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
        let subject = Subject::find(repository, tree_name)?;
        let tell = |text: &[u8]| drop(bands.send(Band::Progress, text));
        let pace = bands.client_pace();
        if let Some(pace) = pace
            && limits.is_some()
        {
            pace.watch();
        }
        let write = || {
            limits
                .iter()
                .for_each(|_| repository.facts().phase("queue"));
            let _job = limits
                .as_ref()
                .map(|limits| limits.admit_client(pace, &|line| tell(line.as_bytes())))
                .transpose()?;
            repository.facts().phase("write");
            extent::check(repository, subject.tree)?;
            let pathspecs = Pathspecs::check(repository, &subject.tree, &request.paths)?;
            let time = request.time.unwrap_or(subject.time);
            let plan = Plan {
                repository,
                commit: subject.commit,
                time,
                zone,
                level: request.level,
                tell: &tell,
                client: pace,
            };
            let walk = Walk::new(repository, request, &subject, attributes, &tell, pace)?;
            let mut out = BufWriter::with_capacity(65515, bands);
            format.write(&plan, &mut out, |writer| walk.run(pathspecs, writer))?;
            out.flush().map_err(Error::Connection)
        };
        // git's client takes an empty frame as it does in a fetch.
        bands.while_working(|| Some(Duration::from_secs(5)), || (), write)
    }
}
