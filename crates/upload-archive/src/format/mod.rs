//! The archive formats that a client may ask for, and the interface of their writers.
//!
//! After an error a writer does not write the end of the archive, so that it cannot look complete.

mod deflate;
mod tar;
mod zip;

use std::io::{self, Write};
use std::process::Stdio;
use std::thread;

use deflate::{DeflateContainer, ZlibCompressor};
use packwire_core::config::Config;
use packwire_core::hooks::{self, Relay, Worker};
use packwire_core::store::{ObjectNumber, Reader};
use packwire_core::text::Quoted;
use packwire_core::wire::Pace;
use packwire_core::{Error, ObjectId, Repository, Result};

use crate::mode::TreeEntryMode;
use crate::request::ArchiveRequest;

/// The value of `tar.<format>.command` that selects the built-in gzip.
const BUILT_IN_GZIP: &[u8] = b"git archive gzip";

/// One file, symlink or directory to add to an archive.
pub(crate) struct ArchiveEntry<'a, 's> {
    /// The value of `--prefix`, then the path, then a slash if it is a directory.
    pub(crate) name: &'a [u8],
    pub(crate) id: ObjectId,
    pub(crate) mode: TreeEntryMode,
    /// What the attributes declare. `None` if the content decides.
    pub(crate) is_binary: Option<bool>,
    pub(crate) content: EntryContent<'a, 's>,
}

pub(crate) enum EntryContent<'a, 's> {
    /// A converted file, or the target of a symlink.
    Bytes(&'a [u8]),
    /// A blob that is too large to hold in memory.
    Stream {
        size: u64,
        reader: &'a mut Reader<'s>,
        blob: ObjectNumber,
    },
}

impl<'a> ArchiveEntry<'a, '_> {
    pub(crate) fn directory(name: &'a [u8], id: ObjectId) -> Self {
        Self {
            name,
            id,
            mode: TreeEntryMode::Directory,
            is_binary: Some(true),
            content: EntryContent::Bytes(b""),
        }
    }
}

/// Writes entries in one format.
pub(crate) trait ArchiveWriter {
    fn add(&mut self, entry: ArchiveEntry<'_, '_>) -> Result<()>;
}

/// What a writer needs to know of the archive as a whole.
pub(crate) struct ArchiveContext<'a> {
    pub(crate) repository: &'a Repository,
    pub(crate) commit: Option<ObjectId>,
    /// The modification time of every entry, in seconds since the epoch.
    pub(crate) time: u64,
    pub(crate) zone: jiff::tz::TimeZone,
    pub(crate) level: Option<u32>,
    /// Sends text to the client's standard error.
    pub(crate) progress: Relay<'a>,
    pub(crate) client: Option<&'a Pace>,
}

pub(crate) enum ArchiveFormat {
    Tar,
    Zip,
    Gzip,
    /// tar, piped through the operator's command.
    Filter(Vec<u8>),
}

/// The settings `tar.<name>.command` and `tar.<name>.remote`.
struct TarFilter<'c> {
    name: &'c [u8],
    command: Option<&'c [u8]>,
    is_remote: bool,
}

impl<'c> TarFilter<'c> {
    /// The two built-in filters, then the configured ones in the order of their first setting.
    fn read_all(config: &'c Config) -> Result<Vec<Self>> {
        let built_in = |name| Self {
            name,
            command: Some(BUILT_IN_GZIP),
            is_remote: true,
        };
        let mut filters = vec![built_in(b"tgz"), built_in(b"tar.gz")];
        for entry in config.entries() {
            let Some((name, key)) = entry.within("tar") else {
                continue;
            };
            let index = match filters.iter().position(|filter| filter.name == name) {
                Some(index) => index,
                None => {
                    filters.push(Self {
                        name,
                        command: None,
                        is_remote: false,
                    });
                    filters.len() - 1
                }
            };
            match key {
                b"command" => filters[index].command = Some(entry.string()?),
                b"remote" => filters[index].is_remote = entry.boolean()?,
                _ => {}
            }
        }
        Ok(filters)
    }
}

/// The formats that a client may ask for, by name, in the order of `--list`.
pub(crate) struct ArchiveFormats(Vec<(Vec<u8>, ArchiveFormat)>);

impl ArchiveFormats {
    pub(crate) fn read(config: &Config) -> Result<Self> {
        let mut formats = vec![(b"tar".to_vec(), ArchiveFormat::Tar)];
        for filter in TarFilter::read_all(config)? {
            if !filter.is_remote {
                continue;
            }
            let format = match filter.command {
                None => continue,
                Some(BUILT_IN_GZIP) => ArchiveFormat::Gzip,
                Some(command) => ArchiveFormat::Filter(command.to_vec()),
            };
            formats.push((filter.name.to_vec(), format));
        }
        formats.push((b"zip".to_vec(), ArchiveFormat::Zip));
        Ok(Self(formats))
    }

    /// The name of the setting, if one is present, that makes a format run a program. The sandbox
    /// needs to know.
    pub(crate) fn program_setting(&self) -> Option<&'static str> {
        if self
            .0
            .iter()
            .any(|(_, format)| matches!(format, ArchiveFormat::Filter(_)))
        {
            Some("tar.<format>.command")
        } else {
            None
        }
    }

    /// The answer to `--list`.
    pub(crate) fn list(&self) -> Vec<u8> {
        self.0
            .iter()
            .flat_map(|(name, _)| [name, &b"\n"[..]].concat())
            .collect()
    }

    /// The format that `request` names. Fails if it is not offered, or cannot take the compression
    /// level.
    pub(crate) fn choose(&self, request: &ArchiveRequest) -> Result<&ArchiveFormat> {
        let name = request.format.as_deref().unwrap_or(b"tar");
        let found = self.0.iter().find(|(found, _)| found == name);
        let (_, format) = found
            .ok_or_else(|| Error::Request(format!("Unknown archive format {}", Quoted(name))))?;
        match (format, request.level) {
            (ArchiveFormat::Tar, Some(level))
            | (ArchiveFormat::Zip | ArchiveFormat::Gzip, Some(level @ 10..)) => {
                Err(Error::Request(format!(
                    "Argument not supported for format {}: -{level}",
                    Quoted(name)
                )))
            }
            _ => Ok(format),
        }
    }
}

impl ArchiveFormat {
    /// Writes a whole archive to `out`. `fill` adds the entries.
    pub(crate) fn write(
        &self,
        archive: &ArchiveContext<'_>,
        out: &mut (dyn Write + Send),
        fill: impl FnOnce(&mut dyn ArchiveWriter) -> Result<()>,
    ) -> Result<()> {
        match self {
            Self::Tar => tar::write(archive, out, fill),
            Self::Zip => zip::write(archive, out, fill),
            Self::Gzip => {
                let mut gzip = ZlibCompressor::new(out, DeflateContainer::Gzip, archive.level)
                    .map_err(Error::Connection)?;
                tar::write(archive, &mut gzip, fill)?;
                gzip.finish().map(drop).map_err(Error::Connection)
            }
            Self::Filter(command) => through_filter(command, archive, out, |input| {
                tar::write(archive, input, fill)
            }),
        }
    }
}

/// Runs `command`, lets `feed` write its input, and copies its output to `out`.
fn through_filter(
    command: &[u8],
    archive: &ArchiveContext<'_>,
    out: &mut (dyn Write + Send),
    feed: impl FnOnce(&mut dyn Write) -> Result<()>,
) -> Result<()> {
    let failed = |reason: &dyn std::fmt::Display| {
        Error::Setup(format!("the archive filter failed: {reason}"))
    };
    let mut filter = archive.repository.environment().shell_command(command);
    filter
        .args(archive.level.map(|level| format!("-{level}")))
        .current_dir(archive.repository.git_dir())
        .env("GIT_DIR", ".");
    filter.stderr(Stdio::piped());
    let (worker, mut input, mut output) =
        Worker::start(&mut filter, archive.client).map_err(|error| failed(&error))?;
    let messages = worker.messages().map_err(|error| failed(&error))?;

    let progress = archive.progress;
    let (fed, copied) = thread::scope(|scope| {
        let worker = &worker;
        // If the output cannot be copied, the filter is killed so that `feed` does not block on it.
        let copy = move || {
            let copied = io::copy(&mut output, out);
            if copied.is_err() {
                worker.end();
            }
            copied
        };
        let copier = thread::Builder::new().spawn_scoped(scope, copy);
        let relay = thread::Builder::new()
            .spawn_scoped(scope, move || hooks::relay_all(messages, progress));
        let copier = match relay.and(copier) {
            Ok(copier) => copier,
            Err(error) => {
                worker.end();
                return Err(failed(&error));
            }
        };

        let fed = feed(&mut input);
        drop(input);
        let copied = copier
            .join()
            .unwrap_or_else(|panic| std::panic::resume_unwind(panic));
        Ok((fed, copied))
    })?;

    // A failure of the client or of the filter also breaks the feeding, so those are reported
    // first.
    copied.map_err(Error::Connection)?;
    match worker.wait()? {
        status if status.success() => fed,
        status => Err(failed(&status)),
    }
}
