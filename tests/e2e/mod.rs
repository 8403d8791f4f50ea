//! The tests that need more than git, such as gpg, strace, OpenSSH and nginx. All servers listen on
//! loopback. The `e2e` feature enables these tests.

mod account;
mod crashes;
mod deployment;
mod greedy;
mod guide;
mod http;
mod peers;
mod replicas;
mod signed;
mod ssh;

use std::path::PathBuf;

use crate::support::{Repo, Run, ServerProcess, free_port, isolated};

/// Finds `program` on `PATH` or in `/usr/sbin`. If it is missing, fails with advice to install
/// `package`.
fn locate(program: &str, package: &str) -> PathBuf {
    let directories = std::env::var("PATH").unwrap() + ":/usr/sbin";
    let found = std::env::split_paths(&directories)
        .map(|directory| directory.join(program))
        .find(|path| path.is_file());
    found.unwrap_or_else(|| panic!("this test needs {program}: install {package}"))
}

/// Runs `program` in the home directory of `repo`. It must succeed, and its output is returned.
fn tool(repo: &Repo, program: &str, package: &str, words: &[&str]) -> String {
    isolated(locate(program, package), repo.home())
        .args(words)
        .current_dir(repo.home())
        .run(b"")
        .ok()
}
