//! Reading files and directories that may be absent, or that may vanish at any moment.
//!
//! git can repack a repository or prune its refs while we read it, so an absent file is a normal
//! result here and not an error.

use std::fs::{self, File, Metadata};
use std::io::{self, ErrorKind, Read};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use nix::fcntl::OFlag;
use nix::libc::{EAGAIN, EMFILE, ENFILE};
use nix::unistd::{AccessFlags, access};

use crate::error::{Error, Result};

/// Whether `error` means that nothing exists at the path.
pub(crate) fn is_absent(error: &io::Error) -> bool {
    matches!(
        error.kind(),
        ErrorKind::NotFound | ErrorKind::NotADirectory | ErrorKind::InvalidFilename
    )
}

/// Whether this process has run out of memory or descriptors. That says nothing about the file.
fn is_resource_exhaustion(error: &io::Error) -> bool {
    error.kind() == ErrorKind::OutOfMemory
        || matches!(error.raw_os_error(), Some(EMFILE | ENFILE | EAGAIN))
}

/// Whether `error` concerns only one file or directory, so that the caller may skip it and go on.
pub(crate) fn affects_only_one_path(error: &Error) -> bool {
    let Error::File { path, source } = error else {
        return false;
    };

    // access(2) ignores the sandbox. If it allows what was just denied, then the sandbox is set up
    // wrongly, and the file is not at fault.
    let is_denied_by_sandbox =
        source.kind() == ErrorKind::PermissionDenied && access(path, AccessFlags::R_OK).is_ok();
    !is_resource_exhaustion(source) && !is_denied_by_sandbox
}

/// Opens a regular file. Returns `None` if it is absent, or if `path` is a directory or
/// `/dev/null`.
///
/// Any other type of file is an error. A repository may belong to someone else, who could use a
/// FIFO or a device to make us wait or read forever.
pub fn open(path: &Path) -> Result<Option<(File, Metadata)>> {
    let opened = File::options()
        .read(true)
        .custom_flags(OFlag::O_NONBLOCK.bits())
        .open(path);
    let file = match opened {
        Ok(file) => file,
        Err(error) if is_absent(&error) => return Ok(None),
        Err(error) => return Err(Error::file(path, error)),
    };

    let metadata = file.metadata().map_err(|error| Error::file(path, error))?;
    if metadata.is_file() {
        Ok(Some((file, metadata)))
    } else if metadata.is_dir() || path == Path::new("/dev/null") {
        Ok(None)
    } else {
        Err(Error::file(path, io::Error::other("not a regular file")))
    }
}

/// Reads a regular file. Returns `None` in the same cases as [`open_file`](crate::open_file).
pub fn read(path: &Path) -> Result<Option<Vec<u8>>> {
    let Some((file, metadata)) = open(path)? else {
        return Ok(None);
    };
    read_opened(&file, &metadata, path).map(Some)
}

/// Reads a file that [`open`] returned, up to the length in its `metadata`.
pub(crate) fn read_opened(file: &File, metadata: &Metadata, path: &Path) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    bytes
        .try_reserve_exact(metadata.len() as usize)
        .map_err(|error| Error::file(path, error.into()))?;

    // Stopping at the known length saves the last read(2), which would only report the end.
    file.take(metadata.len())
        .read_to_end(&mut bytes)
        .map_err(|error| Error::file(path, error))?;
    Ok(bytes)
}

/// Lists the entries of a directory. An absent directory has none.
pub(crate) fn list(directory: &Path) -> Result<Vec<fs::DirEntry>> {
    match fs::read_dir(directory).and_then(Iterator::collect) {
        Ok(entries) => Ok(entries),
        Err(error) if is_absent(&error) => Ok(Vec::new()),
        Err(error) => Err(Error::file(directory, error)),
    }
}
