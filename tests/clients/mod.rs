mod addresses;
mod bad_servers;
mod fetch;
mod hooks;
mod send;

use crate::support::{Repo, packets};

/// A server that says `answer` whatever it is asked. Returns the flag that chooses it.
fn canned(repo: &Repo, answer: &[u8]) -> String {
    let file = repo.at("").write("answer", answer);
    let script = repo.at("").write_script(
        "canned",
        &format!("cat '{}'\nexec cat >/dev/null", file.display()),
    );
    // Without `exec`, the shell would hold the pipe open.
    format!("--exec=exec${{IFS}}{}", script.display())
}

/// A version 0 greeting with one branch.
fn greeting(id: &str, capabilities: &str) -> Vec<u8> {
    packets(&format!("{id} refs/heads/main\0{capabilities}\n0000"))
}

fn frame(band: u8, data: &[u8]) -> Vec<u8> {
    [format!("{:04x}", data.len() + 5).as_bytes(), &[band], data].concat()
}
