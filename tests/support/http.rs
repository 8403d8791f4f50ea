//! Our HTTP server, and raw requests to it.

use std::io::Write;

use super::{Daemon, HTTP_BACKEND, Repo, free_port};

pub(crate) fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

pub(crate) struct Http(pub(crate) Daemon);

#[derive(Debug, PartialEq)]
pub(crate) struct Answer {
    pub(crate) status: u16,
    /// In lower case and sorted, without those that hold the time.
    pub(crate) headers: Vec<String>,
    pub(crate) body: Vec<u8>,
}

impl Answer {
    /// Takes that of a server or of a CGI program.
    pub(crate) fn parse(bytes: &[u8]) -> Self {
        let end = bytes
            .windows(4)
            .position(|window| window == b"\r\n\r\n")
            .unwrap_or_else(|| panic!("{}", bytes.escape_ascii()));
        let head = String::from_utf8_lossy(&bytes[..end]).to_lowercase();
        let is_status = |line: &&str| line.starts_with("http/") || line.starts_with("status:");
        let status = head
            .lines()
            .find(is_status)
            .map_or(200, |line| line.split(' ').nth(1).unwrap().parse().unwrap());
        let is_time = |line: &&str| {
            ["date:", "expires:", "last-modified:"]
                .iter()
                .any(|name| line.starts_with(name))
        };
        let mut headers: Vec<_> = head
            .lines()
            .filter(|line| !is_status(line) && !is_time(line))
            .map(str::to_owned)
            .collect();
        headers.sort();
        headers.dedup();
        Self {
            status,
            headers,
            body: bytes[end + 4..].to_vec(),
        }
    }

    pub(crate) fn text(&self) -> String {
        String::from_utf8_lossy(&self.body).into_owned()
    }
}

impl Http {
    /// Serves the directory that holds `repo`.
    pub(crate) fn start(repo: &Repo, flags: &str) -> Self {
        let port = free_port();
        Self(Daemon::start(
            &mut repo
                .at("")
                .client(HTTP_BACKEND, &format!("--listen {port} --root . {flags}")),
            port,
        ))
    }

    pub(crate) fn url(&self, path: &str) -> String {
        format!("http://127.0.0.1:{}/{path}", self.0.port)
    }

    /// `line` is a method and a path. HTTP/1.0 keeps the answer's body in one piece.
    pub(crate) fn ask(&self, line: &str, headers: &[&str], body: &[u8]) -> Answer {
        let headers: String = headers
            .iter()
            .map(|header| format!("{header}\r\n"))
            .collect();
        let head = format!(
            "{line} HTTP/1.0\r\n{headers}Content-Length: {}\r\n\r\n",
            body.len()
        );
        Answer::parse(&self.0.exchange(&[head.as_bytes(), body].concat()))
    }

    pub(crate) fn get(&self, path: &str) -> Answer {
        self.ask(&format!("GET {path}"), &[], b"")
    }
}
