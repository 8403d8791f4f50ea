//! Linux's faster ways to use a pipe. On other systems no file counts as a pipe, so callers fall
//! back to plain writes.

use std::fs::File;
use std::io::{self, IoSlice};

#[cfg(target_os = "linux")]
use nix::fcntl::{FcntlArg, SpliceFFlags, fcntl, vmsplice};

/// Returns whether `file` is a pipe. If it is, its buffer is enlarged where the system allows.
#[cfg(target_os = "linux")]
pub(super) fn enlarge(file: &File) -> bool {
    /// This causes fewer wake-ups than the default 64 KiB. It stays modest because all the pipes
    /// of a user share one allowance, 64 MiB by default.
    const SIZE: i32 = 256 << 10;

    let Ok(size) = fcntl(file, FcntlArg::F_GETPIPE_SZ) else {
        return false;
    };
    if size < SIZE {
        let _ = fcntl(file, FcntlArg::F_SETPIPE_SZ(SIZE));
    }
    true
}

/// Writes to a pipe with vmsplice(2), which passes pages by reference instead of copying them.
/// `slices` must hold only [`Frozen`](crate::mapped::Frozen) bytes.
#[cfg(target_os = "linux")]
#[allow(unsafe_code)]
pub(super) fn splice_pages(
    file: &File,
    slices: &[IoSlice<'_>],
    may_block: bool,
) -> io::Result<usize> {
    let flags = if may_block {
        SpliceFFlags::empty()
    } else {
        SpliceFFlags::SPLICE_F_NONBLOCK
    };
    // SAFETY: the pipe goes on referring to these pages, and they are never written. If `file`
    // were the read end of a pipe, the kernel would fail to write to the read-only memory.
    Ok(unsafe { vmsplice(file, slices, flags) }?)
}

#[cfg(not(target_os = "linux"))]
pub(super) fn enlarge(_: &File) -> bool {
    false
}

#[cfg(not(target_os = "linux"))]
pub(super) fn splice_pages(_: &File, _: &[IoSlice<'_>], _: bool) -> io::Result<usize> {
    Err(io::ErrorKind::Unsupported.into())
}
