//! The three early protocols.

mod draft_http;
mod greeting;
mod objects;

use std::io::Read;
use std::net::TcpListener;
use std::thread::{self, JoinHandle};

use crate::support::Repo;

/// Lets ann read and write everything, and bob only read.
fn put_under_policy(repo: &Repo) {
    let rules = "[repository \"**\"]\nread = ann bob\nwrite = ann\n[ref \"**:refs/heads/*\"]\ncreate = ann\nupdate = ann\n";
    repo.set_globally(
        "packwire.policy",
        repo.at("").write(
            "policy",
            format!("[policy]\nroot = {}\n{rules}", repo.home().display()),
        ),
    );
}

/// A server that says `script` to one client. Its thread returns what the client said.
fn scripted_server(script: impl Into<Vec<u8>>) -> (u16, JoinHandle<String>) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let script = script.into();
    let port = listener.local_addr().unwrap().port();
    let serve = move || {
        let mut connection = listener.accept().unwrap().0;
        let mut heard = Vec::new();
        std::io::Write::write_all(&mut connection, &script).unwrap();
        connection.shutdown(std::net::Shutdown::Write).unwrap();
        // A client that leaves something unread resets the connection.
        let _ = connection.read_to_end(&mut heard);
        String::from_utf8_lossy(&heard).into_owned()
    };
    (port, thread::spawn(serve))
}
