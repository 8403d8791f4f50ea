//! Removing locks and temporary files when a signal ends the process.
//!
//! The removal runs on a thread of its own, since a signal handler may neither lock nor allocate.
#![allow(unsafe_code)]

use std::mem::MaybeUninit;
use std::sync::atomic::{AtomicBool, Ordering};

use nix::libc::{self, SIGALRM, SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGXCPU, SIGXFSZ};
use signal_hook::iterator::Signals;

use crate::error::{Error, Result};

/// From now on, a signal that ends the process first removes its locks and temporary files. A program
/// calls this before it changes a repository. Later calls do nothing.
pub fn clean_up_when_ended() -> Result<()> {
    static IS_WATCHING: AtomicBool = AtomicBool::new(false);
    if IS_WATCHING.swap(true, Ordering::Relaxed) {
        return Ok(());
    }

    let failed = |error| Error::Setup(format!("cannot watch for signals: {error}"));
    // Catching SIGXFSZ makes a file size limit an ordinary write error.
    let watched = [SIGALRM, SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGXCPU, SIGXFSZ]
        .into_iter()
        .filter(|&signal| !is_ignored(signal));
    let mut signals = Signals::new(watched).map_err(failed)?;

    let watch = move || {
        if let Some(signal) = signals.forever().find(|&signal| signal != SIGXFSZ) {
            super::abandon_changes();
            let _ = signal_hook::low_level::emulate_default_handler(signal);
            std::process::abort();
        }
    };
    std::thread::Builder::new().spawn(watch).map_err(failed)?;
    Ok(())
}

/// Whether `signal` is ignored, as SIGHUP is under `nohup`. Such a signal must stay ignored.
fn is_ignored(signal: libc::c_int) -> bool {
    let mut action = MaybeUninit::<libc::sigaction>::zeroed();
    // SAFETY: with no new action this only fills `action`, for which all zeros is valid too.
    unsafe {
        libc::sigaction(signal, std::ptr::null(), action.as_mut_ptr()) == 0
            && action.assume_init().sa_sigaction == libc::SIG_IGN
    }
}
