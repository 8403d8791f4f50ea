//! Our clients, `git-fetch-pack` and `git-send-pack`.

mod addresses;
mod bad_servers;
mod fetch;
mod hooks;
mod send;

use crate::support::{Repo, pkt_lines};

/// Writes a mock server that sends `answer` whatever it is asked. Returns the `--exec` flag that
/// makes a client use it.
fn mock_server(repo: &Repo, answer: &[u8]) -> String {
    let file = repo.at_home().write("answer", answer);
    let script = repo.at_home().write_script(
        "canned",
        &format!("cat '{}'\nexec cat >/dev/null", file.display()),
    );
    // Without `exec`, the shell would hold the pipe open. `${IFS}` stands for a space, because
    // callers split their arguments at spaces.
    format!("--exec=exec${{IFS}}{}", script.display())
}

/// A version 0 advertisement with the one branch `main`.
fn advertisement(id: &str, capabilities: &str) -> Vec<u8> {
    pkt_lines(&format!("{id} refs/heads/main\0{capabilities}\n0000"))
}

/// Encodes `data` as one packet of side-band `band`.
fn side_band_packet(band: u8, data: &[u8]) -> Vec<u8> {
    [format!("{:04x}", data.len() + 5).as_bytes(), &[band], data].concat()
}
