//! Where the lines of the audit log go: a file, syslog, or both.

use std::fs::File;
use std::io::{self, ErrorKind, Write};
use std::os::fd::{AsFd, AsRawFd, RawFd};
use std::os::unix::fs::OpenOptionsExt;

use nix::errno::Errno;
use nix::fcntl::{FallocateFlags, fallocate};
use nix::sys::resource::{Resource, getrlimit};
use nix::sys::statvfs::fstatvfs;
use packwire_core::config::Config;
use packwire_core::trace::Syslog;
use packwire_core::{Environment, Error, Result};
use serde_json::Value;

use super::Fields;

/// rsyslog cuts a message off at 8 KiB, its header included.
const MAX_SYSLOG_LINE: usize = 7900;

pub(super) struct Destination {
    file: Option<File>,
    syslog: Option<Syslog>,
}

fn cannot_open(error: io::Error) -> Error {
    Error::Setup(format!("cannot open the audit log: {error}"))
}

fn open_file(config: &Config, environment: &Environment) -> Result<Option<File>> {
    let Some(path) = config.protected_path("packwire.logfile", environment)? else {
        return Ok(None);
    };
    File::options()
        .append(true)
        .create(true)
        .mode(0o660)
        .open(path)
        .map(Some)
        .map_err(cannot_open)
}

pub(crate) fn connect_to_syslog(
    config: &Config,
    environment: &Environment,
) -> Result<Option<Syslog>> {
    match config.protected("packwire.logtosyslog") {
        Some(entry) if entry.boolean()? => {
            let socket = config.protected_path("packwire.syslogsocket", environment)?;
            Syslog::connect(socket.as_deref(), "packwire")
                .map(Some)
                .map_err(cannot_open)
        }
        _ => Ok(None),
    }
}

impl Destination {
    /// What could be opened, and why the rest could not.
    pub(super) fn open(
        config: &Config,
        environment: &Environment,
    ) -> (Option<Self>, Option<Error>) {
        let (file, syslog, failure) = match (
            open_file(config, environment),
            connect_to_syslog(config, environment),
        ) {
            (Ok(file), Ok(syslog)) => (file, syslog, None),
            (Ok(file), Err(error)) => (file, None, Some(error)),
            (Err(error), syslog) => (None, syslog.ok().flatten(), Some(error)),
        };
        let is_open = file.is_some() || syslog.is_some();
        (is_open.then_some(Self { file, syslog }), failure)
    }

    pub(super) fn descriptors(&self) -> impl Iterator<Item = RawFd> {
        let file = self.file.as_ref().map(AsRawFd::as_raw_fd);
        let syslog = self
            .syslog
            .as_ref()
            .map(|syslog| syslog.as_fd().as_raw_fd());
        file.into_iter().chain(syslog)
    }

    pub(super) fn reserve(&self, len: usize) -> io::Result<()> {
        self.file.as_ref().map_or(Ok(()), |file| reserve(file, len))
    }

    pub(super) fn write(&self, fields: Fields) -> io::Result<()> {
        let line = Value::from(fields);
        let mut to_file = Ok(());
        if let Some(mut file) = self.file.as_ref() {
            // One write to a file that is open for appending, so that lines never mix.
            to_file = file.write_all(format!("{line}\n").as_bytes());
        }
        if let Some(syslog) = &self.syslog {
            for message in syslog_messages(line) {
                syslog.send(false, &message)?;
            }
        }
        to_file
    }
}

/// Fails unless the file has room for a line of about `len` bytes.
pub(crate) fn reserve(file: &File, len: usize) -> io::Result<()> {
    // For the fields that come later, and for other requests' lines in the meantime.
    const MARGIN: u64 = 64 << 10;
    let metadata = file.metadata()?;
    if !metadata.is_file() {
        // A device that takes nothing says so even for no bytes.
        return nix::unistd::write(file, b"").map(drop).map_err(Into::into);
    }
    let needed = len as u64 + MARGIN;
    let (size_limit, _) = getrlimit(Resource::RLIMIT_FSIZE)?;
    if metadata.len().saturating_add(needed) > size_limit {
        return Err(ErrorKind::FileTooLarge.into());
    }
    match fallocate(
        file,
        FallocateFlags::FALLOC_FL_KEEP_SIZE,
        metadata.len() as i64,
        needed as i64,
    ) {
        Ok(()) => Ok(()),
        Err(error @ (Errno::ENOSPC | Errno::EDQUOT | Errno::EFBIG | Errno::EIO)) => {
            Err(error.into())
        }
        // Not every file system can set blocks aside.
        Err(_) => {
            let system = fstatvfs(file)?;
            let is_full = system.blocks() > 0
                && system
                    .blocks_available()
                    .saturating_mul(system.fragment_size())
                    < needed;
            if is_full {
                Err(ErrorKind::StorageFull.into())
            } else {
                Ok(())
            }
        }
    }
}

/// The line, or if that is too long, the line without its lists and then those in parts.
fn syslog_messages(mut line: Value) -> Vec<String> {
    let whole = line.to_string();
    if whole.len() <= MAX_SYSLOG_LINE {
        return vec![whole];
    }
    let mut parts = Vec::new();
    for (list, count) in [("refs", "refs_left_out"), ("hooks", "hooks_left_out")] {
        let Some(Value::Array(items)) = line.get_mut(list) else {
            continue;
        };
        let items = std::mem::take(items);
        line[count] = items.len().into();
        parts.extend(in_parts(&line, list, items));
    }
    std::iter::once(line.to_string()).chain(parts).collect()
}

/// Each part repeats the fields that tell whose it is.
fn in_parts(line: &Value, list: &str, items: Vec<Value>) -> Vec<String> {
    let mut part = serde_json::json!({ "continued": true });
    for key in ["format", "time", "user", "repository"] {
        part[key] = line[key].clone();
    }
    part[list] = Value::Array(Vec::new());
    let room = MAX_SYSLOG_LINE.saturating_sub(part.to_string().len());

    let mut groups: Vec<Vec<Value>> = Vec::new();
    let mut used = 0;
    for item in items {
        let len = item.to_string().len() + 1;
        match groups.last_mut() {
            Some(group) if used + len <= room => group.push(item),
            _ => {
                groups.push(vec![item]);
                used = 0;
            }
        }
        used += len;
    }
    let mut messages = Vec::new();
    for group in groups {
        part[list] = group.into();
        messages.push(part.to_string());
    }
    messages
}
