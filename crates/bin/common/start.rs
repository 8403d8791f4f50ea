//! The entry point of every program, which skips Rust's usual start-up.
//!
//! A ref listing takes about a millisecond, most of it before `main`. Rust's usual start-up parses
//! `/proc/self/maps` and loads a shared unwinder, which add a fifth to that. Two things that it does
//! are still needed, and are done here: ignoring SIGPIPE, and making sure that descriptors 0 to 2 are open.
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

/// Defines the C `main` of a `#![no_main]` program. `$program` takes the parsed flags and returns the
/// exit code.
macro_rules! main {
    ($program:path) => {
        #[allow(unsafe_code)]
        #[unsafe(no_mangle)]
        extern "C" fn main(
            argc: std::ffi::c_int,
            argv: *const *const std::ffi::c_char,
        ) -> std::ffi::c_int {
            // SAFETY: these are the arguments that the C runtime gives to `main`.
            unsafe { $crate::common::start(argc, argv, $program) }
        }
    };
}
pub(crate) use main;

/// Prepares the process, runs `program`, and exits.
///
/// # Safety
///
/// `argv` must point to `argc` C strings.
pub(crate) unsafe fn start<F: super::Flags>(
    argc: c_int,
    argv: *const *const c_char,
    program: fn(F) -> Result<u8>,
) -> c_int {
    // SAFETY: every index below `argc` holds a C string, as the caller guarantees.
    let argument = |number| unsafe { CStr::from_ptr(*argv.add(number)) };
    let arguments: Vec<OsString> = (0..argc as usize)
        .map(|number| OsStr::from_bytes(argument(number).to_bytes()).into())
        .collect();

    // SAFETY: ignoring a signal installs no handler. A peer's hang-up is then an ordinary error.
    unsafe { libc::signal(libc::SIGPIPE, libc::SIG_IGN) };

    for descriptor in 0..3 {
        // SAFETY: this only asks whether the descriptor is open.
        let is_closed = unsafe { libc::fcntl(descriptor, libc::F_GETFD) } < 0;
        if is_closed {
            // Otherwise a file of the repository could get this number, and with it our output.
            let Ok(null) = File::options().read(true).write(true).open("/dev/null") else {
                return super::FATAL.into();
            };
            // It has the lowest free number, which is `descriptor`, and stays open for good.
            let _ = null.into_raw_fd();
        }
    }

    let code = super::run(&arguments, program);
    // SAFETY: nothing is buffered, and the C library's exit handlers have nothing of ours to do.
    unsafe { libc::_exit(code.into()) }
}
