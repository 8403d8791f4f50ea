//! The three protocols that were proposed early in git's history: the greeting protocol, the object
//! protocol and the draft HTTP protocol.

mod draft_http;
mod greeting;
mod objects;

use std::io::Read;
use std::net::TcpListener;
use std::thread::{self, JoinHandle};

use crate::support::Repo;

/// Installs a policy that lets ann read every repository and create and update branches, and lets
/// bob only read.
fn put_under_policy(repo: &Repo) {
    let rules = "[repository \"**\"]\nread = ann bob\nwrite = ann\n[ref \"**:refs/heads/*\"]\ncreate = ann\nupdate = ann\n";
    repo.set_global_config(
        "packwire.policy",
        repo.at_home().write(
            "policy",
            format!("[policy]\nroot = {}\n{rules}", repo.home().display()),
        ),
    );
}

/// Starts a mock server that sends `script` to one client. Returns its port, and a thread that
/// returns what the client sent.
fn scripted_server(script: impl Into<Vec<u8>>) -> (u16, JoinHandle<String>) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let script = script.into();
    let port = listener.local_addr().unwrap().port();
    let serve = move || {
        let mut connection = listener.accept().unwrap().0;
        let mut heard = Vec::new();
        std::io::Write::write_all(&mut connection, &script).unwrap();
        connection.shutdown(std::net::Shutdown::Write).unwrap();
        // An error is ignored, because a client that exits with input unread resets the connection.
        let _ = connection.read_to_end(&mut heard);
        String::from_utf8_lossy(&heard).into_owned()
    };
    (port, thread::spawn(serve))
}
