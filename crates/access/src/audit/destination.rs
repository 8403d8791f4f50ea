//! Where the lines of the audit log go: a file, syslog, or both.
//!
//! Many processes append to the file at once, so each line must go out in a single write.

use std::fs::File;
use std::io::{self, ErrorKind};
use std::os::fd::{AsFd, AsRawFd, RawFd};

use nix::errno::Errno;
use nix::fcntl::{FallocateFlags, fallocate};
use nix::sys::resource::{Resource, getrlimit};
use nix::sys::statvfs::fstatvfs;
use packwire_core::config::Config;
use packwire_core::trace::Syslog;
use packwire_core::{Environment, Error, Result};
use serde_json::Value;

use super::AuditFields;
use super::file::LogFile;

/// rsyslog truncates a message at 8 KiB, including its header.
const MAX_SYSLOG_LINE: usize = 7900;

/// The open destinations, of which there is at least one.
pub(super) struct AuditLog {
    file: Option<LogFile>,
    syslog: Option<Syslog>,
}

fn cannot_open(error: io::Error) -> Error {
    Error::Setup(format!("cannot open the audit log: {error}"))
}

fn open_file(config: &Config, environment: &Environment) -> Result<Option<LogFile>> {
    let Some(path) = config.protected_path("packwire.logfile", environment)? else {
        return Ok(None);
    };
    LogFile::open(&path).map(Some).map_err(cannot_open)
}

/// `None` unless `packwire.logToSyslog` is true.
pub(crate) fn connect_to_syslog(
    config: &Config,
    environment: &Environment,
) -> Result<Option<Syslog>> {
    let Some(entry) = config.protected("packwire.logtosyslog") else {
        return Ok(None);
    };
    if !entry.boolean()? {
        return Ok(None);
    }
    let socket = config.protected_path("packwire.syslogsocket", environment)?;
    let syslog = Syslog::connect(socket.as_deref(), "packwire").map_err(cannot_open)?;
    Ok(Some(syslog))
}

impl AuditLog {
    /// Returns the destinations that could be opened, if any, and the first error, if any.
    pub(super) fn open(
        config: &Config,
        environment: &Environment,
    ) -> (Option<Self>, Option<Error>) {
        let mut log = Self {
            file: None,
            syslog: None,
        };
        let mut first_error = None;
        match open_file(config, environment) {
            Ok(file) => log.file = file,
            Err(error) => first_error = Some(error),
        }
        match connect_to_syslog(config, environment) {
            Ok(syslog) => log.syslog = syslog,
            Err(error) => first_error = first_error.or(Some(error)),
        }

        if log.file.is_none() && log.syslog.is_none() {
            return (None, first_error);
        }
        (Some(log), first_error)
    }

    pub(super) fn descriptors(&self) -> impl Iterator<Item = RawFd> {
        let file = self.file.iter().flat_map(LogFile::descriptors);
        let syslog = self
            .syslog
            .as_ref()
            .map(|syslog| syslog.as_fd().as_raw_fd());
        file.chain(syslog)
    }

    pub(super) fn reserve(&self, len: usize) -> io::Result<()> {
        match &self.file {
            Some(file) => reserve(file.writer(), len),
            None => Ok(()),
        }
    }

    /// A failure to write to the file does not keep the line from syslog.
    pub(super) fn write(&self, fields: AuditFields) -> io::Result<()> {
        let line = Value::from(fields);
        let mut to_file = Ok(());
        if let Some(file) = &self.file {
            to_file = file.append(&line.to_string());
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
    // Room for the fields that are added later, and for other requests' lines in the meantime.
    const MARGIN: u64 = 64 << 10;
    let metadata = file.metadata()?;
    if !metadata.is_file() {
        // A device that accepts no data, such as /dev/full, fails even an empty write.
        nix::unistd::write(file, b"")?;
        return Ok(());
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
        // Not every file system can allocate blocks ahead of a write.
        Err(_) => check_free_space(file, needed),
    }
}

fn check_free_space(file: &File, needed: u64) -> io::Result<()> {
    let file_system = fstatvfs(file)?;
    // Some file systems do not report their size.
    let reports_size = file_system.blocks() > 0;
    let free = file_system
        .blocks_available()
        .saturating_mul(file_system.fragment_size());
    if reports_size && free < needed {
        return Err(ErrorKind::StorageFull.into());
    }
    Ok(())
}

/// The messages that carry `line` to syslog. A line that is too long is sent without its lists of
/// refs and hooks, which follow in further messages.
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
        parts.extend(continuation_messages(&line, list, items));
    }
    std::iter::once(line.to_string()).chain(parts).collect()
}

/// Spreads the `items` of the field `list` over as many messages as they need. Each message repeats
/// the fields of `line` that identify the request.
fn continuation_messages(line: &Value, list: &str, items: Vec<Value>) -> Vec<String> {
    let mut part = serde_json::json!({ "continued": true });
    for key in ["format", "time", "user", "repository"] {
        part[key] = line[key].clone();
    }
    part[list] = Value::Array(Vec::new());
    let room = MAX_SYSLOG_LINE.saturating_sub(part.to_string().len());

    let mut groups: Vec<Vec<Value>> = Vec::new();
    let mut used = 0;
    for item in items {
        // One more byte for the comma.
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
