//! A lean start for the process.
//!
//! A ref listing takes about a millisecond, most of it before `main`. Rust's usual start-up
//! parses `/proc/self/maps` and loads a shared unwinder, which add a fifth to that.
#![allow(unsafe_code)]

use std::ffi::{CStr, OsStr, OsString, c_char, c_int};
use std::fs::File;
use std::os::fd::IntoRawFd;
use std::os::unix::ffi::OsStrExt;

use nix::libc;
use packwire_core::Result;

// With the unwinder linked in, the shared one is not needed.
#[cfg(all(target_os = "linux", target_env = "gnu"))]
#[link(name = "gcc_eh", kind = "static", modifiers = "-bundle")]
unsafe extern "C" {}

/// Makes a function of the parsed flags the entry point of a `#![no_main]` program.
macro_rules! main {
    ($program:path) => {
        #[allow(unsafe_code)]
        #[unsafe(no_mangle)]
        extern "C" fn main(
            count: std::ffi::c_int,
            words: *const *const std::ffi::c_char,
        ) -> std::ffi::c_int {
            // SAFETY: these are the arguments that the C runtime gives to `main`.
            unsafe { $crate::common::start(count, words, $program) }
        }
    };
}
pub(crate) use main;

/// # Safety
///
/// `words` must point to `count` C strings.
pub(crate) unsafe fn start<F: super::Flags>(
    count: c_int,
    words: *const *const c_char,
    program: fn(F) -> Result<u8>,
) -> c_int {
    // SAFETY: the caller's promise.
    let word = |number| unsafe { CStr::from_ptr(*words.add(number)) };
    let arguments: Vec<OsString> = (0..count as usize)
        .map(|number| OsStr::from_bytes(word(number).to_bytes()).into())
        .collect();
    // SAFETY: ignoring a signal installs no handler. A peer's hang-up is then an ordinary error.
    unsafe { libc::signal(libc::SIGPIPE, libc::SIG_IGN) };
    for descriptor in 0..3 {
        // SAFETY: this only asks whether the descriptor is open.
        let is_closed = unsafe { libc::fcntl(descriptor, libc::F_GETFD) } < 0;
        // Left closed, its number would go to a repository file, and our output with it.
        if is_closed
            && File::options()
                .read(true)
                .write(true)
                .open("/dev/null")
                .map(File::into_raw_fd)
                .is_err()
        {
            return super::FATAL.into();
        }
    }
    let code = super::run(&arguments, program);
    // SAFETY: nothing is buffered, and the C library's exit handlers have nothing of ours to do.
    unsafe { libc::_exit(code.into()) }
}
