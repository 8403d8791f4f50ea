//! Running our programs with fewer privileges than the test has: without root's access to every
//! file, or under a seccomp filter.

#![allow(unsafe_code)]

use std::os::unix::process::CommandExt;
use std::process::Command;

use nix::errno::Errno;
use nix::libc::{self, c_long, c_ulong, sock_filter, sock_fprog};

use crate::support::{Repo, UploadPack};

/// Makes `command` subject to file permissions, even if it runs as root.
pub(crate) fn enforce_file_permissions(command: &mut Command) {
    const CAP_DAC_OVERRIDE: c_ulong = 1;
    const CAP_DAC_READ_SEARCH: c_ulong = 2;
    if !nix::unistd::geteuid().is_root() {
        return;
    }
    // SAFETY: between fork and exec this makes only system calls.
    unsafe {
        command.pre_exec(|| {
            for capability in [CAP_DAC_OVERRIDE, CAP_DAC_READ_SEARCH] {
                Errno::result(libc::prctl(libc::PR_CAPBSET_DROP, capability))?;
            }
            Ok(())
        });
    }
}

/// Puts `command` under a seccomp filter that answers the system call `call` with `action`, and
/// allows all others.
fn install_seccomp_filter(command: &mut Command, call: c_long, action: u32) {
    let step = |code: u32, jf, k| sock_filter {
        code: code as u16,
        jt: 0,
        jf,
        k,
    };
    let mut steps = [
        step(libc::BPF_LD | libc::BPF_W | libc::BPF_ABS, 0, 0),
        step(libc::BPF_JMP | libc::BPF_JEQ | libc::BPF_K, 1, call as u32),
        step(libc::BPF_RET | libc::BPF_K, 0, action),
        step(libc::BPF_RET | libc::BPF_K, 0, libc::SECCOMP_RET_ALLOW),
    ];
    // SAFETY: between fork and exec this makes only system calls, and `steps` outlives them.
    unsafe {
        command.pre_exec(move || {
            let program = sock_fprog {
                len: steps.len() as u16,
                filter: steps.as_mut_ptr(),
            };
            nix::sys::prctl::set_no_new_privs()?;
            Errno::result(libc::prctl(
                libc::PR_SET_SECCOMP,
                c_ulong::from(libc::SECCOMP_MODE_FILTER),
                &program,
            ))?;
            Ok(())
        });
    }
}

#[test]
fn a_seccomp_filter_turns_the_sandbox_off_only_if_it_forbids_landlock() {
    let (repo, commits) = Repo::linear(2);
    let log = repo.enable_audit_log();
    let state_under = |call, action| {
        let mut server = UploadPack::ours(&repo);
        install_seccomp_filter(&mut server.command, call, action);
        assert_eq!(
            server
                .fetch(&format!("want {}", commits[1]))
                .sent_objects(&repo),
            repo.objects("main")
        );
        log().pop().unwrap()["sandbox"].as_str().unwrap().to_owned()
    };
    let forbidden = "off: a seccomp filter forbids the Landlock calls";
    for call in [
        libc::SYS_landlock_create_ruleset,
        libc::SYS_landlock_add_rule,
        libc::SYS_landlock_restrict_self,
    ] {
        for action in [
            libc::SECCOMP_RET_KILL_PROCESS,
            libc::SECCOMP_RET_KILL_THREAD,
            libc::SECCOMP_RET_TRAP,
        ] {
            assert_eq!(state_under(call, action), forbidden);
        }
    }
    assert_eq!(
        state_under(
            libc::SYS_landlock_create_ruleset,
            libc::SECCOMP_RET_ERRNO | libc::EPERM as u32
        ),
        forbidden
    );
    let unrelated = state_under(libc::SYS_reboot, libc::SECCOMP_RET_KILL_PROCESS);
    assert!(!unrelated.starts_with("off"), "{unrelated}");
}
