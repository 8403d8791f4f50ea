//! The tests that need more than git: gpg, OpenSSH and nginx, on loopback.

mod http;
mod signed;
mod ssh;

use std::net::{TcpListener, TcpStream};
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use crate::support::{Repo, Run, isolated};

fn locate(program: &str, package: &str) -> PathBuf {
    let folders = std::env::var("PATH").unwrap() + ":/usr/sbin";
    let found = std::env::split_paths(&folders).map(|folder| folder.join(program)).find(|path| path.is_file());
    found.unwrap_or_else(|| panic!("this test needs {program}: install {package}"))
}

fn tool(repo: &Repo, program: &str, package: &str, words: &[&str]) -> String {
    isolated(locate(program, package), repo.home()).args(words).current_dir(repo.home()).run(b"").ok()
}

fn free_port() -> u16 {
    TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port()
}

/// A server that ends with the test.
struct Daemon(Child);

impl Daemon {
    fn start(command: &mut Command, port: u16) -> Self {
        let mut daemon =
            Self(command.stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap());
        while TcpStream::connect(("127.0.0.1", port)).is_err() {
            assert_eq!(daemon.0.try_wait().unwrap(), None, "{command:?} ended");
            std::thread::sleep(Duration::from_millis(10));
        }
        daemon
    }
}

impl Drop for Daemon {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}
