//! Finding out whether a seccomp filter lets this process call Landlock.
//!
//! A filter cannot be read back, and may kill a process that makes a system call which it does not
//! list. So where there is a filter, a child process tries the calls first.
#![allow(unsafe_code)]

use std::ffi::{c_int, c_void};
use std::ptr;

use nix::errno::Errno;
use nix::libc;
use nix::sys::prctl;
use nix::sys::wait::{WaitPidFlag, WaitStatus, waitpid};
use nix::unistd::Pid;

/// The child's exit codes.
const ALLOWED: c_int = 0;
const REFUSED: c_int = 1;

/// Returns why Landlock must not be called, or `None` if calling it is safe.
pub(super) fn reason_to_avoid_landlock() -> Option<String> {
    // SAFETY: this only reads the calling thread's mode.
    if unsafe { libc::prctl(libc::PR_GET_SECCOMP) } != libc::SECCOMP_MODE_FILTER as c_int {
        return None;
    }

    // The child shares our memory, and with it the dumpable flag. If the filter kills the child,
    // no core file must be written of that memory.
    let was_dumpable = prctl::get_dumpable().unwrap_or(false);
    let outcome = prctl::set_dumpable(false).and_then(|()| try_in_child());
    let _ = prctl::set_dumpable(was_dumpable);
    match outcome {
        Ok(WaitStatus::Exited(_, ALLOWED)) => None,
        Ok(_) => Some("a seccomp filter forbids the Landlock calls".into()),
        Err(error) => Some(format!(
            "cannot find out whether the seccomp filter allows Landlock: {error}"
        )),
    }
}

/// Runs [`call_landlock`] in a child that shares our memory, which is several times cheaper than a
/// fork. That matters because containers usually have a filter, so every request there comes here.
fn try_in_child() -> nix::Result<WaitStatus> {
    // 64 KiB is enough for a signal handler too. `u128` gives the alignment that a stack needs.
    let mut stack = Vec::<u128>::with_capacity(4 << 10);
    let top = stack.spare_capacity_mut().as_mut_ptr_range().end.cast();

    // The flags name no exit signal, so other code that waits for children cannot reap this one.
    // SAFETY: CLONE_VFORK stops this thread until the child has ended, so the stack outlives it and
    // the two never use `errno` at once. The child touches no other memory.
    let child = unsafe {
        libc::clone(
            call_landlock,
            top,
            libc::CLONE_VM | libc::CLONE_VFORK,
            ptr::null_mut(),
        )
    };
    let child = Pid::from_raw(Errno::result(child)?);
    loop {
        match waitpid(child, Some(WaitPidFlag::__WCLONE)) {
            Err(Errno::EINTR) => {}
            outcome => return outcome,
        }
    }
}

extern "C" fn call_landlock(_: *mut c_void) -> c_int {
    const ASK_VERSION: libc::c_long = 1;
    const NO_RULESET: libc::c_long = -1;
    const NONE: libc::c_long = 0;
    // SAFETY: the first call only asks for a number, and the others fail for want of a ruleset.
    unsafe {
        let version = libc::syscall(libc::SYS_landlock_create_ruleset, NONE, NONE, ASK_VERSION);
        // These two are how the kernel itself says that it has no Landlock.
        if version < 0 && !matches!(Errno::last(), Errno::ENOSYS | Errno::EOPNOTSUPP) {
            return REFUSED;
        }
        libc::syscall(libc::SYS_landlock_add_rule, NO_RULESET, NONE, NONE, NONE);
        libc::syscall(libc::SYS_landlock_restrict_self, NO_RULESET, NONE);
    }
    ALLOWED
}
