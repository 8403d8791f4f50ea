//! The operator's controls, which are the settings under `packwire.*`: the policy, the audit log,
//! limits, the pack cache and strict wants.

mod audit;
mod audit_changes;
mod cache;
mod creation;
mod departure;
mod limits;
mod naming;
mod policy;
mod settings;
mod strict;

use std::io::Write;
use std::process::{Child, Command, Stdio};

use crate::support::{Repo, ServerOutput, UploadPack, v2_request};

/// Starts a server and sends it `request`. Its input stays open, and nothing reads its output yet.
fn start(mut command: Command, request: &[u8]) -> Child {
    let mut child = command
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn()
        .unwrap();
    child.stdin.as_mut().unwrap().write_all(request).unwrap();
    child
}

/// Like [`start`], for a version 2 `fetch` with `arguments` and `done`.
fn start_fetch(server: UploadPack<'_>, repo: &Repo, arguments: &str) -> Child {
    start(
        server.into_command(2, "--stateless-rpc"),
        &v2_request(repo, "fetch", &format!("{arguments}\ndone")),
    )
}

/// Reads the server's output up to and including `mark`.
fn read_until(child: &mut Child, mark: &[u8]) -> Vec<u8> {
    let mut seen = Vec::new();
    let mut byte = [0];
    while !seen.ends_with(mark) {
        std::io::Read::read_exact(child.stdout.as_mut().unwrap(), &mut byte).unwrap();
        seen.extend(byte);
    }
    seen
}

/// Waits for the server to exit, and parses its reply. `seen` is the output that was read earlier.
fn finish(child: Child, seen: &[u8]) -> ServerOutput {
    let output = child.wait_with_output().unwrap();
    let stderr = String::from_utf8_lossy(&output.stderr).into_owned();
    ServerOutput {
        code: output.status.code(),
        stderr,
        ..ServerOutput::parse(&[seen, &output.stdout].concat())
    }
}
