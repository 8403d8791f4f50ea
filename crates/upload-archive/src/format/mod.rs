//! The formats on offer, and what each is given.

mod deflate;
mod tar;
mod zip;

use std::io::{self, Write};
use std::process::Stdio;
use std::thread;

use deflate::{Deflater, Wrapper};
use packwire_core::config::Config;
use packwire_core::hooks::{self, Relay, Worker};
use packwire_core::store::{ObjectNumber, Reader};
use packwire_core::text::Quoted;
use packwire_core::wire::Pace;
use packwire_core::{Error, ObjectId, Repository, Result};

use crate::request::Request;
use crate::walk::Mode;

/// The command that stands for the built-in gzip.
const BUILT_IN_GZIP: &[u8] = b"git archive gzip";

pub(crate) struct Entry<'a, 's> {
    /// With the prefix, and a slash if it is a directory.
    pub(crate) name: &'a [u8],
    pub(crate) id: ObjectId,
    pub(crate) mode: Mode,
    /// `None` if the content decides.
    pub(crate) is_binary: Option<bool>,
    pub(crate) content: Content<'a, 's>,
}

pub(crate) enum Content<'a, 's> {
    Bytes(&'a [u8]),
    Stream {
        size: u64,
        reader: &'a mut Reader<'s>,
        slot: ObjectNumber,
    },
}

impl<'a> Entry<'a, '_> {
    pub(crate) fn directory(name: &'a [u8], id: ObjectId) -> Self {
        Self {
            name,
            id,
            mode: Mode::Directory,
            is_binary: Some(true),
            content: Content::Bytes(b""),
        }
    }
}

pub(crate) trait Writer {
    fn add(&mut self, entry: Entry<'_, '_>) -> Result<()>;
}

/// What holds for the whole archive.
pub(crate) struct Plan<'a> {
    pub(crate) repository: &'a Repository,
    pub(crate) commit: Option<ObjectId>,
    pub(crate) time: u64,
    pub(crate) zone: jiff::tz::TimeZone,
    pub(crate) level: Option<u32>,
    pub(crate) tell: Relay<'a>,
    pub(crate) client: Option<&'a Pace>,
}

pub(crate) enum Format {
    Tar,
    Zip,
    Gzip,
    /// tar, piped through the operator's command.
    Filter(Vec<u8>),
}

/// Those that a client may ask for, in the order that they are listed.
pub(crate) struct Formats(Vec<(Vec<u8>, Format)>);

impl Formats {
    pub(crate) fn read(config: &Config) -> Result<Self> {
        let mut filters = ["tgz", "tar.gz"]
            .map(|name| (name.as_bytes(), Some(BUILT_IN_GZIP), true))
            .to_vec();
        for (entry, (name, key)) in config
            .entries()
            .filter_map(|entry| Some((entry, entry.within("tar")?)))
        {
            let place = filters
                .iter()
                .position(|(found, ..)| *found == name)
                .unwrap_or_else(|| {
                    filters.push((name, None, false));
                    filters.len() - 1
                });
            match key {
                b"command" => filters[place].1 = Some(entry.string()?),
                b"remote" => filters[place].2 = entry.boolean()?,
                _ => {}
            }
        }
        let filters = filters
            .into_iter()
            .filter_map(|(name, command, is_offered)| {
                let command = command.filter(|_| is_offered)?;
                Some((
                    name.to_vec(),
                    if command == BUILT_IN_GZIP {
                        Format::Gzip
                    } else {
                        Format::Filter(command.to_vec())
                    },
                ))
            });
        Ok(Self(
            [(b"tar".to_vec(), Format::Tar)]
                .into_iter()
                .chain(filters)
                .chain([(b"zip".to_vec(), Format::Zip)])
                .collect(),
        ))
    }

    pub(crate) fn program_setting(&self) -> Option<&'static str> {
        self.0
            .iter()
            .any(|(_, format)| matches!(format, Format::Filter(_)))
            .then_some("tar.<format>.command")
    }

    pub(crate) fn list(&self) -> Vec<u8> {
        self.0
            .iter()
            .flat_map(|(name, _)| [name, &b"\n"[..]].concat())
            .collect()
    }

    pub(crate) fn choose(&self, request: &Request) -> Result<&Format> {
        let name = request.format.as_deref().unwrap_or(b"tar");
        let found = self.0.iter().find(|(found, _)| found == name);
        let (_, format) = found
            .ok_or_else(|| Error::Request(format!("Unknown archive format {}", Quoted(name))))?;
        match (format, request.level) {
            (Format::Tar, Some(level)) | (Format::Zip | Format::Gzip, Some(level @ 10..)) => {
                Err(Error::Request(format!(
                    "Argument not supported for format {}: -{level}",
                    Quoted(name)
                )))
            }
            _ => Ok(format),
        }
    }
}

impl Format {
    /// `fill` adds the entries. After an error the archive's end is not written.
    pub(crate) fn write(
        &self,
        plan: &Plan<'_>,
        out: &mut (dyn Write + Send),
        fill: impl FnOnce(&mut dyn Writer) -> Result<()>,
    ) -> Result<()> {
        match self {
            Self::Tar => tar::write(plan, out, fill),
            Self::Zip => zip::write(plan, out, fill),
            Self::Gzip => {
                let mut gzip =
                    Deflater::new(out, Wrapper::Gzip, plan.level).map_err(Error::Connection)?;
                tar::write(plan, &mut gzip, fill)?;
                gzip.finish().map(drop).map_err(Error::Connection)
            }
            Self::Filter(command) => {
                through_filter(command, plan, out, |input| tar::write(plan, input, fill))
            }
        }
    }
}

fn through_filter(
    command: &[u8],
    plan: &Plan<'_>,
    out: &mut (dyn Write + Send),
    feed: impl FnOnce(&mut dyn Write) -> Result<()>,
) -> Result<()> {
    let failed = |reason: &dyn std::fmt::Display| {
        Error::Setup(format!("the archive filter failed: {reason}"))
    };
    let mut filter = plan.repository.environment().shell_command(command);
    filter
        .args(plan.level.map(|level| format!("-{level}")))
        .current_dir(plan.repository.git_dir())
        .env("GIT_DIR", ".");
    filter.stderr(Stdio::piped());
    let (worker, mut input, mut output) =
        Worker::start(&mut filter, plan.client).map_err(|error| failed(&error))?;
    let messages = worker.messages().map_err(|error| failed(&error))?;
    let tell = plan.tell;
    let (fed, copied) = thread::scope(|scope| {
        let worker = &worker;
        let copy = move || io::copy(&mut output, out).inspect_err(|_| worker.end());
        let copying = thread::Builder::new().spawn_scoped(scope, copy);
        let relaying =
            thread::Builder::new().spawn_scoped(scope, move || hooks::relay_all(messages, tell));
        let copying = relaying
            .and(copying)
            .inspect_err(|_| worker.end())
            .map_err(|error| failed(&error))?;
        let fed = feed(&mut input);
        drop(input);
        Ok::<_, Error>((
            fed,
            copying
                .join()
                .unwrap_or_else(|panic| std::panic::resume_unwind(panic)),
        ))
    })?;
    copied.map_err(Error::Connection)?;
    match worker.wait()? {
        status if status.success() => fed,
        status => Err(failed(&status)),
    }
}
