//! Reading files and directories that may be absent, or may vanish at any moment.

use std::fs::{self, File, Metadata};
use std::io::{self, ErrorKind, Read};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use nix::fcntl::OFlag;
use nix::libc::{EAGAIN, EMFILE, ENFILE};
use nix::unistd::{AccessFlags, access};

use crate::error::{Error, Result};

pub(crate) fn is_absent(error: &io::Error) -> bool {
    matches!(
        error.kind(),
        ErrorKind::NotFound | ErrorKind::NotADirectory | ErrorKind::InvalidFilename
    )
}

/// Whether this process has run out of memory or descriptors, which says nothing about the file.
fn is_shortage(error: &io::Error) -> bool {
    error.kind() == ErrorKind::OutOfMemory
        || matches!(error.raw_os_error(), Some(EMFILE | ENFILE | EAGAIN))
}

/// Whether `error` is the fault of one file or directory, so that others are still worth reading.
pub(crate) fn spoils_only_itself(error: &Error) -> bool {
    let Error::File { path, source } = error else {
        return false;
    };
    // `access` does not see the sandbox. What only the sandbox denies is a fault of the set-up.
    let is_confined =
        source.kind() == ErrorKind::PermissionDenied && access(path, AccessFlags::R_OK).is_ok();
    !is_shortage(source) && !is_confined
}

/// Opens a regular file. A directory in its place counts as absent.
///
/// A repository may belong to someone else, so a FIFO or a device must not make us wait or
/// read without end.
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

/// A regular file's content, or `None` if it is absent.
pub fn read(path: &Path) -> Result<Option<Vec<u8>>> {
    let Some((file, metadata)) = open(path)? else {
        return Ok(None);
    };
    read_opened(&file, &metadata, path).map(Some)
}

pub(crate) fn read_opened(file: &File, metadata: &Metadata, path: &Path) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    // Knowing the length spares the read that would only find the end.
    bytes
        .try_reserve_exact(metadata.len() as usize)
        .map_err(io::Error::from)
        .and_then(|()| file.take(metadata.len()).read_to_end(&mut bytes))
        .map_err(|error| Error::file(path, error))?;
    Ok(bytes)
}

/// The entries of a directory, or none if it is absent.
pub(crate) fn list(directory: &Path) -> Result<Vec<fs::DirEntry>> {
    match fs::read_dir(directory).and_then(Iterator::collect) {
        Ok(entries) => Ok(entries),
        Err(error) if is_absent(&error) => Ok(Vec::new()),
        Err(error) => Err(Error::file(directory, error)),
    }
}
